"""The anomaly score, as more nodes after the model's."""

import math
from collections.abc import Sequence

from onnx_si.graph.network import Network
from onnx_si.graph.program import Builder, Program
from onnx_si.records.options import Options
from onnx_si.selection.filters import Filter, add_filters


def is_absolute(options: Options) -> bool:
    """Whether the score is the size of what its program gives, rather than that itself."""
    return options.direction == "both" and options.score != "channel-sum" and not options.normalize


def score_program(
    network: Network, options: Options, filters: Sequence[tuple[Filter, float]]
) -> Program:
    """Maps a flat image and reconstruction to the flat scores of each filter, times its gain."""
    builder = Builder(
        network.device, image=(network.size,), reconstruction=(math.prod(network.grid),)
    )
    source = "reconstruction"
    if options.score != "output":
        pair = ("image", source) if options.direction != "darker" else (source, "image")
        source = builder.node("Sub", *pair)
    elif options.direction == "darker":
        source = builder.node("Neg", source)
    name = add_filters(builder, source, network.grid, filters)
    if options.direction == "both" and not is_absolute(options):
        name = builder.node("Abs", name)
    if options.score == "channel-sum":
        name = builder.node("Reshape", name, [len(filters), network.grid[0], -1])
        name = builder.node("Reshape", builder.node("ReduceSum", name, [1]), [-1])
    if options.normalize:
        # (s - min) / (max - min) >= t is s - (1 - t) min - t max >= 0: piecewise linear.
        low = builder.node("Mul", builder.node("ReduceMin", name), 1 - options.threshold)
        high = builder.node("Mul", builder.node("ReduceMax", name), options.threshold)
        name = builder.node("Sub", name, builder.node("Add", low, high))
    return builder.finish(name).fused()
