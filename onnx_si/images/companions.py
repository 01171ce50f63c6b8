"""Masks, references and further inputs: one for all the images, or one for each."""

import glob
import itertools
import operator
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from onnx_si.base.arrays import digest
from onnx_si.base.frame import Frame
from onnx_si.base.messages import InputError, Notice, counted, spelling
from onnx_si.formats.reading import choice_needed, real_array, stem
from onnx_si.formats.stored import LOSSY, Stored
from onnx_si.images import geometry
from onnx_si.images.listing import Entry, ImageSource, entries
from onnx_si.images.preparation import Draft, Preparation
from onnx_si.images.unpacking import Stack, nifti_stacks

# What data sets add to an image's name, to name its mask or its reference.
MARK = re.compile(
    r"^(mask|seg|gt|label|truth|ref|reference)[-_. ]"
    r"|[-_. ]([a-z]*mask|seg[a-z]*|gt|labels?|truth|ref|reference|region|anomaly)$"
)

Fit = tuple[int, int]


def _before_marks(name: str) -> list[str]:
    """A mask's name less a mark of several words, such as `_tumour_mask`, or a numbered one.

    A number stays: it tells the slices of a patient apart.
    """
    marks = r"(?=[-_. ]([a-z_]*mask|seg\w*)$)"
    return [name[: match.start()] for match in re.finditer(marks, name)]


def _folders(entry: Entry) -> list[str]:
    return [spelling(part) for part in Path(entry.name).absolute().parent.parts]


def _fit(image: Entry, other: Entry) -> Fit:
    """How many folders their paths share: at the end, and anywhere."""
    ours = _folders(image)
    theirs = _folders(other)
    same = itertools.takewhile(bool, map(operator.eq, ours[::-1], theirs[::-1]))
    return sum(same), len({*ours} & {*theirs})


class Matching:
    """Files go by their names, and then by their paths. None serves two of the `images`."""

    def __init__(
        self, files: Sequence[Entry], images: Iterable[Entry], kind: str, name: str
    ) -> None:
        self.kind = kind
        self.name = name
        self.by_stem: dict[str, list[Entry]] = {}
        for file in files:
            plain = stem(file.name).lower()
            for key in {plain, MARK.sub("", plain), *_before_marks(plain)}:
                self.by_stem.setdefault(spelling(key), []).append(file)
        # A folder that sets some files apart, such as a kind of defect, must be the image's too,
        # unless no folder of the image's is among those.
        self.shared = set.intersection(*({*_folders(file)} for file in files))
        self.apart = set.union(*({*_folders(file)} for file in files)) - self.shared
        self.claims: dict[str, dict[str, tuple[Fit, str]]] = {}
        for image in images:
            for file in self._best(image):
                claim = _fit(image, file), image.name
                self.claims.setdefault(file.name, {})[os.path.realpath(image.name)] = claim

    def _best(self, image: Entry) -> list[Entry]:
        own = {os.path.realpath(file) for file in image.files}
        folders = {*_folders(image)}
        named = self.by_stem.get(spelling(stem(image.name)), [])
        named = [file for file in named if os.path.realpath(file.name) not in own]
        apart = {file.name: {*_folders(file)} - self.shared for file in named}
        fitting = [file for file in named if not apart[file.name] or apart[file.name] & folders]
        named = fitting if fitting or folders & self.apart else named
        best = max((_fit(image, file) for file in named), default=None)
        return [file for file in named if _fit(image, file) == best]

    def __call__(self, image: Entry) -> Entry:
        found = self._best(image)
        kind = self.kind
        if len(found) > 1:
            raise InputError(
                f"{found[0].name} and {found[1].name} could both be its {kind}; keep one"
            )
        if not found:
            raise InputError(
                f"{self.name} has no {kind} for it; name one as the image is named, with any "
                "extension and perhaps _mask or _ref before that, in a folder of the same name"
            )
        own = os.path.realpath(image.name)
        fit = _fit(image, found[0])
        for path, (theirs, name) in self.claims.get(found[0].name, {}).items():
            if path != own and theirs >= fit:
                raise InputError(
                    f"{found[0].name} could be its {kind} or that of {name}; give each its own, in "
                    "folders named as the images' are"
                )
        return found[0]


@dataclass(frozen=True)
class Matched:
    """One image's companion, as (channels, *spatial). `own` says that others have theirs."""

    values: np.ndarray
    sha256: str
    own: bool
    warnings: tuple[Notice, ...] = ()


@dataclass(frozen=True)
class Opened:
    """A file's `stack` of images. The first is number `position` of the run.

    `total` counts the run's images, or gives None if they come from a generator.
    """

    entry: Entry
    stored: Stored
    stack: Stack
    position: int
    total: Callable[[], int | None]


def is_collection(source: object) -> bool:
    """Whether it is a folder or a pattern."""
    if not isinstance(source, str | os.PathLike):
        return False
    return os.path.isdir(source) or (
        glob.has_magic(os.fspath(source)) and not os.path.exists(source)
    )


class Companion(ABC):
    """A file or an array, which may be a stack; or folders and patterns, matched by name."""

    def __init__(self, source: ImageSource, kind: str, preparation: Preparation) -> None:
        self.kind = kind
        self.preparation = preparation
        given = source if isinstance(source, list | tuple) else [source]
        paths = [os.fspath(each) for each in given if isinstance(each, str | os.PathLike)]
        self.name = ", ".join(paths) or "<array>"
        self.stored: Stored | None = None
        if len(paths) > 1 or any(map(is_collection, paths)):
            self.entries = list(entries(paths, preparation.spec.volumes))
        else:
            self.entries = [Entry.of(paths[0] if paths else source)]
            self.stored = self.read(self.entries[0])

    @property
    def files(self) -> list[Path]:
        return [file for entry in self.entries for file in entry.files]

    def among(self, images: Iterable[Entry]) -> Callable[[Opened], "Pairing"]:
        """How each file of a run over these `images` is paired with its companions."""
        if self.stored is not None:
            return lambda opened: Pairing(self, opened, lambda: self.entries[0])
        matching = Matching(self.entries, images, self.kind, self.name)
        return lambda opened: Pairing(self, opened, lambda: matching(opened.entry))

    def read(self, entry: Entry) -> Stored:
        found = entry.read()
        if len(found) > 1:
            raise choice_needed(entry.name, found)
        return found[0]

    @abstractmethod
    def unpacked(self, stored: Stored, images: Stack, what: str) -> Stack: ...

    @abstractmethod
    def prepared(
        self, given: np.ndarray, stored: Stored, image: Draft, made: Frame, what: str
    ) -> tuple[np.ndarray, str]:
        """For an `image` as it is stored and as it is `made`: the values, and their hash."""


@dataclass(frozen=True)
class Pairing:
    """The companions of one file's images."""

    companion: Companion
    images: Opened
    entry: Callable[[], Entry]

    @cached_property
    def _read(self) -> tuple[Stored, Stack, bool, str]:
        """The file, its stack, whether other images have other values, and its name in messages."""
        companion = self.companion
        entry = self.entry()
        whole = companion.stored or companion.read(entry)
        what = f"the {companion.kind} {entry.name}"
        stored = geometry.aligned(whole, self.images.stored, what, companion.stored is not None)
        stack = companion.unpacked(stored, self.images.stack, what)
        own = stack.several or companion.stored is None or stored.values.size < whole.values.size
        return stored, stack, own, what

    def __call__(self, index: int, image: Draft, made: Frame) -> Matched:
        stored, stack, own, what = self._read
        given = stack.values[self._index(stack, index, what)]
        return Matched(
            *self.companion.prepared(given, stored, image, made, what), own, stack.warnings
        )

    def _index(self, stack: Stack, index: int, what: str) -> int:
        count = len(stack.values)
        images = len(self.images.stack.values)
        opened = self.images
        if not stack.several:
            return 0
        placed = self._read[0].geometry and opened.stored.geometry
        if (opened.stored.slices_last or placed) and opened.stack.several and images % count == 0:
            return index % count  # A volume's slices, also where it is one of several.
        total: int | None = images
        if self.companion.stored is not None:
            total = opened.total()
            index = opened.position + index
        if count != (total or count) or index >= count:
            there = counted(total, "image") if total else "more images"
            raise InputError(f"{what} is a stack of {count:,} for {there}; give one for each")
        return index


class Masks(Companion):
    """A resized pixel is hidden if it draws on any hidden one, and true if on any true one."""

    def __init__(self, source: ImageSource, kind: str, preparation: Preparation) -> None:
        super().__init__(source, kind, preparation)
        what = f"the {kind} {self.name}"
        if self.stored and not marked(self.stored, what)[0].any():
            raise InputError(f"{what} has no non-zero pixel")

    def unpacked(self, stored: Stored, images: Stack, what: str) -> Stack:
        (values, notes) = marked(stored, what)
        layout = images.layout
        if not layout.goes_with(values.shape):
            for stack in nifti_stacks(values) if stored.slices_last else [values]:
                if layout.goes_with(stack.shape[1:]):
                    return Stack(stack, True, layout, notes)
        return Stack(values[None], False, layout, notes)

    def prepared(
        self, given: np.ndarray, stored: Stored, image: Draft, made: Frame, what: str
    ) -> tuple[np.ndarray, str]:
        values = real_array(given, what)
        marks = image.frame.layout.companion(values, what) != 0
        hides = self.kind == "mask"
        return self.preparation.marks(marks ^ hides, image, made) ^ hides, digest(values)


class References(Companion):
    """A reference is read and prepared as the images are."""

    def read(self, entry: Entry) -> Stored:
        first, *others = self.preparation.chosen(entry.name, entry.read())
        if others:
            raise choice_needed(entry.name, [first, *others])
        return first

    def unpacked(self, stored: Stored, images: Stack, what: str) -> Stack:
        try:
            return self.preparation.unpack(stored, what)
        except InputError as error:
            raise InputError(f"{what}: {error}") from error

    def prepared(
        self, given: np.ndarray, stored: Stored, image: Draft, made: Frame, what: str
    ) -> tuple[np.ndarray, str]:
        scaling = self.preparation.scaling(stored, image.scaling)
        values = image.frame.layout.companion(given, what, per_channel=True)
        draft = self.preparation(Draft(values, image.frame, scaling, image.orientation))
        return real_array(draft.values, what), digest(scaling(given))


class InputValues(Companion):
    """The values of the model's further input `name`, of which one image takes `size`."""

    def __init__(self, source: ImageSource, name: str, size: int, preparation: Preparation) -> None:
        self.input = name
        self.size = size
        super().__init__(source, f"input {name}", preparation)

    def unpacked(self, stored: Stored, images: Stack, what: str) -> Stack:
        if stored.values.size % self.size or not stored.values.size:
            raise InputError(f"{what} does not hold {counted(self.size, 'value')} for each image")
        rows = stored.values.reshape(-1, self.size) / stored.full_scale
        return Stack(rows, len(rows) > 1, images.layout)

    def prepared(
        self, given: np.ndarray, stored: Stored, image: Draft, made: Frame, what: str
    ) -> tuple[np.ndarray, str]:
        values = real_array(given, what)
        return values, digest(values)


LOSSY_MASK = Notice(
    "lossy_mask",
    "a JPEG mask has lost its exact outline: it is cut at half its brightest level; save it as PNG",
)


def marked(stored: Stored, what: str) -> tuple[np.ndarray, tuple[Notice, ...]]:
    """Values that are non-zero inside the mask, and any warning.

    In a picture any colour but black marks a whole pixel, unless it is transparent.
    """
    if not stored.picture:
        return stored.values, ()
    colours = real_array(stored.views()[0], what)
    painted = colours.any(axis=-1)
    lossy = LOSSY in stored.warnings
    if lossy:  # Brightness is all that JPEG keeps at full resolution.
        grey = colours @ [0.299, 0.587, 0.114] if colours.shape[-1] == 3 else colours[..., 0]
        black = colours[np.unravel_index(grey.argmin(), grey.shape)].max() <= colours.max() / 8
        painted = grey > grey.max() / 2 if black else np.ones_like(painted)
    opaque = stored.values[..., -1] != 0 if stored.alpha else np.ones_like(painted)
    if not opaque.all() and not (painted & opaque).any():
        return opaque, ()  # Drawn in black on a clear ground.
    if (painted & opaque).all() and (colours != colours.reshape(-1, colours.shape[-1])[0]).any():
        raise InputError(
            f"{what} has several colours and no black, so it would leave nothing out; if it was "
            "saved through a colour map, save it again with black outside"
        )
    return painted & opaque, (LOSSY_MASK,) * lossy
