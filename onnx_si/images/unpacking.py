"""From the values in a file to a stack of the images that a model takes, on its scale."""

from dataclasses import dataclass

import numpy as np

from onnx_si.base.arrays import AnyArray, namespace
from onnx_si.base.layout import ASK, LAYOUTS, MOST_CHANNELS, ImageSpec, Layout, squeezed
from onnx_si.base.messages import InputError, Notice, counted, describe_shape
from onnx_si.formats.reading import as_numbers
from onnx_si.formats.stored import Stored


@dataclass(frozen=True)
class Scaling:
    """The model gets `stored * scale + offset`, where `stored` is of the type `kind`."""

    scale: float
    offset: float
    kind: str

    def __call__(self, values: AnyArray) -> AnyArray:
        with np.errstate(all="ignore"):
            values = namespace(values).astype(values, namespace(values).float64)
            if self.scale == 1 and not self.offset:
                return values
            full = round(1 / self.scale) if 1e-20 < self.scale < 1 else 1
            # Dividing by 255 gives the very bits of an array that its owner scaled so.
            return (values / full if self.scale == 1 / full else values * self.scale) + self.offset


@dataclass(frozen=True)
class Stack:
    """Images of one layout along the first axis, not yet scaled. One image is a stack of one."""

    values: np.ndarray
    several: bool
    layout: Layout
    warnings: tuple[Notice, ...] = ()


@dataclass(frozen=True)
class Unpacker:
    """The fields after `spec` are the options of those names."""

    spec: ImageSpec
    layout: str | None
    channel: int | None

    def fits(self, stored: Stored) -> bool:
        """Whether an array is an image or a stack."""
        return any(self.spec.fits(stored.values.shape[i:]) for i in (0, 1))

    def __call__(self, stored: Stored, name: str) -> Stack:
        as_numbers(stored.values, name)
        stack = self._picture(stored) if stored.picture else self._array(stored)
        if not len(stack.values):
            raise InputError(f"{name} is a stack of no images")
        return stack

    def _stack(
        self, values: np.ndarray, several: bool, hint: str | None, notes: tuple[Notice, ...] = ()
    ) -> Stack:
        layout = self.spec.layout(values.shape[several:], hint or self.layout)
        return Stack(values if several else values[None], several, layout, notes)

    def _array(self, stored: Stored) -> Stack:
        values = stored.values
        if self.channel is not None:
            four = stored.slices_last and len(squeezed(values.shape)) == 4
            values = values.squeeze() if four else values
            values = self._channel(values, -1 if four else self._channel_axis(values.shape))
        if stored.slices_last and not self.spec.fits(values.shape):
            for stack in nifti_stacks(values):
                if self.spec.fits(stack.shape[1:]):
                    colour = self.spec.channel_axis is not None
                    return self._stack(stack, True, "channels-last" if colour else None)
        hint = "no-channels" if stored.slices_last or stored.table else self.layout
        return self._stack(values, self.spec.is_stack(values.shape, hint), None)

    def _picture(self, stored: Stored) -> Stack:
        """The view of a picture that the model takes: with or without alpha, grey or colour."""
        views = stored.views()
        if self.channel is not None:
            views = [self._channel(stored.values, -1)[..., None]]
        shapes = [(v, False) for v in views] + [(v, True) for v in views if v.ndim > 3]
        values, stack = next(((v, s) for v, s in shapes if self._fits(v.shape[s:])), (None, False))
        if values is None:
            shape = squeezed(views[0].shape)
            pick = "; --color gray mixes its channels, and --channel picks one"
            pick *= views[0].shape[-1] > 1
            pick *= self.spec.channel_axis is None
            raise InputError(f"{self.spec.mismatch(shape)}{pick}")
        notes: tuple[Notice, ...] = ()
        if stored.alpha and values is not stored.values and np.ptp(stored.values[..., -1] * 1.0):
            text = "a picture's transparency is ignored; --mask leaves pixels out"
            notes = (Notice("transparency", text),)
        hint: str | None = None
        if values.shape[-1] == 1:
            values = values[..., 0]
        elif not self.spec.flat:
            hint = "channels-last"
        elif (hint := self.layout) is None:
            raise InputError(
                f"the model's flat input could hold a picture's channels first or last; {ASK}"
            )
        if hint == "channels-first":
            values = np.moveaxis(values, -1, int(stack))
        return self._stack(values, stack, hint, notes)

    def _fits(self, shape: tuple[int, ...]) -> bool:
        """Whether (..., channels) is one image. Colour is never taken for a spatial axis."""
        if shape[-1] > 1 and self.spec.known and self.spec.channel_axis is None:
            return False
        return self.spec.fits(shape)

    def _channel(self, values: np.ndarray, axis: int | None) -> np.ndarray:
        count = 1 if axis is None else values.shape[axis]
        channel = self.channel or 0
        if channel >= count:
            raise InputError(
                f"--channel {channel}: the image has {counted(count, 'channel')}, counted from 0"
            )
        return values if axis is None else np.moveaxis(values, axis, 0)[channel]

    def _channel_axis(self, shape: tuple[int, ...]) -> int | None:
        """The axis that `--channel` picks from: the one without which the array fits."""
        if self.spec.fits(shape):
            return None
        last = len(shape) - 1
        for stack in (0, 1):
            allowed = [end for end in (0, -1) if LAYOUTS.get(self.layout or "", end) == end]
            ends = [stack if end == 0 else last for end in allowed]
            fitting = {a for a in ends if self.spec.fits((shape[:a] + shape[a + 1 :])[stack:])}
            short = {axis for axis in fitting if shape[axis] <= MOST_CHANNELS}
            if len(short or fitting) == 1:
                return (short or fitting).pop()
            if fitting:
                raise InputError(
                    f"either end of {describe_shape(shape)} could hold channels; {ASK}"
                )
        raise self.spec.mismatch(shape)


def nifti_stacks(values: np.ndarray) -> list[np.ndarray]:
    """The ways to read NIfTI's axes as a stack.

    Four axes are volumes in time, slices with channels, or the slices of one volume after another.
    """
    values = np.atleast_1d(values.squeeze())
    along_last = np.moveaxis(values, -1, 0)
    if values.ndim != 4:
        return [along_last]
    in_turn = np.moveaxis(along_last, -1, 1).reshape(-1, *values.shape[:2])
    return [along_last, np.moveaxis(values, 2, 0), in_turn]
