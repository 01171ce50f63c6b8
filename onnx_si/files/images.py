"""From arrays, files and stacks to single images, laid out, each with its mask and reference."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from onnx_si.base.errors import InputError, OnnxSiError
from onnx_si.base.layout import Layout
from onnx_si.base.notices import Notice
from onnx_si.files import formats
from onnx_si.files.companions import Masks, Matched, Place, References
from onnx_si.files.listing import Entry, ImageSource, Sources, entries
from onnx_si.files.stored import Stored
from onnx_si.files.unpacking import Scaling, Stack, Unpacker

UNSCALED = Scaling(1.0, 0.0, "float64")


@dataclass(frozen=True)
class Origin:
    """Where an image comes from. `share` is how much of all input ends with it.

    `source` is the same for the images of one file or DICOM series. `sliced` says that those are
    known to be the slices or frames of one subject.
    """

    name: str
    file: Path | None = None
    source: str = ""
    sliced: bool = False
    share: float = 1.0


@dataclass(frozen=True)
class Image:
    """`values` is finite float64, as (channels, *spatial), and on the model's scale.

    `truth` is where it is really anomalous.
    """

    origin: Origin
    values: np.ndarray
    layout: Layout
    scaling: Scaling = UNSCALED
    mask: Matched | None = None
    reference: Matched | None = None
    truth: Matched | None = None
    warnings: tuple[Notice, ...] = ()

    @property
    def name(self) -> str:
        return self.origin.name

    @functools.cached_property
    def eligible(self) -> np.ndarray:
        """The pixels that may be in a region."""
        return self.mask.values if self.mask else np.ones(self.values.shape, bool)


@dataclass(frozen=True)
class Unread:
    """The error in an image's place."""

    origin: Origin
    error: OnnxSiError

    @property
    def name(self) -> str:
        return self.origin.name


Read = Image | Unread


@dataclass(frozen=True)
class Reader:
    """`fitted` is how a profile's images were scaled."""

    unpack: Unpacker
    fitted: Scaling | None = None
    masks: Masks | None = None
    references: References | None = None
    truths: Masks | None = None

    def with_companions(self, mask: ImageSource | None, reference: ImageSource | None) -> "Reader":
        """This reader, with any that are given in place of its own."""
        return dataclasses.replace(
            self,
            masks=self.masks if mask is None else Masks(mask, "mask"),
            references=self.references if reference is None else References(reference, self.unpack),
        )

    def alone(self) -> "Reader":
        return dataclasses.replace(self, masks=None, references=None, truths=None)

    def listing(self, sources: Sources) -> list[Entry] | Iterator[Entry]:
        return entries(sources, self.unpack.spec.volumes)

    def one(self, source: ImageSource) -> Image:
        entry = Entry.of(source)
        if entry.array is None and self.unpack.spec.volumes:
            entry = found[0] if len(found := list(self.listing(entry.name))) == 1 else entry
        images = self._images(entry, 0, lambda: 1, lambda share: share)
        first = next(images)
        if next(images, None) is not None:
            raise InputError(f"{first.name} is the first of a stack, where one image is expected")
        if isinstance(first, Unread):
            raise first.error
        return first

    def blank(self, layout: Layout) -> Image:
        """An image of zeros, with the mask and the reference that the first image would have."""
        stored = Stored(np.zeros(layout.shape))
        stack, scaling = Stack(stored.values[None], False, layout), self.fitted or UNSCALED
        return self._image(Origin(""), Place(Entry(""), stored, stack, scaling, 0, 0, lambda: None))

    def many(self, sources: Sources) -> Iterator[Read]:
        """Every image, in order."""
        found, position = self.listing(sources), 0
        length = len(found) if isinstance(found, list) else math.inf
        total = functools.cache(lambda: sum(map(self._count, found)) if length < math.inf else None)
        for done, entry in enumerate(found):
            try:
                for image in self._images(entry, position, total, lambda s: (done + s) / length):  # noqa: B023
                    position += 1
                    yield image
            except OnnxSiError as error:
                position += 1
                yield Unread(
                    Origin(entry.name, entry.file, entry.name, share=(done + 1) / length), error
                )

    def _stacks(self, entry: Entry) -> Iterator[tuple[str, Stored, Stack]]:
        for stored in self.unpack.chosen(entry.name, entry.read()):
            label = entry.name.removesuffix(stored.label) + stored.label
            yield label, stored, self.unpack(stored, label)

    def _count(self, entry: Entry) -> int:
        try:
            return sum(len(stack.values) for _, _, stack in self._stacks(entry))
        except OnnxSiError:
            return 1

    def _images(
        self,
        entry: Entry,
        position: int,
        total: Callable[[], int | None],
        share: Callable[[float], float],
    ) -> Iterator[Read]:
        for label, stored, stack in self._stacks(entry):
            scaling = self.unpack.scaling(stored, self.fitted)
            for index in range(len(stack.values)):
                name = f"{label}[{index}]" if stack.several else label
                place = Place(entry, stored, stack, scaling, index, position, total)
                position, done = position + 1, share((index + 1) / len(stack.values))
                sliced = stored.series is not None or (
                    stack.several and (stored.picture or stored.slices_last)
                )
                origin = Origin(name, entry.file, stored.series or entry.name, sliced, done)
                try:
                    yield self._image(origin, place)
                except OnnxSiError as error:
                    yield Unread(origin, error)

    def _image(self, origin: Origin, place: Place) -> Image:
        stack, layout = place.stack, place.stack.layout
        values = formats.real_array(place.scaling(stack.values[place.index]), "the image")
        companions = self.masks, self.references, self.truths
        mask, reference, truth = matched = [c(place) if c else None for c in companions]
        notes = (
            *place.stored.warnings,
            *stack.warnings,
            *(note for companion in matched if companion for note in companion.warnings),
            *([layout.ambiguity] if layout.ambiguity else []),
        )
        standard = layout.standard(values)
        return Image(origin, standard, layout, place.scaling, mask, reference, truth, notes)
