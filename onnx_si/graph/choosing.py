"""Which of a model's outputs is its reconstruction or its score, and what to advise if none is."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from onnx_si.base.layout import Shape, squeezed
from onnx_si.base.messages import ModelError, describe_shape
from onnx_si.graph import axes
from onnx_si.graph.model import RECONSTRUCTION, Model


@dataclass(frozen=True)
class Outputs:
    """The `values` of a model's outputs, for an input of `shape` with `batch` images of `grid`."""

    values: dict[str, Any]
    shape: Shape
    batch: int
    grid: Shape

    def chosen(self, model: Model) -> str:
        """The one that is of the input's size or, if it may be planar, a map of any size."""
        names = self._candidates(model)
        if not names:
            raise ModelError(self._why_none(model.planar))
        if self.values[names[0]].dtype != np.float32:
            raise ModelError(
                f"its output {names[0]!r} is not a float tensor; export it without the cast"
            )
        if len(names) > 1:
            role = "score" if model.planar else "reconstruction"
            raise ModelError(
                f"any of its outputs {names} could be the {role}; name it with --model-output"
            )
        return names[0]

    def _candidates(self, model: Model) -> list[str]:
        size = math.prod(self.shape)
        channels = self.grid[0]
        names = self._of_size(size, size // channels if model.planar else size)
        if model.head.picks and (layered := list(filter(self._planes, self.values))):
            # Those of a table's few columns could also be its latent mean and variance.
            names = [name for name in layered if self._planes(name) >= channels] or layered
        if not model.planar:
            return names
        if len(names) == 1 and len(self.grid) > 2:
            # A reconstruction has a map's shape, and must not pass for the score beside it.
            rivals = [name for name in self.values if self._planes(name) == 2]
            rivals += self._resized_maps() if RECONSTRUCTION.search(names[0]) else []
            names = list(dict.fromkeys(names + rivals))
        scores = self._of_size(self.batch) if model.one_score else []
        return names or self._resized_maps() or scores

    def _shape(self, name: str) -> Shape:
        return getattr(self.values[name], "shape", ())

    def _of_size(self, *sizes: int) -> list[str]:
        found = [name for name, value in self.values.items() if getattr(value, "size", 0) in sizes]
        return [name for name in found if self.values[name].dtype == np.float32] or found

    def _planes(self, name: str) -> int:
        shape = self._shape(name)
        return axes.planes_in(shape[self.batch > 1 :], self.grid) if shape else 0

    def _resized_maps(self) -> list[str]:
        """A graph that resizes or crops gives a map with the image's axes, at other lengths."""
        ranks = {name: len(squeezed(self._shape(name)[self.batch > 1 :])) for name in self.values}
        return [name for name, rank in ranks.items() if rank == len(self.grid) - 1 > 1]

    def _why_none(self, planar: bool) -> str:
        channels = self.grid[0]
        maps = self._of_size(math.prod(self.shape) // channels) or self._resized_maps()
        if maps and channels > 1:
            return (
                f"its output {maps[0]!r} is a map with one channel; if that reconstructs one of "
                f"the image's {channels}, name it with --reconstructs, and if it is a score, test "
                "it with --score output"
            )
        if planar and (layered := next(filter(self._planes, self.values), None)):
            return (
                f"its output {layered!r} has {self._planes(layered)} channels; name the one that "
                "scores anomalies with --output-channels, counted from 0: of two classes, that is "
                "mostly the second"
            )
        sizes = [f"{name!r} is {describe_shape(self._shape(name))}" for name in self.values]
        as_score = (
            "" if planar else "if it is a map of anomalies or one score, give --score output; "
        )
        return (
            f"no output is of the input's size, {describe_shape(self.shape)}: {', '.join(sizes)}; "
            f"{self._channel_advice()}{as_score}if this is only the encoder give --decoder, or "
            "else use images of a size that the model keeps"
        )

    def _channel_advice(self) -> str:
        """For an output with the image's axes, but other channels or columns."""
        for name in self.values:
            made = self._shape(name)
            other_axes = sum(a != b for a, b in zip(made, self.shape))
            like_image = len(made) == len(self.shape) and other_axes == 1
            if math.prod(made) > math.prod(self.shape) and (like_image or self._planes(name)):
                channels = "0" if self.grid[0] == 1 else f"0-{self.grid[0] - 1}"
                return f"if it holds a mean and a variance, give --output-channels {channels}; "
            if like_image:
                some = "only some channels or columns"
                return f"if it reconstructs {some}, name them with --reconstructs; "
        return ""
