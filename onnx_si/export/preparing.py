"""The preparation of one stored image, and the way back for its map, as traced arrays."""

import math
from dataclasses import dataclass

import numpy as np

from onnx_si.base.arrays import AnyArray, namespace, taken
from onnx_si.base.frame import AxisMap, Frame
from onnx_si.base.layout import squeezed
from onnx_si.formats.stored import Stored
from onnx_si.images.preparation import LUMA, Preparation, along_channels
from onnx_si.images.resizing import OPENCV, Resize
from onnx_si.images.unpacking import Scaling

# Pillow resizes eight bits with weights that are whole multiples of one over this.
FIXED_POINT = 2.0**22


@dataclass(frozen=True)
class StoredForm:
    """Images of this `shape` and type, which `preparation` and `scaling` bring to the `frame`."""

    shape: tuple[int, ...]
    preparation: Preparation
    scaling: Scaling
    frame: Frame

    def prepared(self, image: AnyArray) -> AnyArray:
        """As float64 of (channels, *spatial)."""
        xp = namespace(image)
        options = self.preparation.options
        values = self._standard(xp.astype(image, xp.float64))
        values = self._coloured(values)
        if self.preparation.resize:
            values = self._resized(values, self.preparation.resize)
        values = values * self.scaling.scale + self.scaling.offset
        level = along_channels(options.mean or [0.0], values.shape)
        return (values - level) / along_channels(options.std or [1.0], values.shape)

    @property
    def _is_bytes(self) -> bool:
        return self.scaling.kind == "uint8"

    def _standard(self, image: AnyArray) -> AnyArray:
        xp = namespace(image)
        layout = self.frame.layout
        if self.shape != layout.shape:  # The pixels' own numbers show which --channel picks.
            numbers = np.arange(math.prod(self.shape)).reshape(self.shape)
            picked = self.preparation.unpack(Stored(numbers), "").values[0]
            image = taken(xp.reshape(image, (-1,)), picked.ravel(), 0)
        image = xp.reshape(image, squeezed(layout.shape))
        if layout.channel_axis and image.ndim > 1:
            image = xp.permute_dims(image, (image.ndim - 1, *range(image.ndim - 1)))
        return xp.reshape(image, layout.grid)

    def _coloured(self, values: AnyArray) -> AnyArray:
        xp = namespace(values)
        channels = self.frame.channels
        if len(channels[0]) == 1:
            return taken(values, np.ravel(channels), 0)
        weights = LUMA.reshape(-1, *[1] * (values.ndim - 1))
        grey = xp.sum(values * weights, axis=0, keepdims=True)
        return xp.floor(grey + 0.5) if self._is_bytes else grey

    def _resized(self, values: AnyArray, resize: Resize) -> AnyArray:
        xp = namespace(values)
        rounds_each_axis = self._is_bytes and resize.filter != OPENCV
        for number, axis in reversed(list(enumerate(self.frame.axes, 1))):
            matrix = _resizing_matrix(resize, axis, values.shape[number])
            if rounds_each_axis:
                matrix = np.round(matrix * FIXED_POINT) / FIXED_POINT
            order = [*range(values.ndim)]
            order[number], order[-1] = order[-1], order[number]
            values = xp.permute_dims(xp.permute_dims(values, order) @ xp.asarray(matrix), order)
            if rounds_each_axis:
                values = _as_bytes(values)
        return _as_bytes(values) if self._is_bytes else values

    def restored(self, heat: AnyArray) -> AnyArray:
        """A map of (channels or 1, *spatial) on the image's own axes, as `Frame.restore` gives."""
        xp = namespace(heat)
        frame = self.frame
        layout = frame.layout
        if len(set(frame.channels)) == 1:
            heat = xp.mean(heat, axis=0, keepdims=True)
        elif heat.shape[0] > 1:
            heat = taken(heat, np.argsort(np.ravel(frame.channels)), 0)
        for number, (axis, length) in enumerate(zip(frame.axes, layout.grid[1:]), 1):
            if axis != AxisMap(axis.source, 0.0, 1.0, length):
                places = np.floor((np.arange(length) + 0.5 - axis.start) / axis.step).astype(int)
                inside = np.where((places >= 0) & (places < axis.length), 1, np.nan)
                inside = inside.reshape(-1, *[1] * (heat.ndim - 1 - number)).astype(np.float32)
                heat = taken(heat, places.clip(0, axis.length - 1), number) * inside
        heat = xp.broadcast_to(heat, layout.grid)
        if layout.channel_axis:
            heat = xp.permute_dims(heat, (*range(1, heat.ndim), 0))
        return xp.reshape(heat, layout.shape)


def _as_bytes(values: AnyArray) -> AnyArray:
    xp = namespace(values)
    return xp.minimum(xp.maximum(xp.floor(values + 0.5), 0.0), 255.0)


def _resizing_matrix(resize: Resize, axis: AxisMap, length: int) -> np.ndarray:
    """From so many stored pixels to those of `axis`: what our own resizing makes of each."""
    whole = resize(np.eye(length, dtype=np.float32), [round(length / axis.step)])
    first = round(axis.start / axis.step)
    return whole[:, first : first + axis.length].astype(np.float64)
