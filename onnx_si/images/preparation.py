"""From an image as it is stored to the image that the model gets, step by step.

The steps keep to the array API, so that an export can trace them.
"""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from onnx_si.base.arrays import AnyArray, namespace, taken
from onnx_si.base.frame import Frame
from onnx_si.base.layout import MOST_CHANNELS, ImageSpec, Layout, Shape
from onnx_si.base.messages import InputError, OptionError, counted, describe_shape
from onnx_si.formats.reading import choice_needed
from onnx_si.formats.stored import Stored
from onnx_si.images import geometry, patches
from onnx_si.images.resizing import Resize, rounded_like
from onnx_si.images.unpacking import Scaling, Stack, Unpacker
from onnx_si.records.options import Options, refuse

# ITU-R BT.601's weights of red, green and blue, in the fixed point that Pillow uses.
LUMA = np.array([19595, 38470, 7471]) / 2**16


@dataclass(frozen=True)
class Draft:
    """An image on its way, as (channels, *spatial). `orientation` is where its axes point."""

    values: AnyArray
    frame: Frame
    scaling: Scaling
    orientation: str | None


@dataclass(frozen=True)
class Preparation:
    """For a model that takes `spec`. `orientation` is that of the normal images, if it is known.

    `column_order` names the columns that --mean and --std are for, if their file does. With
    `patches_apart`, only patches that do not overlap are cut.
    """

    spec: ImageSpec
    options: Options
    orientation: str | None = None
    column_order: tuple[str, ...] | None = None
    patches_apart: bool = False

    def __post_init__(self) -> None:
        options = self.options
        count = self.channels
        size = self.resize.size if self.resize else None
        cut = options.tile or options.patches
        any_size = None in self.spec.spatial
        conflicts = {
            "--tile tests whole, and --patches in parts; keep one": options.tile
            and options.patches,
            "--resize to the model's size leaves nothing to cut; give a :SIZE": cut and size == (),
            f"--color {options.color} is for a model of three channels, not {count}": (
                options.color in ("rgb", "bgr") and count not in (3, None)
            ),
            "the model takes any size; give --resize one, as in bilinear:256": any_size
            and size == (),
            "the model takes any size, so --patches has none to cut": any_size and options.patches,
        }
        refuse(conflicts)
        for name, given in ("mean", options.mean), ("std", options.std):
            counts = 1, count, self.spec.dims[-1] if count == 1 else count
            if given and None not in counts and not self.spec.flat and len(given) not in counts:
                raise OptionError(
                    f"--{name} has {len(given)} values, and the model takes "
                    f"{counted(count or 1, 'channel')}"
                )

    @cached_property
    def resize(self) -> Resize | None:
        return None if self.options.resize is None else Resize.parse(self.options.resize)

    @property
    def channels(self) -> int | None:
        """How many channels the model takes, if it fixes that."""
        if self.spec.columns:
            return None
        return 1 if self.spec.channel_axis is None else self.spec.dims[self.spec.channel_axis]

    @property
    def any_size(self) -> bool:
        return bool(self.options.resize or self.options.tile or self.options.patches)

    def lengths(self, axes: int) -> tuple[int | None, ...]:
        """The spatial lengths that the model takes. A flat vector is a signal or a square."""
        if not self.spec.flat:
            return self.spec.spatial
        side = round((size := self.spec.dims[0] or 1) ** (1 / axes))
        if side**axes != size:
            raise InputError(
                f"the model takes a flat vector of {size:,} values, which is no square picture"
            )
        return (side,) * axes

    def tile(self, grid: Shape) -> Shape:
        """What the model takes at a time, of an image of `grid`."""
        lengths = self.lengths(len(grid) - 1) if self.options.tile else grid[1:]
        return grid[0], *(own or whole for own, whole in zip(lengths, grid[1:]))

    def unpackers(self, stored: Stored) -> Iterator[Unpacker]:
        """The ways to read `stored`, the likeliest first: colour to mix down, as it is, grey, and
        with its axes in another order."""
        spec = self.spec
        options = self.options
        axes = len(spec.spatial)
        if spec.flat:
            axes = 2 if stored.picture or stored.slices_last else 1
        spatial = (None,) * axes if self.any_size else spec.spatial
        grey = ImageSpec(spatial, None, True, False)
        colour = ImageSpec((3, *spatial), 0, True, False)
        specs = [grey if spec.flat else spec.of_any_size()] if self.any_size else [spec]
        if options.color == "gray" and self.channels == 1 and axes == len(spatial):
            specs.insert(0, colour)
        # A few planes of an array are channels, and no stack of grey images.
        is_array = not stored.picture and stored.values.ndim > axes
        planes = is_array and 1 < len(stored.values) <= MOST_CHANNELS
        if self.channels == 3 and axes > 1 and not planes:
            specs.append(grey)
        if self.orientation and stored.geometry and self.channels == 1 and not spec.flat:
            specs += [ImageSpec(x, None, True, False) for x in itertools.permutations(spatial)]
        hint = options.layout
        if hint is None and stored.table and spec.channel_axis is not None:
            hint = "channels-last" if spec.dims[0] == spec.dims[-1] or self.any_size else None
        return (Unpacker(each, hint, options.channel) for each in specs)

    def chosen(self, name: str, found: list[Stored]) -> list[Stored]:
        """Of a file's several arrays, the one that fits the model. Pictures all count."""
        if len(found) == 1 or found[0].picture:
            return found
        fitting = [s for s in found if any(unpack.fits(s) for unpack in self.unpackers(s))]
        if len(fitting) != 1:
            raise choice_needed(name, found)
        return fitting

    def unpack(self, stored: Stored, name: str) -> Stack:
        errors = {}
        for unpack in self.unpackers(stored):
            try:
                return unpack(stored, name)
            except InputError as error:
                errors[unpack.spec] = error
        if (grey := stored.as_grey_picture()) is not None:
            with contextlib.suppress(InputError):
                return self.unpack(grey, name)
        raise errors.get(self.spec) or next(iter(errors.values()))

    def scaling(self, stored: Stored, like: Scaling | None) -> Scaling:
        """How `stored` is scaled. Integers of the type of `like` are scaled as that is."""
        kind = stored.values.dtype
        same = like is not None and kind.kind in "iu" and like.kind == kind.name
        usual = like.scale if like and same else 1 / stored.full_scale
        return Scaling(self.options.scale or usual, self.options.offset or 0.0, kind.name)

    def __call__(self, draft: Draft) -> Draft:
        for step, _ in STEPS:
            draft = step(self, draft)
        return draft

    def marks(self, marks: np.ndarray, image: Draft, made: Frame) -> np.ndarray:
        """The model's pixels that draw on any of an image's `marks`."""
        if made.plain:
            return marks
        draft = replace(image, values=np.array([marks[list(c)].any(axis=0) for c in made.channels]))
        for step in (step for step, moves in STEPS if moves):
            draft = step(self, draft)
        return np.abs(draft.values) > 1e-6

    def layout(self, frame: Frame) -> Layout:
        """The layout of a prepared image: the array's own, if that has the same shape."""
        own = frame.layout
        (count, *lengths) = frame.grid
        spec = self.spec
        any_order = count == 1 or spec.flat or spec.columns or not spec.known
        if own.grid == frame.grid and (any_order or own.model_channel_axis == spec.channel_axis):
            return own
        if count == 1:
            return Layout(tuple(lengths), None, None)
        last = own.channel_axis == -1
        return Layout((*lengths, count) if last else frame.grid, -last, self.spec.channel_axis)

    def patches(self, frame: Frame, jumps: Sequence[int] = ()) -> list[patches.Cut]:
        """Each sample's index in a prepared image, and its frame. None spans a row's `jumps`."""
        lengths = frame.grid[1:]
        stride = self.options.patches
        if not (stride or self.options.tile):
            return [((), frame)]
        sides = [own or whole for own, whole in zip(self.lengths(len(lengths)), lengths)]
        if any(length < side for length, side in zip(lengths, sides)):
            raise InputError(
                f"an image of {describe_shape(lengths)} is smaller than the model's "
                f"{describe_shape(tuple(sides))}; enlarge it with --resize, or leave out a table's "
                "other columns with --ignore"
            )
        if not stride:
            return [((), frame)]
        places = patches.corners(lengths, sides, stride, jumps)
        if not places:
            raise InputError(
                f"its times jump so often that no {sides[0]} rows follow on from each other; if "
                "they do, name that column with --ignore and not with --id"
            )
        if self.patches_apart:
            places = patches.apart(places, lengths, sides)
        return [patches.cut_at(frame, place, sides) for place in places]


def turn(given: Preparation, draft: Draft) -> Draft:
    """A scan's axes point as those of the normal images do."""
    if given.orientation is None:
        return draft
    if draft.orientation not in (None, given.orientation):
        order, flips = geometry.turning(str(draft.orientation), given.orientation)
        values = draft.values.transpose(0, *np.add(order, 1))
        values = np.flip(values, tuple(1 + np.flatnonzero(flips)))
        draft = replace(draft, values=values, frame=draft.frame.turned(order, flips))
    own = draft.values.shape[1:]
    if not (given.any_size or given.spec.flat) and any(
        n not in (None, length) for n, length in zip([n for n in given.spec.spatial if n != 1], own)
    ):
        raise InputError(
            f"in the orientation of the normal images, {given.orientation}, it is "
            f"{describe_shape(own)}, and the model takes {describe_shape(given.spec.spatial)}"
        )
    return draft


def colour(given: Preparation, draft: Draft) -> Draft:
    values = draft.values
    xp = namespace(values)
    channels = draft.frame.channels
    if given.options.color == "gray" and len(channels) == 3:
        grey = xp.asarray(LUMA[None]) @ xp.reshape(xp.astype(values, xp.float64), (3, -1))
        values = xp.reshape(rounded_like(grey, values), (1, *values.shape[1:]))
        channels = ((0, 1, 2),)
    picked = np.arange(len(channels))
    if given.options.color == "bgr" and len(channels) == 3:
        picked = picked[::-1]
    elif len(channels) == 1 and given.channels == 3:
        picked = picked.repeat(3)
    frame = replace(draft.frame, channels=tuple(channels[k] for k in picked))
    values = values if frame.channels == channels else taken(values, picked, 0)
    return replace(draft, values=values, frame=frame)


def resize(given: Preparation, draft: Draft) -> Draft:
    """To a shorter side, it rounds and crops the centre as torchvision's Resize and CenterCrop
    do."""
    if given.resize is None:
        return draft
    own = draft.values.shape[1:]
    size = given.resize.size
    wanted = given.lengths(len(own))
    lengths = [n or 1 for n in size or wanted]
    if len(size) == 1:
        lengths = [int(size[0] * n / min(own)) for n in own]
    if len(lengths) != len(own):
        shape = describe_shape(own)
        raise InputError(f"--resize {given.options.resize} does not suit an image of {shape}")
    values = given.resize(draft.values, lengths)
    frame = draft.frame.resized(lengths)
    if given.options.tile or given.options.patches:
        return replace(draft, values=values, frame=frame)
    sides = [n or (size[0] if len(size) == 1 else whole) for n, whole in zip(wanted, lengths)]
    if any(length < side for length, side in zip(lengths, sides)):
        raise InputError(
            f"--resize {given.options.resize} makes it {describe_shape(tuple(lengths))}, and the "
            f"model takes {describe_shape(tuple(sides))}"
        )
    starts = [round((length - side) / 2) for length, side in zip(lengths, sides)]
    values = values[:, *(slice(start, start + side) for start, side in zip(starts, sides))]
    return replace(draft, values=values, frame=frame.cropped(starts, sides))


def scale(given: Preparation, draft: Draft) -> Draft:
    return replace(draft, values=draft.scaling(draft.values))


def standardise(given: Preparation, draft: Draft) -> Draft:
    mean = given.options.mean
    std = given.options.std
    if not (mean or std):
        return draft
    level, spread = (along_channels(each, draft.values.shape) for each in (mean or [0], std or [1]))
    with np.errstate(all="ignore"):
        return replace(draft, values=(draft.values - level) / spread)


def along_channels(values: Sequence[float], grid: Shape) -> np.ndarray:
    """The values of --mean or --std, for an image's channels, or else for its columns."""
    if len(values) in (1, grid[0]):
        return np.reshape(values, (-1, *[1] * (len(grid) - 1)))
    if grid[0] == 1 and len(values) == grid[-1]:
        return np.reshape(values, (*[1] * (len(grid) - 1), -1))
    columns = f" and {counted(grid[-1], 'column')}" if grid[0] == 1 else ""
    raise InputError(
        f"--mean and --std do not suit an image of {counted(grid[0], 'channel')}{columns}: one has "
        f"{len(values)} values"
    )


# In order, each with whether it moves pixels, so that a mask must take it too.
STEPS = [(turn, True), (colour, False), (resize, True), (scale, False), (standardise, False)]
