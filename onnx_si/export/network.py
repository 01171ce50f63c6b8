"""What lies around the user's graph, as traced arrays: tiles, the order of axes, and the head."""

import math

import numpy as np
from onnx import ModelProto, numpy_helper

from onnx_si.base import limits
from onnx_si.base.arrays import AnyArray, namespace, taken
from onnx_si.base.messages import ModelError
from onnx_si.graph import walk, weights
from onnx_si.graph.outputs import Headed, Placed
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
    if isinstance(graph, Headed):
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
