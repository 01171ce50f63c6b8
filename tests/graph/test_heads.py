"""Logits, variance heads, context channels and conditions, against the same done by hand."""

from pathlib import Path

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper

import onnx_si
from onnx_si import SelectiveTest
from onnx_si.base import limits
from onnx_si.graph import weights
from tests.api.test_conformal import plain
from tests.graphs import Graph, autoencoder, saved

SHAPE = (1, 1, 12, 16)


def spotted(count, shape=(12, 16)):
    images = plain(count, 1, shape)
    images[..., 3:5, 4:6] += 5
    return images


def pvalues(model, images, **options):
    found = [result.pvalue for result in SelectiveTest(model, jobs=1, **options).run_many(images)]
    assert None not in found
    return found


def logits_and_variance(shape=SHAPE):
    return autoencoder(shape, after=lambda g, y: g.op("Concat", y, g.op("Neg", y), axis=1))


@pytest.mark.parametrize("method", ["auto", "sampled"])
@pytest.mark.parametrize("activation", ["Sigmoid", "Tanh"])
def test_an_activation_follows_the_chosen_channels(activation, method):
    by_hand = autoencoder(SHAPE, after=lambda g, y: g.op(activation, g.op("Neg", y)))
    options = {"activation": activation.lower(), "output_channels": "1", "method": method}
    expected = pvalues(by_hand, spotted(2))
    assert pvalues(logits_and_variance(), spotted(2), **options) == pytest.approx(
        expected, abs=1e-3
    )


@pytest.mark.parametrize("flat", [False, True])
def test_a_colour_models_mean_is_taken_from_channels_last_or_from_a_vector(flat):
    def last(doubled):
        graph = Graph((1, 12, 16, 3))
        y = graph.conv(graph.op("Relu", graph.op("Transpose", "x", perm=[0, 3, 1, 2])), 3, 3)
        y = graph.op("Transpose", y, perm=[0, 2, 3, 1])
        y = graph.op("Flatten", y) if flat else y
        return graph.model(graph.op("Concat", y, graph.op("Abs", y), axis=-1) if doubled else y)

    images = spotted(2, (3, 12, 16))
    expected = pvalues(last(False), images)
    assert pvalues(last(True), images, output_channels="0-2") == pytest.approx(expected, abs=1e-9)


def one_of_three(by_hand=False):
    graph = Graph((1, 3, 12, 16))
    y = graph.conv(graph.op("Relu", graph.conv("x", 3, 4)), 4, 1)
    if by_hand:
        first, _, last = graph.op("Split", "x", outputs=3, axis=1, num_outputs=3)
        graph.op("Concat", first, y, last, axis=1)
    return graph.model()


def test_context_channels_are_seen_and_never_tested():
    images, mask = spotted(2, (3, 12, 16)), np.zeros((3, 12, 16))
    mask[1] = 1
    expected = pvalues(one_of_three(by_hand=True), images, mask=mask)
    assert pvalues(one_of_three(), images, reconstructs=[1]) == pytest.approx(expected, abs=1e-9)
    profile = onnx_si.fit(one_of_three(), plain(60, 0, (3, 12, 16)), reconstructs=[1])
    for scan in "all", "model":
        result = SelectiveTest(one_of_three(), profile=profile, scan=scan).detect(2 * images[0])
        assert result.anomalous and result.anomaly_peak[0] == 1


def test_the_refusals_and_fit_name_the_right_option(cli):
    assert "--output-channels 0" in cli.error("inspect", saved(logits_and_variance(), "v.onnx"))
    assert "--reconstructs" in cli.error("inspect", saved(one_of_three(), "c.onnx"))
    assert "no channel 2" in cli.error("inspect", "v.onnx", "--output-channels=2", status=2)
    assert "equally many" in cli.error("inspect", "c.onnx", "--reconstructs=0,1", status=2)
    graph = Graph(SHAPE)
    graph.op("Sub", graph.op("Mul", "x", 4.0), 2.0)
    np.save("good.npy", 0.5 + 0.1 * plain(60, 0))
    words = ["fit", saved(graph.model(), "l.onnx"), "good.npy", "-o", "p"]
    assert ": --activation sigmoid fits" in cli(*words).stderr
    assert not cli(*words, "--activation=sigmoid").stderr
    row, *_ = cli.rows("test", "l.onnx", "good.npy", "--profile=p", "--search=none")
    assert row["settings"]["activation"] == "sigmoid"


def conditional():
    def shifted(graph, y):
        graph.inputs.append(helper.make_tensor_value_info("label", TensorProto.FLOAT, [1, 2]))
        return graph.op("Add", y, graph.op("MatMul", "label", graph.weights(2, 16)))

    return autoencoder(SHAPE, middle=shifted)


def test_each_image_takes_its_own_input_from_a_stack_a_sheet_or_a_folder(cli):
    images, labels = spotted(3), np.array([[1, 0], [0, 1], [0.5, 2]])
    expected = [pvalues(conditional(), x, input={"label": y})[0] for x, y in zip(images, labels)]
    np.savetxt("labels.csv", labels, delimiter=",", header="a,b", comments="")
    for folder, arrays in ("images", images), ("labels", labels):
        Path(folder).mkdir()
        for name, array in zip("abc", arrays):
            np.save(f"{folder}/{name}.npy", array)
    for source in labels, "labels.csv", "labels":
        assert pvalues(conditional(), "images", input={"label": source}) == expected
    short = SelectiveTest(conditional(), input={"label": labels[:2]}).run_many(images)
    assert all("stack of 2 for 3 images" in result.message for result in short)


def test_a_profile_keeps_a_constant_and_warns_of_another(tmp_path):
    onnx_si.fit(conditional(), plain(40, 0), input={"label": [1, 0]}).save(tmp_path / "p")
    kept, same, other = (
        SelectiveTest(conditional(), profile=tmp_path / "p", input=given).detect(spotted(1)[0])
        for given in (None, {"label": [[1, 0]]}, {"label": [0, 1]})
    )
    assert kept.max_score == same.max_score != other.max_score
    assert ["profile_differs" in r.warning_codes for r in (kept, same, other)] == [
        False,
        False,
        True,
    ]


def test_external_weights_past_the_limit_on_a_graph_are_taken_and_too_many_refused_unread(
    tmp_path, monkeypatch
):
    graph = Graph((1, 192))
    hidden = graph.op("Relu", graph.op("Gemm", "x", graph.weights(64, 192, scale=0.1), transB=1))
    graph.op("MatMul", hidden, graph.weights(64, 192, scale=0.1))
    expected = pvalues(graph.model(), spotted(2))
    onnx.save(graph.model(), path := tmp_path / "m.onnx", save_as_external_data=True)
    monkeypatch.setattr(weights, "LARGE", 1000)
    monkeypatch.setattr("onnx_si.ops.matrices.LARGE_MATRIX", 1000)
    monkeypatch.setattr(limits, "MODEL_BYTES", limits.Limit("bytes", 10_000))
    assert pvalues(path, spotted(2)) == pytest.approx(expected, abs=1e-9)
    assert onnx_si.fit(path, plain(30, 0)).header["images"] == 30
    monkeypatch.setattr(limits, "_memory", lambda: 100_000)
    monkeypatch.setattr(weights.ExternalTensor, "read", lambda _: pytest.fail("it was read"))
    with pytest.raises(onnx_si.LimitError, match="GB of memory"):
        SelectiveTest(path)
