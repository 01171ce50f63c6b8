"""Masks and references: one for all the images, or one for each."""

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from onnx_si.base.errors import InputError
from onnx_si.base.layout import Layout
from onnx_si.base.notices import Notice
from onnx_si.base.words import counted
from onnx_si.files import formats, masks, nifti
from onnx_si.files.arrays import digest
from onnx_si.files.listing import Entry, ImageSource, listed
from onnx_si.files.stored import Stored
from onnx_si.files.unpacking import Scaling, Stack, Unpacker, nifti_stacks

# What data sets add to an image's name, to name its mask or its reference.
MARK = re.compile(
    r"^(mask|seg|gt|label|truth|ref|reference)[-_. ]"
    r"|[-_. ](\w*mask|seg\w*|gt|labels?|truth|ref|reference|region|anomaly)$"
)


@dataclass(frozen=True)
class Place:
    """Where an image stands: at `index` of its file's `stack`, and at `position` in the run.

    `total` counts the run's images, or gives None if they come from a generator.
    """

    entry: Entry
    stored: Stored
    stack: Stack
    scaling: Scaling
    index: int
    position: int
    total: Callable[[], int | None]


@dataclass(frozen=True)
class Matched:
    """One image's companion, as (channels, *spatial). `own` says that others have theirs."""

    values: np.ndarray
    sha256: str
    own: bool
    warnings: tuple[Notice, ...] = ()


class Companion(ABC):
    """A file or an array, which may be a stack; or a folder, whose files are matched by name."""

    def __init__(self, source: ImageSource, kind: str) -> None:
        self.entry, self.kind = Entry.of(source), kind
        self.name = self.entry.name
        self.by_stem: dict[str, list[str]] = {}
        self.stored: Stored | None = None
        self._last: tuple[Stored, Stack, str] | None = None
        self._shared: tuple[Stored, Matched] | None = None
        if self.entry.array is None and os.path.isdir(self.name):
            for file in listed(self.name):
                stem = formats.stem(file).lower()
                for key in {stem, MARK.sub("", stem)}:
                    self.by_stem.setdefault(key, []).append(file)
        else:
            self.stored = self._read(self.entry)

    @property
    def files(self) -> list[Path]:
        named = [Entry(file) for files in self.by_stem.values() for file in files]
        return [file for entry in named or [self.entry] for file in entry.files]

    def __call__(self, place: Place) -> Matched:
        if self._shared and self._shared[0] is place.stored:
            return self._shared[1]
        if self._last is None or self._last[0] is not place.stored:
            entry = self.entry if self.stored else self._by_name(place.entry)
            stored, what = self.stored or self._read(entry), f"the {self.kind} {entry.name}"
            stored = nifti.aligned(stored, place.stored, what)
            self._last = place.stored, self._unpacked(stored, place, what), what
        _, stack, what = self._last
        given = stack.values[self._index(stack, place, what)]
        values = self._scaled(given, place, what)
        own = stack.several or self.stored is None
        standard = self._standard(values, place.stack.layout, what)
        matched = Matched(standard, digest(values), own, stack.warnings)
        self._shared = None if stack.several else (place.stored, matched)
        return matched

    def _by_name(self, image: Entry) -> Entry:
        stem = formats.stem(image.name).lower()
        own = {os.path.realpath(file) for file in image.files}
        found = [f for f in self.by_stem.get(stem, []) if os.path.realpath(f) not in own]
        if len(found) == 1:
            return Entry(found[0])
        if found:
            raise InputError(f"{found[0]} and {found[1]} could both be its {self.kind}; keep one")
        raise InputError(
            f"the folder {self.name} has no {self.kind} for it; name one as the image is named, "
            "with any extension and perhaps _mask or _ref before that"
        )

    def _index(self, stack: Stack, place: Place, what: str) -> int:
        count, images = len(stack.values), len(place.stack.values)
        if not stack.several:
            return 0
        if place.stored.slices_last and place.stack.several and images % count == 0:
            return place.index % count  # A volume's slices, also where it is one of several.
        total, index = (
            (images, place.index) if self.stored is None else (place.total(), place.position)
        )
        if count != (total or count) or index >= count:
            there = counted(total, "image") if total else "more images"
            raise InputError(f"{what} is a stack of {count:,} for {there}; give one for each")
        return index

    def _read(self, entry: Entry) -> Stored:
        found = entry.read()
        if len(found) > 1:
            raise formats.choice_needed(entry.name, found)
        return found[0]

    @abstractmethod
    def _unpacked(self, stored: Stored, place: Place, what: str) -> Stack: ...

    @abstractmethod
    def _scaled(self, values: np.ndarray, place: Place, what: str) -> np.ndarray: ...

    @abstractmethod
    def _standard(self, values: np.ndarray, layout: Layout, what: str) -> np.ndarray: ...


class Masks(Companion):
    def __init__(self, source: ImageSource, kind: str) -> None:
        super().__init__(source, kind)
        what = f"the {kind} {self.name}"
        if self.stored and not masks.marked(self.stored, what)[0].any():
            raise InputError(f"{what} has no non-zero pixel")

    def _unpacked(self, stored: Stored, place: Place, what: str) -> Stack:
        (values, notes), layout = masks.marked(stored, what), place.stack.layout
        if not layout.goes_with(values.shape):
            for stack in nifti_stacks(values) if stored.slices_last else [values]:
                if layout.goes_with(stack.shape[1:]):
                    return Stack(stack, True, layout, notes)
        return Stack(values[None], False, layout, notes)

    def _scaled(self, values: np.ndarray, place: Place, what: str) -> np.ndarray:
        return formats.real_array(values, what)

    def _standard(self, values: np.ndarray, layout: Layout, what: str) -> np.ndarray:
        return layout.companion(values, what) != 0


class References(Companion):
    """A reference is read as the images are, and integers of their type are scaled as they are."""

    def __init__(self, source: ImageSource, unpack: Unpacker) -> None:
        self.unpack = unpack
        super().__init__(source, "reference")

    def _read(self, entry: Entry) -> Stored:
        first, *others = self.unpack.chosen(entry.name, entry.read())
        if others:
            raise formats.choice_needed(entry.name, [first, *others])
        return first

    def _unpacked(self, stored: Stored, place: Place, what: str) -> Stack:
        self._scaling = self.unpack.scaling(stored, place.scaling)
        try:
            return self.unpack(stored, what)
        except InputError as error:
            raise InputError(f"{what}: {error}") from error

    def _scaled(self, values: np.ndarray, place: Place, what: str) -> np.ndarray:
        return formats.real_array(self._scaling(values), what)

    def _standard(self, values: np.ndarray, layout: Layout, what: str) -> np.ndarray:
        return layout.companion(values, what, per_channel=True)
