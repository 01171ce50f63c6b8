"""From arrays, files and stacks to single images, prepared, each with its mask and reference."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from onnx_si.base.errors import InputError, OnnxSiError
from onnx_si.base.frame import Frame
from onnx_si.base.layout import Layout
from onnx_si.base.notices import Notice
from onnx_si.base.words import slices
from onnx_si.files import dicom, formats, geometry
from onnx_si.files.columns import Columns
from onnx_si.files.companions import Masks, Matched, Opened, Pairing, References
from onnx_si.files.listing import Entry, ImageSource, Sources, entries
from onnx_si.files.preparation import Draft, Preparation
from onnx_si.files.stored import Stored
from onnx_si.files.unpacking import Scaling, Stack

UNSCALED = Scaling(1.0, 0.0, "float64")


@dataclass(frozen=True)
class Origin:
    """Where an image comes from. `share` is how much of all input ends with it.

    `source` is the same for the images of one file or DICOM series, and `sliced` says that those
    are the slices or frames of one subject. `folder` is below the one that was given. A table's row
    has an `id`. A patch has the name of the `whole`, and its `place` in that. `index` is the
    image's place in its file's stack.
    """

    name: str
    file: Path | None = None
    source: str = ""
    sliced: bool = False
    share: float = 1.0
    folder: Path = Path()
    id: str | None = None
    whole: str | None = None
    place: list[list[int]] | None = None
    index: int = 0


@dataclass(frozen=True)
class Image:
    """`values` is finite float64, as (channels, *spatial) of `layout`, and as the model gets it.

    `truth` is where it is really anomalous.
    """

    origin: Origin
    values: np.ndarray
    layout: Layout
    frame: Frame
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
Span = tuple[float, float]  # Of all input, as shares.
Pairings = list[Callable[[Opened], Pairing] | None]


@dataclass(frozen=True)
class Reader:
    """`fitted` is how a profile's images were scaled."""

    preparation: Preparation
    columns: Columns
    fitted: Scaling | None = None
    masks: Masks | None = None
    references: References | None = None
    truths: Masks | None = None

    def with_companions(
        self,
        mask: ImageSource | None,
        reference: ImageSource | None = None,
        truth: ImageSource | None = None,
    ) -> "Reader":
        """This reader, with any that are given in place of its own."""
        given = self.preparation
        return dataclasses.replace(
            self,
            masks=self.masks if mask is None else Masks(mask, "mask", given),
            references=self.references
            if reference is None
            else References(reference, "reference", given),
            truths=self.truths if truth is None else Masks(truth, "true mask", given),
        )

    def alone(self) -> "Reader":
        return dataclasses.replace(self, masks=None, references=None, truths=None)

    def like(self, first: Entry) -> "Reader":
        """A reader that brings every file to the order of columns and the orientation of
        `first`."""
        try:
            _, stored, stack = next(self._stacks(first))
        except OnnxSiError:
            return self  # Reading it again gives the error.
        pointing = geometry.orientation(stored, len(stack.layout.grid) - 1, 0)
        preparation = dataclasses.replace(self.preparation, orientation=pointing)
        columns = dataclasses.replace(self.columns, expected=stored.columns)
        return dataclasses.replace(self, preparation=preparation, columns=columns)

    def listing(self, sources: Sources) -> list[Entry] | Iterator[Entry]:
        return entries(sources, self.preparation.spec.volumes)

    def one(self, source: ImageSource) -> Image:
        entry = Entry.of(source)
        if entry.array is None and self.preparation.spec.volumes:
            entry = found[0] if len(found := list(self.listing(entry.name))) == 1 else entry
        images = self._images(entry, self._pairings([entry]), 0, lambda: 1, (0.0, 1.0))
        first, _ = next(images)
        if next(images, None) is not None:
            raise InputError(f"{first.name} is the first of a stack, where one image is expected")
        if isinstance(first, Unread):
            raise first.error
        return first

    def blank(self, layout: Layout) -> Image:
        """A prepared image of zeros, with the mask and the reference that the first would have."""
        stored, frame = Stored(np.zeros(layout.shape)), Frame.of(layout)
        opened = Opened(
            Entry(""), stored, Stack(stored.values[None], False, layout), 0, lambda: None
        )
        draft = Draft(np.zeros(layout.grid), frame, self.fitted or UNSCALED, None)
        mask, reference, _ = (pair and pair(opened)(0, draft, frame) for pair in self._pairings([]))
        return Image(
            Origin(""), draft.values, layout, frame, draft.scaling, mask or None, reference or None
        )

    def many(self, sources: Sources) -> Iterator[Read]:
        """Every image, in order."""
        found, position = self.listing(sources), 0
        if any(each and each.stored is None for each in (self.masks, self.references, self.truths)):
            found = list(found)  # Matching by name takes all the names.
        listed = found if isinstance(found, list) else []
        pairings, length = self._pairings(listed), len(listed) or math.inf
        total = functools.cache(lambda: sum(map(self.count, listed)) or None)
        for done, entry in enumerate(found):
            try:
                span = done / length, (done + 1) / length
                for image, position in self._images(entry, pairings, position, total, span):  # noqa: B007, B020
                    yield image
            except OnnxSiError as error:
                position += 1
                origin = Origin(
                    entry.name, entry.file, entry.name, False, (done + 1) / length, entry.folder
                )
                yield Unread(origin, error)

    def count(self, entry: Entry) -> int:
        """Its images, before any is cut into patches."""
        try:
            return sum(len(stack.values) for _, _, stack in self._stacks(entry))
        except OnnxSiError:
            return 1

    def _pairings(self, listed: Iterable[Entry]) -> Pairings:
        return [
            each.among(listed) if each else None
            for each in (self.masks, self.references, self.truths)
        ]

    def _stacks(self, entry: Entry) -> Iterator[tuple[str, Stored, Stack]]:
        for stored in self.preparation.chosen(entry.name, entry.read(self.columns)):
            stored = dicom.in_order(stored) if self.preparation.spec.volumes else stored
            label = entry.name.removesuffix(stored.label) + stored.label
            yield label, stored, self.preparation.unpack(stored, label)

    def _images(
        self,
        entry: Entry,
        pairings: Pairings,
        position: int,
        total: Callable[[], int | None],
        span: Span,
    ) -> Iterator[tuple[Read, int]]:
        """Each image or patch, and the position in the run of the next image."""
        for label, stored, stack in self._stacks(entry):
            opened = Opened(entry, stored, stack, position, total)
            paired = [pair(opened) if pair else None for pair in pairings]
            for index, origin in enumerate(_origins(label, opened)):
                own, position = _part(span, index, len(stack.values)), position + 1
                try:
                    for image in _patches(
                        self._prepared(origin, opened, index, paired), self.preparation, own
                    ):
                        yield image, position
                except OnnxSiError as error:
                    yield Unread(dataclasses.replace(origin, share=own[1]), error), position

    def _prepared(
        self, origin: Origin, opened: Opened, index: int, paired: list[Pairing | None]
    ) -> Image:
        stored, stack, preparation = opened.stored, opened.stack, self.preparation
        layout, given = stack.layout, stack.values[index]
        if given.dtype.kind == "f":
            formats.require_finite(given, "the image")
        scaling = preparation.scaling(stored, self.fitted)
        pointing = geometry.orientation(stored, len(layout.grid) - 1, index)
        made = preparation(
            draft := Draft(layout.standard(given), Frame.of(layout), scaling, pointing)
        )
        formats.require_finite(made.values, "the image")
        mask, reference, truth = matched = [
            pair(index, draft, made.frame) if pair else None for pair in paired
        ]
        notes = [*stored.warnings, *stack.warnings, *(n for m in matched if m for n in m.warnings)]
        notes += [layout.ambiguity] if layout.ambiguity else []
        values, layout = np.ascontiguousarray(made.values), preparation.layout(made.frame)
        return Image(
            origin, values, layout, made.frame, scaling, mask, reference, truth, tuple(notes)
        )


def _part(span: Span, index: int, count: int) -> Span:
    step = (span[1] - span[0]) / count
    return span[0] + index * step, span[0] + (index + 1) * step


def _origins(label: str, opened: Opened) -> Iterator[Origin]:
    entry, stored, stack = opened.entry, opened.stored, opened.stack
    sliced = stored.series is not None or (stack.several and (stored.picture or stored.slices_last))
    ids = stored.ids if stored.ids and len(stored.ids) == len(stack.values) else None
    for index in range(len(stack.values)):
        row_id = ids[index] if ids else None
        yield Origin(
            name=f"{label}[{row_id or index}]" if stack.several or row_id else label,
            file=entry.file,
            source=stored.series or entry.name,
            sliced=sliced,
            folder=entry.folder,
            id=row_id,
            index=index,
        )


def _patches(image: Image, preparation: Preparation, span: Span) -> Iterator[Image]:
    """Without `--patches`, the image itself."""
    parts, name, given = preparation.patches(image.frame), image.name, image.frame.layout.shape
    for done, (at, frame) in enumerate(parts):
        origin = dataclasses.replace(image.origin, share=_part(span, done, len(parts))[1])
        if not (place := frame.place):
            yield dataclasses.replace(image, origin=origin)
            continue
        shown = slices([ends for ends, length in zip(place, given) if length > 1])
        origin = dataclasses.replace(origin, name=name + shown, whole=name, place=place)
        mask, reference, truth = (
            m and dataclasses.replace(m, values=m.values[at], own=True)
            for m in (image.mask, image.reference, image.truth)
        )
        values, layout = np.ascontiguousarray(image.values[at]), preparation.layout(frame)
        yield Image(
            origin, values, layout, frame, image.scaling, mask, reference, truth, image.warnings
        )
