"""Where a map lies on its image, if windows without padding or a crop have made it smaller."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from onnx import GraphProto, NodeProto

from onnx_si.base.layout import Shape
from onnx_si.graph import axes, walk
from onnx_si.graph.shaped import Shaped

WINDOWS = ("Conv", "MaxPool", "AveragePool", "LpPool")
# Where these keep a tensor's spatial lengths, they keep its pixels' places.
REDUCTIONS = {"ReduceMean", "ReduceSum", "ReduceMax", "ReduceMin", "ReduceL1", "ReduceL2"}
KEEPING = axes.IN_PLACE | axes.RESHAPING | REDUCTIONS | {"Transpose", "Softmax", "Gather"}


@dataclass(frozen=True)
class Centres:
    """Along each axis of a tensor of `lengths`, the map's value i lies at `start + step * i`."""

    lengths: Shape
    start: np.ndarray
    step: np.ndarray

    def before(self, lengths: Shape, start: np.ndarray, step: np.ndarray | int = 1) -> "Centres":
        """In the input of an op that takes its value i from the place `start + step * i`."""
        return Centres(lengths, start + step * self.start, step * self.step)


def may_lose_pixels(graph: GraphProto) -> bool:
    """Whether the way back from the output meets a window or a crop. It needs no trace."""
    names = {value.name for value in graph.output}
    for node in reversed(graph.node):
        if names.intersection(node.output):
            if node.op_type in (*WINDOWS, "Slice"):
                return True
            names.update(node.input if node.op_type in KEEPING - {"Resize", "Upsample"} else ())
    return False


def footprint(shaped: Shaped, image: Shape, prepared: Collection[str]) -> list[tuple[float, float]]:
    """The edges of the map along each axis, as shares of what the model has of the `image`.

    It goes back from the output: to a tensor of the image's lengths, to one of the `prepared` ones,
    or to an op that spreads its input over its whole output, as a resize or a dense layer does.
    """
    traced = shaped.traced
    makers = {name: node for node in traced.proto.graph.node for name in node.output}
    counts = shaped.grid[1:]
    centres = Centres(counts, np.zeros(len(counts)), np.ones(len(counts)))
    name = traced.output
    while centres.lengths != image and name not in prepared and (node := makers.get(name)):
        sources = [each for each in node.input if each in shaped.varying]
        name = max(sources, key=lambda each: np.size(traced.values[each]))
        if (earlier := _before(node, centres, name, traced.values)) is None:
            break
        centres = earlier
    edges = []
    for count, length, start, step in zip(counts, centres.lengths, centres.start, centres.step):
        low = start + (1 - step) / 2
        is_short = step > 0 and step * count < length
        edges.append((low / length, (low + step * count) / length) if is_short else (0.0, 1.0))
    return edges


def _before(
    node: NodeProto, centres: Centres, source: str, values: dict[str, np.ndarray]
) -> Centres | None:
    shape = values[source].shape
    if node.op_type in WINDOWS:
        return _before_window(node, centres, values)
    if node.op_type in KEEPING and _spatial_axes(shape, centres.lengths):
        return centres
    spatial = _spatial_axes(values[node.output[0]].shape, centres.lengths)
    if node.op_type not in ("Pad", "Slice") or not spatial:
        return None
    starts = np.zeros(len(shape))
    steps = np.ones(len(shape))
    names = (
        ["pads", "value", "axes"] if node.op_type == "Pad" else ["starts", "ends", "axes", "steps"]
    )
    given = walk.attributes(node) | {
        k: values[name] for k, name in zip(names, node.input[1:]) if name
    }
    if node.op_type == "Pad":
        count = len(given["pads"]) // 2
        starts[given.get("axes", slice(count))] = np.negative(given["pads"][:count])
    else:
        cut = given.get("axes", range(len(given["starts"])))
        for axis, first, step in zip(cut, given["starts"], given.get("steps", steps.astype(int))):
            starts[axis], _, steps[axis] = slice(first, None, step).indices(shape[axis])
    return centres.before(tuple(shape[axis] for axis in spatial), starts[spatial], steps[spatial])


def _before_window(
    node: NodeProto, centres: Centres, values: dict[str, np.ndarray]
) -> Centres | None:
    if values[node.output[0]].shape[2:] != centres.lengths:
        return None
    given = walk.attributes(node)
    lengths = values[node.input[0]].shape[2:]
    kernel = np.array(given.get("kernel_shape") or values[node.input[1]].shape[2:])
    reach = (kernel - 1) * given.get("dilations", 1)
    strides = np.array(given.get("strides", 1))
    padding = np.array(given.get("pads", [0] * len(lengths))[: len(lengths)])
    if "SAME" in str(given.get("auto_pad")):
        padding = (strides * (np.array(centres.lengths) - 1) + reach + 1 - lengths).clip(0) / 2
    return centres.before(lengths, reach / 2 - padding, strides)


def _spatial_axes(shape: Shape, lengths: Shape) -> list[int]:
    """The last run of axes of `shape` that have these `lengths`, if any."""
    runs = (list(range(k, k + len(lengths))) for k in reversed(range(len(shape))))
    return next((run for run in runs if shape[run[0] : run[-1] + 1] == lengths), [])
