"""How an array's axes relate to a model's input.

Inside the package an image is always (channels, *spatial), with no spatial axis of length 1. Only
a table's row has one: its columns are its channels.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from onnx_si.base import limits
from onnx_si.base.arrays import AnyArray, moved, namespace
from onnx_si.base.messages import InputError, Notice, describe_shape

Shape = tuple[int, ...]
LAYOUTS = {"channels-first": 0, "channels-last": -1, "no-channels": None}
ASK = "say which with --layout channels-first, channels-last or no-channels"

# Where a graph does not tell, an end axis this short holds channels (grey, RGB or RGBA).
MOST_CHANNELS = 4


def squeezed(shape: Shape) -> Shape:
    return tuple(n for n in shape if n != 1)


def mask_on(mask: np.ndarray, grid: Shape) -> np.ndarray:
    """An image's `mask`, for a map that may have one channel for all of the image's."""
    return mask if mask.shape == grid else any_channel(mask)


def any_channel(marks: np.ndarray) -> np.ndarray:
    """One plane, marked wherever any channel of (channels, *spatial) is."""
    return np.logical_or.reduce(marks, axis=0, keepdims=True)


def starts_along(length: int, side: int, stride: int) -> list[int]:
    """Where windows of `side` start, `stride` apart. The last is flush with the far end."""
    return [*range(0, length - side, stride), length - side]


def grid_of(shape: Shape, channel_axis: int | None) -> Shape:
    """The (channels, *spatial) of a squeezed shape."""
    spatial = list(shape)
    channels = 1 if channel_axis is None else spatial.pop(channel_axis)
    return (channels, *spatial) if spatial or channel_axis is None else (channels, 1)


@dataclass(frozen=True)
class Layout:
    """The reading of an array shape. The axes are counted without those of length 1."""

    shape: Shape
    channel_axis: int | None
    model_channel_axis: int | None
    ambiguity: Notice | None = None

    @cached_property
    def grid(self) -> Shape:
        return grid_of(squeezed(self.shape), self.channel_axis)

    @property
    def name(self) -> str:
        return next(name for name, axis in LAYOUTS.items() if axis == self.channel_axis)

    def standard(self, array: AnyArray) -> AnyArray:
        """An array of this layout as (channels, *spatial)."""
        xp = namespace(array)
        plain = xp.reshape(array, squeezed(self.shape))
        return xp.reshape(moved(plain, self.channel_axis or 0, 0), self.grid)

    def restore(self, array: AnyArray) -> AnyArray:
        """The inverse of `standard`, as a copy. One plane is repeated for every channel."""
        xp = namespace(array)
        whole = xp.broadcast_to(xp.reshape(array, (-1, *self.grid[1:])), self.grid)
        return xp.reshape(moved(whole, 0, self.channel_axis or 0), self.shape).copy()

    def index(self, place: Sequence[int]) -> list[int]:
        """The index, in an array of this layout, of a `place` in (channels, *spatial)."""
        channel, *along = place
        if self.grid[1:] == (1,):
            along = [channel]
        elif self.channel_axis is not None:
            along.insert(self.channel_axis % len(place), channel)
        given = iter(along)
        return [0 if length == 1 else int(next(given)) for length in self.shape]

    def goes_with(self, shape: Shape) -> bool:
        """Whether an array of `shape` can be this image's `companion`."""
        channels, *spatial = self.grid
        forms = squeezed(self.shape), (math.prod(self.shape),), self.grid, (*spatial, channels)
        return squeezed(shape) in (*forms, tuple(spatial))

    def companion(self, array: np.ndarray, what: str, per_channel: bool = False) -> np.ndarray:
        """An array that goes with the image, as (channels, *spatial)."""
        shape = squeezed(array.shape)
        (channels, *spatial) = self.grid
        if shape in (squeezed(self.shape), (math.prod(self.shape),)):
            return self.standard(array)
        if shape == self.grid:
            return array.reshape(self.grid)
        if shape == (*spatial, channels):
            return np.moveaxis(array.reshape(shape), -1, 0)
        if shape == tuple(spatial) and not per_channel:
            return np.broadcast_to(array.reshape(shape), self.grid)
        raise InputError(
            f"{what} is not of the image's size: expected {describe_shape(self.shape)}, "
            f"received {describe_shape(array.shape)}"
        )


@dataclass(frozen=True)
class ImageSpec:
    """The images that a model takes: its input's axes, less the batch and those of length 1.

    `known` says that the graph or the declared shape settles `channel_axis`; if not, it is the one
    short end, if any. `flat` says that the model takes a vector, which may come unflattened.
    With `columns`, the one axis holds a table's columns.
    """

    dims: tuple[int | None, ...]
    channel_axis: int | None
    known: bool
    flat: bool
    columns: bool = False

    def with_columns(self) -> "ImageSpec":
        """For a model with no channel axis, whose last axis is a table's columns or sensors."""
        if len(self.dims) == 1:
            return replace(self, columns=True)
        return ImageSpec(self.dims, len(self.dims) - 1, True, False)

    @property
    def spatial(self) -> tuple[int | None, ...]:
        return tuple(n for axis, n in enumerate(self.dims) if axis != self.channel_axis)

    @property
    def volumes(self) -> bool:
        return len(self.spatial) > 2

    def of_any_size(self) -> "ImageSpec":
        dims = tuple(n if axis == self.channel_axis else None for axis, n in enumerate(self.dims))
        return ImageSpec(dims, self.channel_axis, True, False)

    def fits(self, shape: Shape) -> bool:
        """Whether an array of `shape` is one image."""
        shape = squeezed(shape)
        if self.flat:
            return math.prod(shape) == self.dims[0]
        return self._takes(shape) or bool(self._channel_axes(shape))

    def is_stack(self, shape: Shape, hint: str | None = None) -> bool:
        """Whether an array of `shape` holds an image at each index of its first axis."""
        if self.fits(shape) or len(shape) < 2 or not self.fits(shape[1:]):
            return False
        short = squeezed(shape)[-1] <= MOST_CHANNELS
        if short and self.dims[-1] is None and self.channel_axis is None and hint != "no-channels":
            raise InputError(
                f"an array of {describe_shape(shape)} could be a stack or one colour image, and "
                "the model takes one channel; give --color gray or --channel, or --layout "
                "no-channels for a stack"
            )
        return True

    def layout(self, shape: Shape, hint: str | None = None) -> Layout:
        """The reading of one image of `shape`. `hint` is the user's `--layout`."""
        limits.IMAGE_ELEMENTS.check(math.prod(shape), f"an image of {describe_shape(shape)}")
        axes = squeezed(shape)
        if not axes or 0 in axes or not self.fits(shape):
            raise self.mismatch(shape)
        if self.columns and len(axes) == 1:
            return Layout(shape, -1, -1)
        if self.flat or (not self.known and self._takes(axes)):
            axis = _unguided(axes, hint)
            return Layout(shape, axis, axis, _flat_ambiguity(axes, hint))
        if self.channel_axis is None:
            return Layout(shape, None, None)
        options = [a for a in self._channel_axes(axes) if hint is None or a == LAYOUTS[hint]]
        if not options:
            raise InputError(f"{self.mismatch(shape)}, read as {hint}")
        if len(options) == 1:
            return Layout(shape, options[0], self.channel_axis)
        either = f"an array of {describe_shape(shape)} could have its channels first or last"
        if None in self.dims:
            raise InputError(f"{either}; {ASK}")
        own = 0 if self.channel_axis == 0 else -1
        note = Notice("ambiguous_layout", f"{either}, and is read as the model's; {ASK}")
        return Layout(shape, own, self.channel_axis, note)

    def mismatch(self, shape: Shape) -> InputError:
        wrong = (
            f"wrong shape: expected {describe_shape(self.dims)}, received {describe_shape(shape)}"
        )
        for end in (0, -1) if len(self.dims) > 2 else ():
            frame = self.dims[:-1] if end else self.dims[1:]
            if None not in self.dims and squeezed(shape)[-len(frame) :] == frame:
                return InputError(
                    f"{wrong}; the model takes {self.dims[end]} frames or channels of "
                    f"{describe_shape(frame)} at once, so save each sample in the expected shape"
                )
        return InputError(
            f"{wrong}; nothing is resized unasked: --resize brings it to the model's size, --tile "
            "tests a larger one whole, and --patches in parts"
        )

    def _takes(self, shape: Shape) -> bool:
        return len(shape) == len(self.dims) and all(
            d in (None, n) for d, n in zip(self.dims, shape)
        )

    def _channel_axes(self, shape: Shape) -> list[int]:
        """The ends of `shape` that can be the model's channel axis."""
        if self.channel_axis is None or len(shape) != len(self.dims):
            return []
        options = []
        for end in (0, -1):
            channels, *moved = grid_of(shape, end)
            moved.insert(self.channel_axis, channels)
            if self._takes(tuple(moved)):
                options.append(end)
        return options


def short_ends(dims: tuple[int | None, ...]) -> list[int]:
    """Of the first and the last axis, those short enough to be taken for channels."""
    return [end for end in (0, -1) if (dims[end] or math.inf) <= MOST_CHANNELS]


def _unguided(shape: Shape, hint: str | None) -> int | None:
    """The channel axis of an array for a model whose graph does not show one."""
    if len(shape) == 1:
        return None
    if hint is not None:
        return LAYOUTS[hint]
    short = short_ends(shape)
    if len(short) == 1:
        return short[0]
    if len(shape) == 2 and not short:
        return None
    raise InputError(f"nothing shows which axis of {describe_shape(shape)} holds channels; {ASK}")


def _flat_ambiguity(shape: Shape, hint: str | None) -> Notice | None:
    side = math.isqrt(shape[0])
    if len(shape) > 1 or hint or side * side != shape[0] or side < 8:
        return None
    return Notice(
        "flat_array",
        f"a flat array of {shape[0]} values is read as a 1-D signal; if it is an image, save it "
        f"as {side} x {side}, and if not, --layout no-channels ends this warning",
    )
