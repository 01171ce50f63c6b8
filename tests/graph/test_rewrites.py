"""The file as given is the truth: a rewrite that changes it is done without."""

import dataclasses
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
from onnx import TensorProto, helper, numpy_helper

import onnx_si
from onnx_si.graph import batching, compose, convert, model, runtime, tracing
from tests import brute
from tests.graph.test_exports import GREY, assert_as_plain, by_brute_force, pair, retyped, run
from tests.graphs import Graph, autoencoder, runtime_function, saved


def spoil_weights(proto):
    tensor = next(t for t in proto.graph.initializer if len(t.dims) == 4)
    tensor.CopyFrom(numpy_helper.from_array(numpy_helper.to_array(tensor) * 1.05, tensor.name))


def spoiled(function, where):
    """`function`, which afterwards changes a weight of the model that `where` picks."""

    def wrong(*arguments):
        result = function(*arguments)
        spoil_weights(where(result, *arguments))
        return result

    return wrong


def old_opset():
    old = autoencoder(opset=6)
    old.ir_version = 4
    return old, {}


def with_sampling():
    def middle(graph, x):
        return graph.op("Add", x, graph.op("Mul", graph.op("RandomNormalLike", x), x))

    return autoencoder(middle=middle), {}


def two_files():
    encoder, decoder = pair(("mu", "logvar"))
    return encoder, {"decoder": decoder}


@dataclasses.dataclass
class Holder:
    graph: object


# Each rewrite: where it lives, the model that it leaves, and a model that needs it.
REWRITES = {
    "inlining": (model, "flattened", lambda made, *_: made, lambda: (autoencoder(), {})),
    "conversion": (convert, "to_runnable_versions", lambda made, *_: made, old_opset),
    "joining": (compose, "join", lambda made, *_: made[0], two_files),
    "precision": (
        convert,
        "to_float32",
        lambda _, m: m,
        lambda: (retyped(autoencoder(), np.float64), {}),
    ),
    "pruning": (model, "_candidates", lambda _, g, *__: Holder(g), lambda: (autoencoder(), {})),
    "folding": (tracing, "fold_products", lambda _, g, __: Holder(g), with_sampling),
}


@pytest.mark.parametrize("name", REWRITES)
def test_a_planted_fault_in_a_rewrite_is_caught(name, monkeypatch):
    module, function, where, make = REWRITES[name]
    given, options = make()
    expected = run(given, **options)
    monkeypatch.setattr(module, function, spoiled(getattr(module, function), where))
    result = assert_as_plain(given, plain=expected, tolerance=1e-4, method="sampled", **options)
    assert (expected.method, "a rewrite changed" in result.method_reason) == ("exact", True)


def test_a_planted_fault_in_the_rewrite_for_one_image_is_caught(monkeypatch):
    monkeypatch.setattr(batching, "for_one_image", spoiled(batching.for_one_image, lambda m, *_: m))
    monkeypatch.setattr(batching, "agree", lambda *_: True)
    assert_as_plain(autoencoder((4, 1, 8, 8)), tolerance=1e-4, method="sampled")


def rescaled(graph, x):
    """Takes a batch for 0 to 255 if any value in it is large, as deployed models do."""
    large = graph.op("Greater", graph.op("ReduceMax", x, keepdims=0), 9.0)
    return graph.op("Where", large, graph.op("Div", x, 255.0), x)


def bounded(graph, x):
    return graph.op(
        "Min", x, graph.op("Max", graph.op("Div", graph.op("ReduceMax", "x"), 9.0), 1.0)
    )


@pytest.mark.parametrize("batch", ["n", 4])
@pytest.mark.parametrize("hook", [{"before": rescaled}, {"middle": bounded}])
@pytest.mark.parametrize("method", ["auto", "sampled"])
def test_a_whole_tensor_reduction_sees_one_image(hook, batch, method):
    expected = by_brute_force(autoencoder(**hook), GREY[None], (1, 2))
    result = run(autoencoder((batch, 1, 8, 8), **hook), method=method)
    assert result.pvalue == pytest.approx(expected, abs=1e-4)


def test_a_planted_fault_in_widening_is_caught(monkeypatch):
    expected = run(autoencoder(middle=bounded), 4 * GREY, sigma=4)
    monkeypatch.setattr(tracing, "keeps_apart", lambda *_: True)
    for probes in 32, 0:  # With none, pieces are verified in batches, which shows the fault.
        test = onnx_si.SelectiveTest(
            autoencoder(middle=bounded), threshold=0.7, sigma=4, probes=probes
        )
        assert test.run(4 * GREY).pvalue == pytest.approx(expected.pvalue, abs=1e-9)
    assert "less_rewritten" in vars(test._pipeline.setup(test._pipeline.typical_layout()))


def test_a_fault_that_shows_only_at_an_end_of_the_truncation_set_is_caught(monkeypatch):
    """The planted clip is just wide enough for the probes and the image itself."""
    image = np.zeros((8, 8))
    image[3, 3] = 3
    options = {"filter": "none", "threshold": 2}
    expected, flatten = onnx_si.SelectiveTest(autoencoder(), **options).run(image), model.flattened
    clipped = autoencoder(before=lambda g, x: g.op("Clip", x, -3.5, 3.5))
    clipped.graph.node[-1].output[0] = clipped.graph.output[0].name = "conv2"
    monkeypatch.setattr(model, "flattened", lambda _: flatten(clipped))
    test = onnx_si.SelectiveTest(autoencoder(), **options)
    assert test.detect(image).method == "exact"
    result = test.run(image)
    assert (result.method, result.pvalue) == ("sampled", pytest.approx(expected.pvalue, abs=1e-4))


MIXING = {
    "softmax": lambda g, x: g.op("Softmax", x, axis=0),
    "running sum": lambda g, x: g.op("CumSum", x, 0),
    "reversal": lambda g, x: g.op("Slice", x, [-1], [-99], [0], [-1]),
    "mean and variance": lambda g, x: g.op("MeanVarianceNormalization", x),
    "regrouped": lambda g, x: g.op(
        "Reshape", g.op("Softmax", g.op("Reshape", x, [2, -1])), [-1, 4, 8, 8]
    ),
    "transposed": lambda g, x: g.op(
        "Reshape", g.op("Transpose", x, perm=[1, 0, 2, 3]), [-1, 4, 8, 8]
    ),
    "largest": lambda g, x: g.op("Sub", x, g.op("ReduceMax", x, [-4])),
}


@pytest.mark.parametrize("name", [*MIXING, "none"])
def test_ops_that_mix_a_batch_are_told_without_running_them(name):
    proto = autoencoder(middle=MIXING.get(name, lambda g, x: g.op("Softmax", x, axis=1)))
    values = {t.name: numpy_helper.to_array(t) for t in proto.graph.initializer}
    values |= runtime.trace(proto, np.zeros((3, 1, 8, 8), np.float32))
    assert batching.keeps_apart(proto.graph, values, 3) == (name == "none")


def random_layer(graph, x):
    level = float(graph.rng.uniform(0.3, 2))
    top = graph.op("ReduceMax", graph.op("Abs", x), keepdims=0)
    window = {"kernel_shape": [2, 2], "strides": [2, 2]}
    layers = [
        lambda: graph.op("Div", x, graph.op("Max", top, level)),
        lambda: graph.op("Min", x, graph.op("Div", top, 1 + level)),
        lambda: graph.op(
            "Sub", x, graph.op("Relu", graph.op("Sub", graph.op("ReduceMean", x), 0.6))
        ),
        lambda: graph.op("Where", graph.op("Greater", top, 2 * level), graph.op("Neg", x), x),
        lambda: graph.op("Add", x, graph.op("Cast", graph.op("Greater", x, level), to=1)),
        lambda: graph.op("ThresholdedRelu", x, alpha=level / 3),
        lambda: graph.op("MaxUnpool", *graph.op("MaxPool", x, outputs=2, **window), **window),
        lambda: graph.conv(x, 4, 4),
    ]
    return layers[graph.rng.integers(len(layers))]()


@pytest.mark.parametrize("seed", range(30))
def test_random_graphs_with_jumps_and_reductions_agree_with_brute_force(seed):
    proto = autoencoder(
        ("n", 1, 4, 4), seed=seed, middle=lambda g, x: random_layer(g, random_layer(g, x))
    )
    image, function = (
        np.random.default_rng(seed).normal(0, 1.5, (1, 4, 4)),
        runtime_function(proto, False),
    )

    def scores(x):
        return np.abs(x - function([x[None]])[0, 0])

    threshold = np.sort(scores(image).ravel())[-4:-2].mean()
    result = onnx_si.SelectiveTest(proto, threshold=threshold, filter="none").run(image)
    expected = brute.pvalue(lambda x: scores(x) >= threshold, image, steps=3000)
    assert result.pvalue == pytest.approx(expected, abs=1e-3, rel=0.02)


@pytest.mark.parametrize("mode", ["nearest", "linear"])
def test_an_old_resize_keeps_its_meaning_beside_a_new_decoder(mode):
    encoder, decoder = Graph((1, 1, 8, 8), 10), Graph((1, 1, 8, 8), 21)
    smaller = encoder.op("Resize", "x", [1, 1, 0.75, 0.75], mode=mode)
    encoder.op("Resize", smaller, [1, 1, 1.34, 1.34], mode=mode)
    decoder.op("Mul", "x", 0.3)
    function = runtime_function(encoder.model())
    expected = brute.pvalue(
        lambda x: brute.region_of(lambda v: 0.3 * function([v[None]])[0, 0], x, 0.7, (1, 2)),
        GREY[None],
    )
    assert run(encoder.model(), decoder=decoder.model()).pvalue == pytest.approx(expected, abs=1e-4)


def test_float64_that_float32_cannot_follow_is_run_in_float64():
    lifted = autoencoder(middle=lambda g, x: g.op("Sub", g.op("Add", x, 1e7), 1e7))
    assert_as_plain(retyped(lifted, np.float64), tolerance=1e-4, method="sampled")


def test_dequantised_weights_are_multiplied_in_float():
    graph = Graph(("n", 64))
    whole = graph.rng.integers(-127, 127, (64, 64)).astype(np.int8)
    scales = np.full(64, 0.001)
    graph.op(
        "MatMul", "x", graph.op("DequantizeLinear", whole, scales, np.zeros(64, np.int8), axis=1)
    )
    plain = Graph(("n", 64))
    plain.op("MatMul", "x", whole * scales.astype(np.float32))
    test = onnx_si.SelectiveTest(graph.model(), threshold=0.7)
    assert test.run(GREY).pvalue == pytest.approx(run(plain.model()).pvalue, abs=1e-6)
    setup = test._pipeline.setup(test._pipeline.typical_layout((8, 8)))
    assert setup.network.form.name == "OPTIMISED" and "less_rewritten" not in vars(setup)


def test_a_fusion_that_changes_values_is_done_without(monkeypatch):
    """The planted one scales the output of every optimised session."""
    real = runtime.Session.run

    def fused(session, *arguments):
        level = session.session.get_session_options().graph_optimization_level
        exact = level == onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        return [v if exact else v * 1.01 for v in real(session, *arguments)]

    expected = run(autoencoder())
    monkeypatch.setattr(runtime.Session, "run", fused)
    assert_as_plain(autoencoder(), plain=expected)


def test_zero_padding_before_a_max_pool_is_not_fused_into_it():
    def middle(graph, x):
        padded = graph.op("Pad", graph.op("Sub", x, 0.5), [0, 0, 1, 1, 0, 0, 1, 1])
        return graph.op("MaxPool", padded, kernel_shape=[3, 3])

    proto = autoencoder(middle=middle)
    assert run(proto).pvalue == pytest.approx(by_brute_force(proto, GREY[None], (1, 2)), abs=1e-4)


@pytest.mark.parametrize("declared", [("n", 4, 8, 8), ("n", 4, "h", "w"), ("n", 256)])
def test_a_packed_latent_gives_its_first_half_and_says_so(declared):
    def encoder(order):
        graph = Graph(("n", 1, 8, 8))
        mean = graph.op("Relu", graph.conv("x", 1, 4))
        graph.op("Concat", *[mean, graph.op("Neg", mean)][::order], axis=1, name="both")
        made = graph.model()
        made.graph.output[0].CopyFrom(helper.make_tensor_value_info("both", 1, ["n", 8, 8, 8]))
        return made, graph.rng

    decoder = Graph(declared)
    decoder.rng = encoder(1)[1]
    decoder.conv(decoder.op("Reshape", "x", [-1, 4, 8, 8]), 4, 1)
    result = assert_as_plain(encoder(1)[0], decoder=decoder.model())
    assert result.settings["latent"] == "both:first"
    assert "the first half of 'both' along axis 1" in result.warnings[0]
    swapped = assert_as_plain(encoder(-1)[0], decoder=decoder.model(), latent="both:second")
    assert not any("half" in warning for warning in swapped.warnings)


@pytest.mark.parametrize("flat", [True, False])
def test_sparse_initializers(flat):
    proto = autoencoder()
    tensor = proto.graph.initializer.pop(0)
    values = numpy_helper.to_array(tensor)
    index = np.flatnonzero(values) if flat else np.argwhere(values)
    parts = (
        numpy_helper.from_array(values[values != 0], tensor.name),
        numpy_helper.from_array(index),
    )
    proto.graph.sparse_initializer.append(helper.make_sparse_tensor(*parts, values.shape))
    assert_as_plain(proto)


@pytest.mark.parametrize("opset", [11, 17])
def test_batch_normalization_without_running_statistics(opset):
    """As PyTorch's older exporter writes it: in training mode, on the image's own statistics."""

    def own_statistics(graph, x):
        mean = graph.op("ReduceMean", x, axes=[0, 2, 3], keepdims=0)
        centred = graph.op("Sub", x, graph.op("ReduceMean", x, axes=[0, 2, 3]))
        variance = graph.op(
            "ReduceMean", graph.op("Mul", centred, centred), axes=[0, 2, 3], keepdims=0
        )
        mode = {"training_mode": 1, "outputs": 3} if opset > 13 else {"outputs": 5}
        return graph.op("BatchNormalization", x, np.ones(4), np.zeros(4), mean, variance, **mode)[0]

    plain = autoencoder(
        middle=lambda g, x: g.op("InstanceNormalization", x, np.ones(4), np.zeros(4))
    )
    proto = autoencoder(middle=own_statistics, opset=opset)
    assert_as_plain(proto, plain=run(plain), tolerance=1e-4, method="sampled")


@pytest.mark.parametrize("op", ["MaxPool", "AveragePool"])
@pytest.mark.parametrize("side", ["SAME_UPPER", "SAME_LOWER"])
def test_a_same_padded_pool_with_a_dilation(op, side):
    window = {"kernel_shape": [2, 3], "dilations": [3, 2]}
    pads = [1, 2, 2, 2] if side == "SAME_UPPER" else [2, 2, 1, 2]
    same = autoencoder(middle=lambda g, x: g.op(op, x, auto_pad=side, **window))

    def spelled_out(graph, x):
        fill = -9.0 if op == "MaxPool" else 0.0
        amounts = [0, 0, *pads[:2], 0, 0, *pads[2:]]
        pooled = graph.op(op, graph.op("Pad", x, amounts, fill), **window)
        counts = graph.op(op, graph.op("Pad", np.ones((1, 1, 8, 8)), amounts), **window)
        return graph.op("Div", pooled, counts)

    assert_as_plain(same, plain=run(autoencoder(middle=spelled_out)), tolerance=1e-6)


@pytest.mark.parametrize("op", ["MaxPool", "AveragePool"])
def test_a_same_padded_pool_with_a_stride_above_its_kernel(op):
    def pooled(**padding):
        def middle(graph, x):
            small = graph.op(op, x, kernel_shape=[2, 2], strides=[4, 4], **padding)
            return graph.op("Resize", small, None, [1.0, 1.0, 4.0, 4.0])

        return autoencoder(middle=middle)

    same, result = pooled(auto_pad="SAME_UPPER"), run(pooled(auto_pad="SAME_UPPER"))
    try:
        expected, noted = by_brute_force(same, GREY[None], (1, 2)), True
    except Exception:  # onnxruntime cannot run it, so the standard decides: no pad is negative.
        expected, noted = run(pooled()).pvalue, False
    assert result.pvalue == pytest.approx(expected, abs=1e-4)
    assert any("explicit pads" in warning for warning in result.warnings) == noted


def test_a_boolean_output_is_never_the_reconstruction():
    proto = autoencoder()
    proto.graph.node.append(helper.make_node("Greater", ["conv2", "x"], ["flags"]))
    proto.graph.output.insert(0, helper.make_tensor_value_info("flags", TensorProto.BOOL, None))
    assert_as_plain(proto)


def test_a_grey_anomaly_map_is_not_taken_for_a_reconstruction():
    proto = autoencoder(after=lambda g, x: g.op("Abs", x, name="anomaly_map"))
    with pytest.raises(onnx_si.ModelError, match="test it with --score output"):
        run(proto)


def test_an_ort_file_is_named_for_what_it_is(cli):
    options = onnxruntime.SessionOptions()
    options.optimized_model_filepath, options.log_severity_level = "m.ort", 4
    onnxruntime.InferenceSession(autoencoder().SerializeToString(), options)
    assert "onnxruntime's own .ort format" in cli.error("inspect", "m.ort")


def test_an_error_in_the_decoder_names_the_decoder(cli):
    encoder, decoder = pair(("mu", "logvar"))
    words = ["inspect", saved(encoder, "e.onnx"), "--decoder", "d.onnx"]
    decoder.graph.node[0].op_type = "Warp"
    saved(decoder, "d.onnx")
    assert "the decoder d.onnx: node 'decoder/conv0' (Warp)" in cli.error(*words)
    saved(autoencoder(opset=99), "d.onnx")
    assert cli.error(*words).startswith("Error: the decoder d.onnx: its opset 99")
    Path("d.onnx").write_text("text")
    assert cli.error(*words).startswith("Error: d.onnx is not an ONNX model")
