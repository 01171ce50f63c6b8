"""Turn files, folders, patterns, arrays and images in memory into a list of things to read."""

import contextlib
import glob
import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from onnx_si.base.messages import InputError, Notice, OnnxSiError, listed, reported_as, warn
from onnx_si.formats import dicom, nifti, pictures
from onnx_si.formats.reading import (
    DATA_SUFFIXES,
    OTHER_PICTURES,
    SUFFIXES,
    as_numbers,
    format_of,
    read,
    split_member,
)
from onnx_si.formats.sheets import Columns
from onnx_si.formats.stored import Stored

ImageSource = str | os.PathLike[str] | ArrayLike


@dataclass(frozen=True)
class Entry:
    """An array, a file, or the `series` of DICOM files that make one volume.

    `folder` is the file's own, below a folder that was searched.
    """

    name: str
    array: Any = None
    series: tuple[str, ...] = ()
    folder: Path = Path()

    @classmethod
    def of(cls, source: Any, unnamed: str = "<array>") -> "Entry":
        if isinstance(source, Entry):
            return source
        if isinstance(source, str | os.PathLike):
            return cls(os.fspath(source))
        return cls(unnamed, np.asarray(None) if source is None else source)

    @property
    def files(self) -> list[Path]:
        names = self.series or ([self.name] if self.array is None else [])
        paths = [split_member(name)[0] for name in names]
        return [*paths, *(other for path in paths for other in nifti.other_half(path))]

    @property
    def file(self) -> Path | None:
        return None if self.array is not None else split_member((*self.series, self.name)[0])[0]

    def read(self, columns: Columns | None = None) -> list[Stored]:
        if isinstance(self.array, Stored):
            return [self.array]
        if self.array is not None:
            return [Stored(as_numbers(self.array, self.name))]
        if self.series:
            with reported_as(InputError, f"the DICOM series {self.name} cannot be read"):
                return [dicom.read_series([Path(name) for name in self.series])]
        if os.path.isdir(self.name):
            raise InputError(f"{self.name} is a folder with no image in it or below")
        return read(self.name, columns)


Sources = ImageSource | Iterable[ImageSource] | Iterable[Entry]
Listing = list[Entry] | Iterator[Entry]


def entries(sources: Sources, volumes: bool = False) -> Listing:
    """What `sources` stand for, in order. For `volumes`, the slices of a series are one entry.

    A generator stays lazy, at the price of not knowing how far along it is.
    """
    single = isinstance(sources, str | os.PathLike) or hasattr(sources, "__array__")
    given: Any = [sources] if single else sources
    found = (entry for i, source in enumerate(given) for entry in _entries_of(source, i))
    if not isinstance(given, list | tuple):
        return found
    return _with_series(found) if volumes else list(found)


def _entries_of(source: Any, number: int) -> list[Entry]:
    is_path = isinstance(source, str | os.PathLike)
    return files_at(os.fspath(source)) if is_path else [Entry.of(source, f"<array {number}>")]


def files_at(name: str) -> list[Entry]:
    """The files that `name` stands for. With none, `name` itself, which then fails to read.

    A folder with no image directly in it is searched below.
    """
    if not os.path.isdir(name):
        found = [] if os.path.exists(name) else _images(name)
        return [*map(Entry, found or [name])]
    patterns = [os.path.join(glob.escape(name), *below) for below in (["*"], ["**", "*"])]
    found = _images(patterns[0], with_data=False) or _images(patterns[1])
    below = [Entry(file, folder=Path(file).parent.relative_to(name)) for file in found]
    return below or [Entry(name)]


def _images(pattern: str, with_data: bool = True) -> list[str]:
    """Each once, though links may lead to it by several paths."""
    names = glob.glob(pattern, recursive=True)
    data = [n for n in names if n.lower().endswith(DATA_SUFFIXES) and os.path.isfile(n)]
    data = [name for name in data if not Path(name).name.startswith("~$")]  # Excel's lock files.
    skipped = [name for name in names if name.lower().endswith(OTHER_PICTURES)]
    if found := list(filter(_is_image, names)):
        skipped += data
    elif with_data:
        found = data
    if found and skipped:
        warn([_of_skipped(sorted(skipped))])
    by_folder = {
        (os.path.realpath(Path(file).parent), Path(file).name): file
        for file in sorted(found, key=len, reverse=True)
    }
    return sorted(by_folder.values(), key=natural_order)


def _of_skipped(names: list[str]) -> Notice:
    return Notice(
        "files_skipped",
        f"some files beside the images are left out: {listed(names)}; name a table or a "
        "recording itself to test it, and convert a picture to PNG or TIFF",
    )


def _is_image(name: str) -> bool:
    path = Path(name)
    if path.is_dir() or is_result_table(path):
        return False
    if name.lower().endswith(nifti.HEADERS):
        return bool(nifti.other_half(path))  # A pair is listed once, by its header.
    return name.lower().endswith(SUFFIXES) or _is_dicom(path)


def is_result_table(path: Path) -> bool:
    """Whether it is a table that `--csv` wrote, which often lies beside the images."""
    with contextlib.suppress(OSError):
        if path.suffix.lower() in (".csv", ".tsv") and path.is_file():
            with path.open("rb") as stream:
                return b"image,status,region_size" in stream.read(27)
    return False


def _is_dicom(path: Path) -> bool:
    try:  # Scanners name DICOM files by number.
        found = path.is_file() and format_of(path) is dicom.read_dicom
        return found and path.name.upper() != "DICOMDIR"
    except OSError:
        return False


def _with_series(found: Iterable[Entry]) -> list[Entry]:
    """A series is named after its folder, or after its first file where a folder has several."""
    joined: dict[object, list[Entry]] = {}
    for position, entry in enumerate(found):
        path = Path(entry.name)
        uid = None
        if entry.array is None and not entry.series and _is_dicom(path):
            try:
                with reported_as(InputError, entry.name):
                    uid = dicom.series_of(path)
            except OnnxSiError:
                pass  # It stays an entry of its own, and reading it gives the error.
        joined.setdefault((path.parent, uid[0]) if uid else position, []).append(entry)
    folders = [Path(group[0].name).parent for group in joined.values() if len(group) > 1]
    listing = []
    for first, *others in joined.values():
        if others:
            folder = Path(first.name).parent
            name = str(folder) if folders.count(folder) == 1 and folder.name else first.name
            series = (first.name, *(e.name for e in others))
            below = first.folder
            first = Entry(name, None, series, below if name == first.name else below.parent)
        listing.append(first)
    return listing


def natural_order(name: str) -> tuple[list[int | str], str]:
    """Orders scan2 before scan10."""
    parts = re.split(r"(\d+)", name.lower())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], name


BYTES = bytes | bytearray | memoryview


def _is_pillow(image: object) -> bool:
    return hasattr(image, "getbands") and hasattr(image, "mode")


def as_source(image: Any, name: str = "<image>") -> Any:
    """An entry for the bytes of a file or a Pillow image. Anything else stays as it is."""
    if isinstance(image, BYTES):
        return Entry(name, _of_bytes(image, name))
    if _is_pillow(image):
        with reported_as(InputError, f"{name} cannot be read"):
            return Entry(name, pictures.of_pillow(image))
    return image


def as_sources(images: Any) -> Any:
    if isinstance(images, BYTES) or _is_pillow(images):
        return [as_source(images)]
    if isinstance(images, str | os.PathLike) or hasattr(images, "__array__"):
        return images
    return [as_source(image, f"<image {number}>") for number, image in enumerate(images)]


def _of_bytes(content: BYTES, name: str) -> Stored:
    """Read a file's `content` from a temporary file, since some readers need a path."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "image")
        path.write_bytes(content)
        try:
            stored, *others = read(str(path))
        except InputError as error:
            raise InputError(str(error).replace(str(path), name)) from error
        if others:
            raise InputError(f"{name} holds several arrays, where one image is expected")
        return stored.having(np.array(stored.values))  # An array may be mapped from the file.
