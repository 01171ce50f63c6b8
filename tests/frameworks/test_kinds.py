"""VAEs as people train them, exported from both frameworks and held against those themselves."""

import numpy as np
import pytest

import onnx_si

pytestmark = pytest.mark.frameworks

SIDE, STEPS, SENSORS = 8, 12, 6


def torch_export(kind, path):
    """Returns the model as a function of NumPy arrays, with its channels last."""
    import torch
    from torch import nn

    class Vae(nn.Module):
        def __init__(self):
            super().__init__()
            self.encode = nn.Sequential(
                nn.Conv2d(1, 4, 3, 2, 1), nn.ReLU(), nn.Flatten(), nn.Linear(64, 6)
            )
            self.widen = nn.Linear(5 if kind == "conditional" else 3, 64)
            self.decode = nn.ConvTranspose2d(4, 2 if kind == "variance" else 1, 4, 2, 1)

        def forward(self, image, *label):
            mean, logs = self.encode(image).chunk(2, 1)
            noise = torch.randn_like(mean) if torch.onnx.is_in_onnx_export() else 0
            latent = torch.cat([mean + (logs / 2).exp() * noise, *label], 1)
            return self.decode(self.widen(latent).relu().reshape(-1, 4, 4, 4))

    class Recurrent(nn.Module):
        def __init__(self):
            super().__init__()
            self.encode, self.decode = (nn.LSTM(n, 4, batch_first=True) for n in (SENSORS, 4))
            self.widen = nn.Linear(4, SENSORS)

        def forward(self, log):
            return self.widen(self.decode(self.encode(log)[0][:, -1:].repeat(1, STEPS, 1))[0])

    torch.manual_seed(0)
    model = (Recurrent() if kind == "lstm" else Vae()).eval()
    inputs = {"image": torch.zeros((1, STEPS, SENSORS) if kind == "lstm" else (1, 1, SIDE, SIDE))}
    if kind == "conditional":
        inputs["label"] = torch.zeros(1, 2)
    torch.onnx.export(model, tuple(inputs.values()), path, input_names=list(inputs), dynamo=False)

    def run(*arrays):
        tensors = [
            torch.tensor(a, dtype=torch.float32).reshape(x.shape)
            for a, x in zip(arrays, inputs.values())
        ]
        output = model(*tensors).detach().numpy()[0]
        return output if kind == "lstm" else np.moveaxis(output, 0, -1)

    return run


def keras_export(kind, path):
    import keras
    from keras import layers

    keras.utils.set_random_seed(0)
    inputs = [keras.Input((STEPS, SENSORS) if kind == "lstm" else (SIDE, SIDE, 1), name="image")]
    if kind == "lstm":
        repeated = layers.RepeatVector(STEPS)(layers.LSTM(4)(inputs[0]))
        output = layers.Dense(SENSORS)(layers.LSTM(4, return_sequences=True)(repeated))
    else:
        hidden = layers.Conv2D(4, 3, 2, "same", activation="relu")(inputs[0])
        latent = layers.Dense(3)(layers.Flatten()(hidden))
        if kind == "conditional":
            inputs.append(keras.Input((2,), name="label"))
            latent = layers.Concatenate()([latent, inputs[1]])
        planes = layers.Reshape((4, 4, 4))(layers.Dense(64, "relu")(latent))
        output = layers.Conv2DTranspose(2 if kind == "variance" else 1, 4, 2, "same")(planes)
    model = keras.Model(inputs, output)

    def run(*arrays):
        return np.array(
            model([np.float32(a).reshape(1, *x.shape[1:]) for a, x in zip(arrays, inputs)])
        )[0]

    run(*(np.zeros(x.shape[1:]) for x in inputs))
    model.export(path, format="onnx", verbose=False)
    return run


@pytest.mark.parametrize("export", [torch_export, keras_export])
@pytest.mark.parametrize("kind", ["logits", "variance", "conditional"])
def test_a_vae_gets_both_pvalues_from_its_own_reconstruction(kind, export, tmp_path):
    run, rng = export(kind, path := tmp_path / "m.onnx"), np.random.default_rng(0)
    images, labels = rng.standard_normal((42, SIDE, SIDE)), np.eye(2)[np.arange(42) % 2]
    images[40:, 2:5, 2:5] += 6
    options = {"logits": {"activation": "sigmoid"}, "variance": {"output_channels": [0]}}.get(
        kind, {}
    )

    def own(part):
        return {"input": {"label": labels[part]}} if kind == "conditional" else {}

    profile = onnx_si.fit(path, images[:40], **options, **own(np.s_[:40]))
    test = onnx_si.SelectiveTest(path, profile=profile, jobs=1, **own(np.s_[40:]))
    for result, image, label in zip(
        test.run_many(images[40:]), images[40:], labels[40:], strict=True
    ):
        expected = run(image, label)[..., 0]
        expected = 1 / (1 + np.exp(-expected)) if kind == "logits" else expected
        np.testing.assert_allclose(result.reconstruction, expected, atol=1e-5)
        assert result.anomalous and result.status == "tested" and result.verified_points > 0


@pytest.mark.parametrize("export", [torch_export, keras_export])
def test_an_lstm_autoencoder_finds_a_fault_in_a_sensor_of_small_units(export, tmp_path):
    run, rng = export("lstm", path := tmp_path / "m.onnx"), np.random.default_rng(0)
    units, names = 10.0 ** np.array([1, -3, 2, 0, -1, 3]), ",".join("abcdef")
    values = rng.standard_normal((STEPS * 61, SENSORS))
    values[-5, 1] += 9
    for name, part in ("good", values[:-STEPS]), ("new", values[-STEPS:]):
        np.savetxt(tmp_path / f"{name}.csv", part * units, delimiter=",", header=names, comments="")
    profile = onnx_si.fit(path, tmp_path / "good.csv", patches=STEPS, std=units)
    result = onnx_si.SelectiveTest(path, profile=profile).run(tmp_path / "new.csv")
    np.testing.assert_allclose(result.reconstruction, run(values[-STEPS:]), atol=1e-5)
    assert (result.findings[0].column, result.anomaly_peak) == ("b", [STEPS - 5, 1])
    assert result.status == "tested"
