"""Put the user's graph in its place within the traced one, and run the whole for each image."""

import math
from collections.abc import Iterator

import numpy as np
from onnx import (
    GraphProto,
    ModelProto,
    NodeProto,
    TensorProto,
    ValueInfoProto,
    helper,
    numpy_helper,
)
from onnx.compose import add_prefix_graph

from onnx_si.base import __version__, limits
from onnx_si.base.arrays import AnyArray, namespace, taken
from onnx_si.base.messages import ModelError
from onnx_si.graph import convert, walk, weights
from onnx_si.graph.outputs import Placed, WithHead
from onnx_si.graph.shaped import Graph, Wrapped
from onnx_si.graph.tiles import Tiled, weighted_places


def runnable(graph: Graph) -> ModelProto:
    """The graph that we run, for one input of its traced shape, with its weights in place."""
    traced = graph.shaped.traced
    proto = weights.without_unread(traced.proto)
    for node in walk.all_nodes(proto.graph.node):
        if node.domain not in walk.STANDARD:
            raise ModelError(f"{walk.describe(node)} is no standard op, so it cannot be exported")
    apart = weights.by_name(proto, traced.apart)
    if sum(values.nbytes for values in apart.values()) > limits.MODEL_BYTES.most:
        raise ModelError("its weights are over 2 GB, which one ONNX file cannot hold")
    for tensor in proto.graph.initializer:
        if tensor.name in apart:
            tensor.CopyFrom(numpy_helper.from_array(apart[tensor.name], tensor.name))
    return proto


def _tiles_of(graph: Graph, image: AnyArray) -> AnyArray:
    """A flat float32 row for each tile. Without tiles, the image is the only one."""
    xp = namespace(image)
    image = xp.astype(image, xp.float32)
    if not isinstance(graph, Tiled):
        return xp.reshape(image, (1, -1))
    counts_and_sides = []
    for axis, (length, side) in enumerate(zip(graph.taken[1:], graph.inner.grid[1:]), 1):
        starts = np.array([place.start for place, _ in weighted_places(length, side)])
        image = taken(image, (starts[:, None] + np.arange(side)).ravel(), axis)
        counts_and_sides += [len(starts), side]
    image = xp.reshape(image, (graph.taken[0], *counts_and_sides))
    tiles_first = (*range(1, image.ndim, 2), *range(0, image.ndim, 2))
    return xp.reshape(xp.permute_dims(image, tiles_first), (-1, graph.inner.size))


class StandIn:
    """Takes the model's place while an export is traced. Each call notes the graph's input in
    `feeds`, and goes on from an argument in `outputs`, which stands for the graph's answer."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.tiled = isinstance(graph, Tiled)
        self.feeds: dict[str, AnyArray] = {}
        self.outputs: dict[str, AnyArray] = {}

    def __call__(self, image: AnyArray) -> AnyArray:
        xp = namespace(image)
        graph = self.graph
        traced = graph.shaped.traced
        tiles = _tiles_of(graph, image)
        count = tiles.shape[0]
        stack = (count,) if self.tiled else ()
        feed = _reordered(tiles, np.resize(graph.shaped.order.feed, math.prod(traced.shape)))
        output = xp.argument(shape=(*stack, *traced.values[traced.output].shape), dtype=xp.float32)
        self.feeds[f"feed {len(self.feeds)}"] = xp.reshape(feed, (*stack, *traced.shape))
        self.outputs[f"output {len(self.outputs)}"] = output
        rows = _reordered(xp.reshape(output, (count, -1)), graph.shaped.order.read)
        rows = _wrapped(graph, tiles, rows)
        whole = _blended(graph, rows) if isinstance(graph, Tiled) else xp.reshape(rows, graph.grid)
        return xp.astype(whole, xp.float64)


def _reordered(rows: AnyArray, order: np.ndarray) -> AnyArray:
    unchanged = np.array_equal(order, np.arange(rows.shape[1]))
    return rows if unchanged else taken(rows, order, 1)


def _wrapped(graph: Graph, tiles: AnyArray, rows: AnyArray) -> AnyArray:
    if not isinstance(graph, Wrapped):
        return rows
    rows = _wrapped(graph.inner, tiles, rows)
    if isinstance(graph, WithHead):
        return graph.wiring(tiles, rows)
    if isinstance(graph, Placed):
        return taken(rows, graph.index, 1) * graph.covered.ravel()
    return rows


def _blended(graph: Tiled, rows: AnyArray) -> AnyArray:
    xp = namespace(rows)
    channels, *sides = graph.inner.grid
    along = [weighted_places(length, side) for length, side in zip(graph.grid[1:], sides)]
    values = xp.reshape(rows, (*map(len, along), channels, *sides))
    rank = len(sides)
    in_turn = [number for axis in range(rank) for number in (axis, rank + 1 + axis)]
    values = xp.permute_dims(values, (rank, *in_turn))
    values = xp.reshape(values, (channels, *(len(a) * side for a, side in zip(along, sides))))
    for axis, (tiles, length) in enumerate(zip(along, graph.grid[1:]), 1):
        places, shares = _covering(tiles, length)
        shares = shares.reshape(*shares.shape, *[1] * (rank - axis))
        values = sum(taken(values, at, axis) * share for at, share in zip(places, shares))
    return values


def _covering(tiles: list[tuple[slice, np.ndarray]], length: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each pixel lies among the tiles laid end to end, and its share there: a row for its
    first tile, one for its second, and so on."""
    side = len(tiles[0][1])
    places = np.zeros((len(tiles), length), int)
    shares = np.zeros((len(tiles), length), np.float32)
    depth = np.zeros(length, int)
    for number, (place, weight) in enumerate(tiles):
        pixels = np.arange(length)[place]
        places[depth[place], pixels] = number * side + np.arange(side)
        shares[depth[place], pixels] = weight
        depth[place] += 1
    return places[: depth.max()], shares[: depth.max()]


# The oldest versions that ndonnx writes.
OPSET = 21
IR_VERSION = 10


def assembled(around: ModelProto, user: ModelProto, tiled: bool) -> ModelProto:
    """`around` is for one image. The `user`'s graph is to take its output "feed N" to its input
    "output N", for each of a stack if `tiled`. The whole takes a batch."""
    opset = max(OPSET, walk.opset_of(around), walk.opset_of(user))
    body = add_prefix_graph(convert.to_opset(_tidied(around), opset).graph, "image/")
    user_graph = convert.to_opset(user, opset).graph
    calls = len(body.input) - 1
    for call in range(calls):
        inner = add_prefix_graph(user_graph, f"model {call}/")
        feed = f"image/feed {call}"
        output = f"image/output {call}"
        if tiled:
            for value in *inner.input, *inner.output:
                value.type.tensor_type.ClearField("shape")
            body.node.append(_scan(inner, feed, [output]))
        else:
            first = helper.make_node("Identity", [feed], [inner.input[0].name])
            last = helper.make_node("Identity", [inner.output[0].name], [output])
            body.node.extend([first, *inner.node, last])
            body.initializer.extend(inner.initializer)
    del body.input[1:], body.output[-calls:]
    walk.put_in_order(body)
    opsets = [helper.make_opsetid("", opset)]
    made = {"producer_name": "onnx-si", "producer_version": __version__}
    model = helper.make_model(_for_each_image(body), opset_imports=opsets, **made)
    model.ir_version = max(IR_VERSION, user.ir_version)
    _forget_notes(model.graph)
    return model


def _for_each_image(body: GraphProto) -> GraphProto:
    """`Scan` fails on an empty batch, so that gets one blank image, whose results are cut off."""
    outputs = [_batched(value) for value in body.output]
    kind = helper.tensor_dtype_to_np_dtype(body.input[0].type.tensor_type.elem_type)
    zero = numpy_helper.from_array(np.zeros(1, kind))
    constants = {"zero": [0], "one": [1], "shape": [1, *(walk.declared_shape(body.input[0]) or ())]}
    nodes = [
        helper.make_node("Shape", ["image"], ["count"], end=1),
        helper.make_node("ConstantOfShape", ["shape"], ["blank"], value=zero),
        helper.make_node("Slice", ["blank", "count", "one"], ["filler"]),
        helper.make_node("Concat", ["image", "filler"], ["images"], axis=0),
        _scan(body, "images", [f"each {value.name}" for value in outputs]),
        *(
            helper.make_node("Slice", [f"each {v.name}", "zero", "count"], [v.name])
            for v in outputs
        ),
    ]
    tensors = [
        numpy_helper.from_array(np.array(v, np.int64), name) for name, v in constants.items()
    ]
    return helper.make_graph(nodes, "detector", [_batched(body.input[0])], outputs, tensors)


def _scan(body: GraphProto, source: str, targets: list[str]) -> NodeProto:
    return helper.make_node("Scan", [source], targets, body=body, num_scan_inputs=1)


def _batched(value: ValueInfoProto) -> ValueInfoProto:
    kind: TensorProto.DataType = value.type.tensor_type.elem_type  # type: ignore[assignment]
    shape = ["batch", *(walk.declared_shape(value) or ())]
    return helper.make_tensor_value_info(value.name.partition("/")[2], kind, shape)


def _forget_notes(graph: GraphProto) -> None:
    """Exporters leave the paths of their machine in these."""
    for inner in walk.all_graphs(graph):
        for item in inner, *inner.node, *inner.initializer, *inner.input, *inner.output:
            item.ClearField("doc_string")
            item.ClearField("metadata_props")


def _tidied(model: ModelProto) -> ModelProto:
    """No traced array is empty, so each reduction's test for that is replaced by its outcome."""
    graph = model.graph
    makers = {name: node for node in graph.node for name in node.output}

    def tests_for_empty(node: NodeProto) -> bool:
        test = makers.get(node.input[0]) if node.op_type == "If" else None
        if test is None or test.op_type != "Equal" or test.input[0] not in makers:
            return False
        return makers[test.input[0]].op_type == "Size" and walk.literal(graph, test.input[1]) == 0

    nodes: list[NodeProto] = []
    for node in graph.node:
        nodes += _else_branch(node) if tests_for_empty(node) else [node]
    walk.refill(graph.node, nodes)
    walk.refill(graph.node, walk.ancestors(graph, [value.name for value in graph.output]))
    return model


def _else_branch(node: NodeProto) -> Iterator[NodeProto]:
    branch: GraphProto = next(each.g for each in node.attribute if each.name == "else_branch")
    yield from branch.node
    for made, name in zip(branch.output, node.output):
        yield helper.make_node("Identity", [made.name], [name])
