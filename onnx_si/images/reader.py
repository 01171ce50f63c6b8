"""From arrays, files and stacks to single images, prepared, each with its mask and reference."""

import functools
import math
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from onnx_si.base.frame import Frame, Names
from onnx_si.base.layout import Layout
from onnx_si.base.messages import InputError, OnnxSiError, listed, slices, spelling
from onnx_si.formats import dicom
from onnx_si.formats.reading import require_finite
from onnx_si.formats.sheets import Columns
from onnx_si.formats.stored import Stored
from onnx_si.images import geometry
from onnx_si.images.companions import (
    Companion,
    InputValues,
    Masks,
    Opened,
    Pairing,
    References,
)
from onnx_si.images.image import UNSCALED, Gap, Image, Origin, Read, Unread
from onnx_si.images.listing import Entry, ImageSource, Listing, Sources, entries
from onnx_si.images.preparation import Draft, Preparation
from onnx_si.images.times import time_jumps
from onnx_si.images.unpacking import Scaling, Stack

Span = tuple[float, float]  # Of all input, as shares.
Pairings = list[Callable[[Opened], Pairing] | None]


@dataclass(frozen=True)
class Reader:
    """Reads and prepares images. `fitted` and `sample_rate` are those of the normal images."""

    preparation: Preparation
    columns: Columns
    fitted: Scaling | None = None
    sample_rate: int | None = None
    masks: Masks | None = None
    references: References | None = None
    truths: Masks | None = None
    conditions: tuple[InputValues, ...] = ()

    @property
    def companions(self) -> list[Companion | None]:
        return [self.masks, self.references, self.truths, *self.conditions]

    def with_companions(
        self,
        mask: ImageSource | None,
        reference: ImageSource | None = None,
        truth: ImageSource | None = None,
    ) -> "Reader":
        """This reader, with any that are given in place of its own."""
        given = self.preparation
        references = (
            self.references if reference is None else References(reference, "reference", given)
        )
        masks = self.masks if mask is None else Masks(mask, "mask", given)
        truths = self.truths if truth is None else Masks(truth, "true mask", given)
        return replace(self, masks=masks, references=references, truths=truths)

    def alone(self) -> "Reader":
        """This reader, without masks or other companions."""
        return replace(self, masks=None, references=None, truths=None, conditions=())

    def like(self, first: Entry) -> "Reader":
        """A reader that holds every file to the columns, orientation and sample rate of `first`."""
        try:
            _, stored, stack = next(self._stacks(first))
        except OnnxSiError:
            return self  # Reading it again gives the error.
        pointing = geometry.orientation(stored, len(stack.layout.grid) - 1, 0)
        preparation = replace(self.preparation, orientation=pointing)
        columns = replace(self.columns, expected=stored.columns)
        return replace(
            self, preparation=preparation, columns=columns, sample_rate=stored.sample_rate
        )

    def listing(self, sources: Sources) -> Listing:
        """A file that is a mask is not taken for an image too."""
        found = entries(sources, self.preparation.spec.volumes)
        files = (file for masks in (self.masks, self.truths) if masks for file in masks.entries)
        taken = {os.path.realpath(file.name) for file in files if file.array is None}
        if not (taken and isinstance(found, list)):
            return found
        images = [entry for entry in found if os.path.realpath(entry.name) not in taken]
        return images or found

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
        stored = Stored(np.zeros(layout.shape))
        frame = Frame.of(layout)
        opened = Opened(
            Entry(""), stored, Stack(stored.values[None], False, layout), 0, lambda: None
        )
        draft = Draft(np.zeros(layout.grid), frame, self.fitted or UNSCALED, None)
        mask, reference, *_ = (
            pair and pair(opened)(0, draft, frame) for pair in self._pairings([])
        )
        image = Image(Origin(""), draft.values, layout, frame, draft.scaling, mask, reference)
        return replace(image, context=self._context(layout.grid[0]))

    def _context(self, channels: int) -> tuple[int, ...]:
        reconstructed = self.preparation.options.reconstructs or range(channels)
        return tuple(channel for channel in range(channels) if channel not in reconstructed)

    def many(self, sources: Sources) -> Iterator[Read]:
        """Every image, in order."""
        found = self.listing(sources)
        position = 0
        if any(each and each.stored is None for each in self.companions):
            found = list(found)  # Matching by name takes all the names.
        known = found if isinstance(found, list) else []
        pairings = self._pairings(known)
        length = len(known) or math.inf
        total = functools.cache(lambda: sum(map(self.count, known)) or None)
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

    def _pairings(self, known: Iterable[Entry]) -> Pairings:
        return [each.among(known) if each else None for each in self.companions]

    def _stacks(self, entry: Entry) -> Iterator[tuple[str, Stored, Stack]]:
        for stored in self.preparation.chosen(entry.name, entry.read(self.columns)):
            if self.sample_rate and stored.sample_rate not in (None, self.sample_rate):
                raise InputError(
                    f"its sample rate is {stored.sample_rate:,} Hz, and that of the normal "
                    f"recordings {self.sample_rate:,} Hz; resample it to theirs"
                )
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
                own = _part(span, index, len(stack.values))
                position = position + 1
                try:
                    for image in _patches(
                        self._prepared(origin, opened, index, paired), self.preparation, own
                    ):
                        yield image, position
                except OnnxSiError as error:
                    yield Unread(replace(origin, share=own[1]), error), position

    def _prepared(
        self, origin: Origin, opened: Opened, index: int, paired: list[Pairing | None]
    ) -> Image:
        stored = opened.stored
        stack = opened.stack
        preparation = self.preparation
        layout = stack.layout
        given = stack.values[index]
        names = self._names(stored, stack)
        # A gap in a recording costs only the patches that hold it.
        is_cut = bool(preparation.options.patches) and not preparation.resize
        if given.dtype.kind == "f" and not is_cut:
            _require_whole(given, names)
        scaling = preparation.scaling(stored, self.fitted)
        pointing = geometry.orientation(stored, len(layout.grid) - 1, index)
        made = preparation(
            draft := Draft(layout.standard(given), Frame.of(layout), scaling, pointing)
        )
        if not is_cut:
            require_finite(made.values, "the image")
        mask, reference, truth, *inputs = matched = [
            pair(index, draft, made.frame) if pair else None for pair in paired
        ]
        notes = [*stored.warnings, *stack.warnings, *(n for m in matched if m for n in m.warnings)]
        notes += [layout.ambiguity] if layout.ambiguity else []
        values = np.ascontiguousarray(made.values)
        layout = preparation.layout(made.frame)
        stored_shape = stack.layout.shape
        if preparation.options.channel is not None:
            stored_shape = stored.values.shape[stack.several :]
        pitch = geometry.spacing(stored, len(made.frame.axes))
        return Image(
            origin,
            values,
            layout,
            made.frame,
            scaling,
            mask,
            reference,
            truth,
            tuple(notes),
            inputs={kind.input: own.values for kind, own in zip(self.conditions, inputs) if own},
            context=self._context(len(values)),
            names=names,
            stored_shape=stored_shape,
            is_picture=stored.picture or stored.slices_last,
            spacing=pitch and [pitch[axis.source] * abs(axis.step) for axis in made.frame.axes],
        )

    def _names(self, stored: Stored, stack: Stack) -> Names | None:
        if not stored.table:
            return None
        stated = self.preparation.column_order
        if stated and stored.columns:
            ours, theirs = (list(map(spelling, each)) for each in (stored.columns, stated))
            if ours != theirs and set(ours) & set(theirs):
                raise InputError(
                    f"its columns are {listed(stored.columns)}, and those of --mean or --std "
                    f"{listed(stated)}; give them in one order"
                )
        return Names(
            stored.columns, None if stack.several or len(stored.values) == 1 else stored.ids
        )


def _require_whole(values: np.ndarray, names: Names | None) -> None:
    """Refuse a stored image that has a value missing or not finite."""
    if names is None or not np.isnan(values).any():
        return require_finite(values, "the image")
    raise Gap(f"it has a gap: no value {_where(np.argwhere(np.isnan(values))[0].tolist(), names)}")


def _where(index: list[int], names: Names | None) -> str:
    """A place in an array as it is stored, in words."""
    words = f"at {index}"
    if names and names.columns:
        words += f", in the column {names.columns[index[-1]]!r}"
    if names and names.rows:
        words += f", in the row {names.rows[index[0]]!r}"
    return words


def _part(span: Span, index: int, count: int) -> Span:
    step = (span[1] - span[0]) / count
    return span[0] + index * step, span[0] + (index + 1) * step


def _origins(label: str, opened: Opened) -> Iterator[Origin]:
    entry = opened.entry
    stored = opened.stored
    stack = opened.stack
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


def _patches(image: Image, preparation: Preparation, span: Span) -> Iterator[Read]:
    """Without `--patches`, the image itself."""
    rows = image.names.rows if image.names else None
    is_cut = preparation.options.patches and not preparation.resize
    jumps, of_times = time_jumps(rows) if rows and is_cut else ([], [])
    parts = preparation.patches(image.frame, jumps)
    if of_times:
        image = replace(image, warnings=(*image.warnings, *of_times))
    for done, (at, frame) in enumerate(parts):
        origin = replace(image.origin, share=_part(span, done, len(parts))[1])
        if frame.place:
            yield _patch(image, origin, at, frame, preparation)
        else:
            yield replace(image, origin=origin)


def _patch(
    whole: Image, origin: Origin, at: tuple[slice, ...], frame: Frame, preparation: Preparation
) -> Read:
    place = frame.place or []
    shown = slices([ends for ends, length in zip(place, frame.layout.shape) if length > 1])
    origin = replace(origin, name=whole.name + shown, whole=whole.name, place=place)
    values = np.ascontiguousarray(whole.values[at])
    if not np.isfinite(values).all():
        first = frame.index(np.argwhere(~np.isfinite(values))[0].tolist())
        return Unread(origin, Gap(f"it has a gap: no value {_where(first, whole.names)}"))
    mask, reference, truth = (
        each and replace(each, values=each.values[at], own=True)
        for each in (whole.mask, whole.reference, whole.truth)
    )
    return replace(
        whole,
        origin=origin,
        values=values,
        layout=preparation.layout(frame),
        frame=frame,
        stored_shape=tuple(last + 1 - first for first, last in place),
        mask=mask,
        reference=reference,
        truth=truth,
    )
