"""What turns a model's output into its reconstruction, where the file does not do that itself."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from onnx_si.base.arrays import AnyArray, namespace, taken
from onnx_si.base.layout import Shape
from onnx_si.base.messages import OptionError, counted

# The ONNX op of each `--activation`.
ACTIVATIONS = {"sigmoid": "Sigmoid", "tanh": "Tanh"}


def activated(values: AnyArray, activation: str | None) -> AnyArray:
    if activation is None:
        return values
    tanh = namespace(values).tanh
    return tanh(values) if activation == "tanh" else 0.5 * tanh(0.5 * values) + 0.5


@dataclass(frozen=True)
class Head:
    """The options of these names."""

    activation: str | None = None
    output_channels: Sequence[int] | None = None
    reconstructs: Sequence[int] | None = None

    @property
    def picks(self) -> bool:
        """Whether the output may have other channels than the image."""
        return bool(self.output_channels or self.reconstructs)

    def wiring(self, image: Shape, output: Shape, planar: bool) -> "Wiring":
        """For an image and an output of these (channels, *spatial). A `planar` one is a map."""
        targets = list(self.reconstructs or range(image[0]))
        if max(targets) >= image[0]:
            raise OptionError(
                f"--reconstructs {max(targets)}: the image has {counted(image[0], 'channel')}, "
                "counted from 0"
            )
        chosen = list(self.output_channels or range(output[0]))
        of_table = len(image) == 2 and not planar
        if of_table and self.output_channels and len(chosen) == 1 < len(targets):
            # One number names a whole block of a table's columns, such as their means.
            chosen = [chosen[0] * len(targets) + i for i in range(len(targets))]
        if max(chosen) >= output[0]:
            raise OptionError(
                f"--output-channels: the model's output has {counted(output[0], 'channel')}, "
                f"counted from 0, and so no channel {max(chosen)}"
            )
        if len(chosen) != len(targets) and not (planar and len(chosen) == 1):
            raise OptionError(
                f"{counted(len(chosen), 'channel')} of the model's output cannot reconstruct "
                f"{len(targets)} of the image's; --output-channels and --reconstructs must name "
                "equally many"
            )
        plane = math.prod(output[1:])
        picked = np.arange(output[0] * plane).reshape(-1, plane)[chosen].ravel()
        wiring = Wiring(picked, self.activation, None, (len(chosen), *output[1:]))
        if self.reconstructs is None:
            return wiring
        merged = len(picked) + np.arange(image[0] * plane).reshape(-1, plane)
        merged[targets] = np.arange(len(picked)).reshape(-1, plane)
        return replace(wiring, merged=merged.ravel(), grid=image)


@dataclass(frozen=True)
class Wiring:
    """The values `picked` from a flat output go through the `activation`, and give a flat `grid`.

    Where some channels are only context, each stands for itself: the reconstruction is then
    `merged` from those values followed by the image's.
    """

    picked: np.ndarray
    activation: str | None
    merged: np.ndarray | None
    grid: Shape

    def __call__(self, images: AnyArray, outputs: AnyArray) -> AnyArray:
        """For batches of flat arrays. It keeps to the array API, so that an export can trace it."""
        values = activated(taken(outputs, self.picked, 1), self.activation)
        if self.merged is None:
            return values
        xp = namespace(values)
        return taken(xp.concat([values, xp.astype(images, values.dtype)], axis=1), self.merged, 1)
