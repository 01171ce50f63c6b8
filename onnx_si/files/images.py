"""From arrays, files and stacks to single images, laid out, each with its mask and reference."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from onnx_si.base.errors import InputError, OnnxSiError
from onnx_si.base.layout import Layout
from onnx_si.files import formats
from onnx_si.files.companions import Masks, Matched, Place, References
from onnx_si.files.listing import Entry, ImageSource, Sources, entries
from onnx_si.files.stored import Stored
from onnx_si.files.unpacking import Scaling, Stack, Unpacker

UNSCALED = Scaling(1.0, 0.0, "float64")


@dataclass(frozen=True)
class Image:
    """`values` is finite float64, as (channels, *spatial), and on the model's scale.

    `share` is how much of all input ends with this image. `truth` is where it is really anomalous.
    """

    name: str
    values: np.ndarray
    layout: Layout
    scaling: Scaling = UNSCALED
    mask: Matched | None = None
    reference: Matched | None = None
    truth: Matched | None = None
    warnings: tuple[str, ...] = ()
    files: list[Path] = field(default_factory=list)
    share: float = 1.0


@dataclass(frozen=True)
class Unread:
    """The error in an image's place."""

    name: str
    error: OnnxSiError
    share: float = 1.0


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
        return self._image(
            "", Place(Entry(""), stored, stack, scaling, 0, 0, lambda: None), [], 1.0
        )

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
                yield Unread(entry.name, error, (done + 1) / length)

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
        files = entry.files
        for label, stored, stack in self._stacks(entry):
            scaling = self.unpack.scaling(stored, self.fitted)
            for index in range(len(stack.values)):
                name = f"{label}[{index}]" if stack.several else label
                place = Place(entry, stored, stack, scaling, index, position, total)
                position, done = position + 1, share((index + 1) / len(stack.values))
                try:
                    yield self._image(name, place, files, done)
                except OnnxSiError as error:
                    yield Unread(name, error, done)

    def _image(self, name: str, place: Place, files: list[Path], share: float) -> Image:
        stack, layout = place.stack, place.stack.layout
        values = formats.real_array(place.scaling(stack.values[place.index]), "the image")
        companions = self.masks, self.references, self.truths
        mask, reference, truth = matched = [c(place) if c else None for c in companions]
        notes = (
            *place.stored.warnings,
            *stack.warnings,
            *(note for companion in matched if companion for note in companion.warnings),
            *([layout.doubt] if layout.doubt else []),
        )
        standard = layout.standard(values)
        return Image(
            name, standard, layout, place.scaling, mask, reference, truth, notes, files, share
        )
