"""One rule per ONNX op. This package knows arrays and pieces: no files, no statistics."""

from onnx_si.ops import (  # noqa: F401  (importing a family registers its rules)
    activations,
    arithmetic,
    convolution,
    matrices,
    movement,
    pooling,
    reduction,
    resize,
    smooth,
)
from onnx_si.ops.device import Array, Device
from onnx_si.ops.pieces import Pieces
from onnx_si.ops.registry import RULES, Context, NoRule, Op, Varying

__all__ = ["RULES", "Array", "Context", "Device", "NoRule", "Op", "Pieces", "Varying"]
