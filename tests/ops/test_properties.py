"""Random attributes and random graphs: pieces tile the stretch, and equal onnxruntime inside."""

import os

from hypothesis import given, settings
from hypothesis import strategies as st

from tests.graphs import Graph, assert_follows_runtime

EXAMPLES = settings(max_examples=int(os.environ.get("ONNX_SI_EXAMPLES", "40")))


def check(graph, shape, device, **keywords):
    a, b = graph.rng.standard_normal((2, *shape))
    return assert_follows_runtime(graph.model(), a, b / 4, device, **keywords)


def each(data, rank, low, high):
    return data.draw(st.lists(st.integers(low, high), min_size=rank, max_size=rank))


def window(data, rank):
    """A window's attributes, and input lengths that it fits in."""
    kernel, dilations = each(data, rank, 1, 4), each(data, rank, 1, 2)
    attributes = {"kernel_shape": kernel, "strides": each(data, rank, 1, 3)}
    mode = data.draw(st.sampled_from(["NOTSET", "NOTSET", "VALID", "SAME_UPPER", "SAME_LOWER"]))
    if mode == "NOTSET":
        attributes["pads"] = [
            min(pad, k - 1) for pad, k in zip(each(data, 2 * rank, 0, 2), kernel * 2)
        ]
    if not mode.startswith("SAME"):  # onnxruntime does not dilate these as the standard says.
        attributes["dilations"] = dilations
    lengths = [(k - 1) * d + more for k, d, more in zip(kernel, dilations, each(data, rank, 1, 4))]
    return attributes | {"auto_pad": mode}, lengths


@EXAMPLES
@given(data=st.data(), rank=st.integers(1, 3), group=st.integers(1, 3), transposed=st.booleans())
def test_convolutions(data, rank, group, transposed, device):
    attributes, lengths = window(data, rank)
    channels, filters = each(data, 2, 1, 5)
    shape = (data.draw(st.integers(1, 2)), group * channels, *lengths)
    graph = Graph(shape)
    pair = (group * channels, filters) if transposed else (group * filters, channels)
    if transposed:
        attributes["output_padding"] = [
            p % s for p, s in zip(each(data, rank, 0, 2), attributes["strides"])
        ]
        if data.draw(st.booleans()):
            attributes["output_shape"] = [
                max((n - 1) * s + k - less, (n - 1) * s + 1)
                for n, s, k, less in zip(
                    lengths,
                    attributes["strides"],
                    attributes["kernel_shape"],
                    each(data, rank, 0, 3),
                )
            ]
    weights = graph.weights(*pair, *attributes["kernel_shape"])
    bias = graph.weights(group * filters) if data.draw(st.booleans()) else None
    graph.op(
        "ConvTranspose" if transposed else "Conv", "x", weights, bias, group=group, **attributes
    )
    assert check(graph, shape, device) == 1


@EXAMPLES
@given(
    data=st.data(),
    rank=st.integers(1, 3),
    ceil_mode=st.integers(0, 1),
    include=st.sampled_from([None, 0, 1]),
)
def test_pools(data, rank, ceil_mode, include, device):
    attributes, lengths = window(data, rank)
    if attributes["auto_pad"].startswith("SAME"):  # onnxruntime cannot pad by less than nothing.
        attributes["strides"] = list(map(min, attributes["strides"], attributes["kernel_shape"]))
    shape = (1, 2, *lengths)
    graph = Graph(shape)
    more = {} if include is None else {"count_include_pad": include}
    graph.op(
        "MaxPool" if include is None else "AveragePool",
        "x",
        ceil_mode=ceil_mode,
        **attributes,
        **more,
    )
    check(graph, shape, device)


@EXAMPLES
@given(
    data=st.data(),
    rank=st.integers(1, 3),
    mode=st.sampled_from(["nearest", "linear", "cubic"]),
    coordinates=st.sampled_from(
        [
            "half_pixel",
            "half_pixel_symmetric",
            "pytorch_half_pixel",
            "align_corners",
            "asymmetric",
            "tf_crop_and_resize",
        ]
    ),
    nearest=st.sampled_from(["round_prefer_floor", "round_prefer_ceil", "floor", "ceil"]),
    by_scales=st.booleans(),
    antialias=st.integers(0, 1),
    exclude=st.integers(0, 1),
)
def test_resize(data, rank, mode, coordinates, nearest, by_scales, antialias, exclude, device):
    rank = 2 if mode == "cubic" else rank  # onnxruntime has only that one.
    shape = (1, 2, *each(data, rank, 3, 7))
    graph = Graph(shape)
    scales = [
        1.0,
        1.0,
        *data.draw(
            st.lists(
                st.sampled_from([0.4, 0.5, 0.75, 1, 1.1, 1.5, 2, 3]), min_size=rank, max_size=rank
            )
        ),
    ]
    target = [scales] if by_scales else [None, [1, 2, *each(data, rank, 1, 12)]]
    roi = (
        [0.0, 0.0, *[-0.13] * rank, 1.0, 1.0, *[0.83] * rank]
        if coordinates == "tf_crop_and_resize"
        else None
    )
    graph.op(
        "Resize",
        "x",
        roi,
        *target,
        mode=mode,
        coordinate_transformation_mode=coordinates,
        nearest_mode=nearest,
        antialias=antialias * (mode != "nearest"),
        exclude_outside=exclude * (mode == "cubic"),
        extrapolation_value=7.0,
    )
    check(graph, shape, device)


LAYERS = {
    "conv": lambda g, x, y: g.conv(x, 2, 2),
    "relu": lambda g, x, y: g.op("Relu", x),
    "leaky": lambda g, x, y: g.op("LeakyRelu", x, alpha=0.2),
    "abs": lambda g, x, y: g.op("Abs", x),
    "clip": lambda g, x, y: g.op("Clip", x, -0.3, 0.4),
    "add": lambda g, x, y: g.op("Add", x, y),
    "sub": lambda g, x, y: g.op("Sub", x, y),
    "max": lambda g, x, y: g.op("Max", x, y),
    "scale": lambda g, x, y: g.op("Mul", x, g.weights(2, 1, 1, scale=1)),
    "turn": lambda g, x, y: g.op("Transpose", x, perm=[0, 1, 3, 2]),
    "join": lambda g, x, y: g.conv(g.op("Concat", x, y, axis=1), 4, 2),
    "dense": lambda g, x, y: g.op("MatMul", x, g.weights(4, 4)),
    "pool": lambda g, x, y: g.op(
        "Resize",
        g.op("MaxPool", x, kernel_shape=[2, 2], strides=[2, 2]),
        None,
        [1.0, 1.0, 2.0, 2.0],
    ),
}


@EXAMPLES
@given(
    layers=st.lists(
        st.tuples(st.sampled_from(sorted(LAYERS)), st.integers(0, 9)), min_size=3, max_size=10
    ),
    seed=st.integers(0, 999),
    budget=st.sampled_from([1, 20_000, 2**28]),
)
def test_random_graphs(layers, seed, budget, device):
    graph, names = Graph((1, 2, 4, 4), seed=seed), ["x"]
    for layer, earlier in layers:
        names.append(LAYERS[layer](graph, names[-1], names[earlier % len(names)]))
    check(graph, (1, 2, 4, 4), device, budget=budget)
