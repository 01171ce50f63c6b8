"""The recipes of docs/exporting.md, run live on the same weights."""

import re

import numpy as np
import pytest

import onnx_si
from tests.conftest import ROOT

pytestmark = pytest.mark.frameworks


@pytest.fixture
def twins(monkeypatch):
    """The example architecture in both frameworks, with Keras's random weights in both."""
    monkeypatch.syspath_prepend(ROOT / "models/training")
    import keras
    import keras_vae
    import torch
    import torch_vae

    keras.utils.set_random_seed(0)
    theirs, ours = keras_vae.vae(), torch_vae.Vae()
    theirs(np.zeros((1, 16, 16, 1), np.float32))
    sampling = next(layer for layer in theirs.layers if isinstance(layer, keras_vae.Sampling))
    by_output = {layer.output.name: layer for layer in theirs.layers}
    dense = [by_output[tensor.name] for tensor in sampling.input]
    dense += [x for x in theirs.layers if isinstance(x, keras.layers.Dense) and x not in dense]
    planes_first = np.arange(512).reshape(8, 8, 8).transpose(2, 0, 1).ravel()

    def assign(layer, weight, bias):
        layer.load_state_dict({"weight": torch.tensor(weight), "bias": torch.tensor(bias)})

    convolutions = (layer for layer in theirs.layers if isinstance(layer, keras.layers.Conv2D))
    for layer in ours.modules():
        if isinstance(layer, torch.nn.Conv2d):
            weight, bias = next(convolutions).get_weights()
            assign(layer, weight.transpose(3, 2, 0, 1), bias)
    for layer, (weight, bias) in zip(
        [ours.mean, ours.log_variance], (d.get_weights() for d in dense)
    ):
        assign(layer, weight[planes_first].T, bias)
    weight, bias = dense[2].get_weights()
    assign(ours.decoder[0], weight[:, planes_first].T, bias[planes_first])
    return ours, theirs


def test_keras_own_random_op_is_removed_too(twins, tmp_path, monkeypatch):
    import keras
    import tensorflow as tf

    image, pvalues = np.random.default_rng(0).standard_normal((16, 16)), []
    for draw in tf.random.normal, lambda shape: keras.random.normal((shape[0], 10), seed=1):
        monkeypatch.setattr(tf.random, "normal", draw)
        twins[1].export(tmp_path / "model.onnx", format="onnx", verbose=False)
        test = onnx_si.SelectiveTest(tmp_path / "model.onnx", threshold=0.7)
        pvalues.append(test.run(image).pvalue)
    assert "StatelessRandomNormalV2" in test._pipeline.model.sampling[0]
    assert pvalues[0] == pytest.approx(pvalues[1], abs=1e-6)


@pytest.mark.parametrize("dynamo", [False, True])
def test_batch_normalization_without_running_statistics(dynamo, tmp_path):
    import torch
    from torch import nn

    torch.manual_seed(0)
    norm = nn.BatchNorm2d(3, track_running_stats=False)
    model = nn.Sequential(nn.Conv2d(1, 3, 3, padding=1), norm, nn.ReLU(), nn.Conv2d(3, 1, 1)).eval()
    image = torch.randn(1, 1, 8, 8, requires_grad=True)
    torch.onnx.export(model, (image,), tmp_path / "model.onnx", dynamo=dynamo)
    result = onnx_si.SelectiveTest(tmp_path / "model.onnx", threshold=0.5).run(image)
    assert result.status == "tested"
    np.testing.assert_allclose(result.reconstruction, model(image).detach(), atol=1e-5)


def test_four_exporters_give_the_same_pvalues(twins, tmp_path, monkeypatch):
    recipes = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/exporting.md").read_text(), re.DOTALL
    )
    images, results = np.random.default_rng(0).standard_normal((10, 16, 16)), []
    monkeypatch.chdir(tmp_path)
    for recipe in recipes:
        exec(recipe, {"model": twins["torch" not in recipe]})
        test = onnx_si.SelectiveTest("model.onnx", threshold=0.7)
        assert len(test._pipeline.model.sampling) == 1
        results.append([test.run(image) for image in images])
        (tmp_path / "model.onnx").unlink()
    assert len(results) == 4
    assert results[0][0].reconstruction.std() > 0.01
    for exported in results:
        assert {result.method for result in exported} == {"exact"}
        assert [r.pvalue for r in exported] == pytest.approx(
            [r.pvalue for r in results[0]], abs=1e-6
        )


@pytest.mark.parametrize("shape", [(64, 64), (140,)])
def test_the_benchmarks_vae_learns_and_exports(shape, tmp_path):
    from benchmarks.training import train

    rng = np.random.default_rng(0)
    ramp = np.broadcast_to(np.linspace(-1, 1, shape[-1]), shape)
    samples = 100 + 40 * np.multiply.outer(rng.uniform(-1, 1, 64), ramp)
    train(samples, tmp_path / "m.onnx", steps=150)
    result = onnx_si.SelectiveTest(tmp_path / "m.onnx", search="none").run(100 + 30 * ramp)
    assert np.std(result.reconstruction - 100 - 30 * ramp) < np.std(30 * ramp) / 2
