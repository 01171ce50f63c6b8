"""Read any file by what it holds, whatever it is called."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from onnx_si.base.messages import InputError, counted, reported_as
from onnx_si.formats import arrays, dicom, nifti, pictures, text_tables, workbooks
from onnx_si.formats.arrays import read_wav
from onnx_si.formats.hdf5 import is_hdf5, read_hdf5
from onnx_si.formats.sheets import Columns
from onnx_si.formats.stored import Stored
from onnx_si.formats.tables import read_table
from onnx_si.formats.text_tables import named_numbers

Format = Callable[[Path], list[Stored]]
SIGNATURES: list[tuple[int, tuple[bytes, ...], Format]] = [
    (0, (b"\x93NUMPY",), arrays.read_npy),
    (128, (b"DICM",), dicom.read_dicom),
    (0, (b"PK\x03\x04",), arrays.read_npz),
    (0, (b"\x89PNG", b"\xff\xd8\xff", b"BM", b"GIF8"), pictures.read_picture),
    (0, tuple(b"P%d" % kind for kind in range(1, 7)), pictures.read_picture),
    (8, (b"WEBP",), pictures.read_picture),
    (8, (b"WAVE",), read_wav),
    (0, (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), pictures.read_tiff),
    (0, dicom.BARE_STARTS, dicom.read_dicom),
]
SUFFIXES = (
    *(".npy", ".npz", ".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff"),
    *(".csv", ".tsv", *nifti.SINGLE, *nifti.HEADERS, ".dcm", ".dicom", ".ima"),
    *(".webp", ".gif", ".jfif", ".jpe", ".pgm", ".ppm", ".pbm", ".pnm"),
)

# Beside images these are mostly labels or notes, so a folder gives them only if it has no other.
DATA_SUFFIXES = (*workbooks.SUFFIXES, *text_tables.COMPRESSED, ".h5", ".hdf5", ".hdf", ".wav")

# Pictures that are not read.
OTHER_PICTURES = (".jp2", ".j2k", ".jxl", ".heic", ".heif", ".avif", ".exr", ".tga", ".dng", ".psd")

MEMBER = re.compile(r"(.*\.(?:npz|h5|hdf5?|mat|nc|xls[xm])):(.+)", re.IGNORECASE)


def split_member(name: str) -> tuple[Path, str | None]:
    """`scans.npz:images` as the file and the array's name."""
    match = None if os.path.exists(name) else MEMBER.fullmatch(name)
    return (Path(match[1]), match[2]) if match else (Path(name), None)


def stem(name: str) -> str:
    """A file's name without its folder and its extension. An index or an array's name stays."""
    extension = r"\.((nii|hdr|img|csv|tsv|txt)\.gz|h5|hdf5|[a-z]+)(?=$|[\[:#])"
    return re.sub(extension, "", Path(name).name, flags=re.IGNORECASE)


def format_of(path: Path) -> Format | None:
    name = path.name.lower()
    if nifti.is_nifti(path):
        return nifti.read_nifti
    if name.endswith((*text_tables.SUFFIXES, *workbooks.SUFFIXES)):
        return read_table
    with path.open("rb") as stream:
        start = stream.read(132)
    known = next((read for at, marks, read in SIGNATURES if start.startswith(marks, at)), None)
    return known or (read_hdf5 if is_hdf5(path) else None)


def read(name: str, columns: Columns | None = None) -> list[Stored]:
    """The arrays in a file."""
    path, member = split_member(name)
    with reported_as(InputError, f"{name} cannot be read"):
        if not path.stat().st_size or not path.is_file():
            raise ValueError("it is empty, or not a file")
        reader = format_of(path)
        if reader is None:
            known = " ".join(SUFFIXES + DATA_SUFFIXES)
            raise ValueError(f"it is damaged, or of none of the formats {known}")
        if reader is read_table:
            return read_table(path, columns, member)
        if member is None:
            found = reader(path)
        elif reader is read_hdf5:
            found = read_hdf5(path, member)
        else:
            found = arrays.read_npz(path, member)
        if not found:
            raise ValueError("it holds no image")
    return found


def choice_needed(name: str, found: list[Stored]) -> InputError:
    labels = ", ".join(stored.label[1:] for stored in found)
    return InputError(
        f"{name} holds several arrays ({labels}); name one, as in {name}{found[0].label}"
    )


def read_array(source: Any) -> Any:
    """The array in a file that goes with the images. An array is returned as it is."""
    if not isinstance(source, str | os.PathLike):
        return source
    stored, *others = read(os.fspath(source))
    if others:
        raise choice_needed(os.fspath(source), [stored, *others])
    return stored.views()[0] / stored.full_scale if stored.picture else stored.values


def as_numbers(values: Any, what: str) -> np.ndarray:
    with reported_as(InputError, f"{what} is not an array"):
        if hasattr(values, "detach") and hasattr(values, "__array__"):
            values = values.detach()  # PyTorch gives no array while it tracks gradients.
        array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{what} holds values of the type {array.dtype}, not real numbers")
    if np.ma.is_masked(values):
        raise InputError(f"{what} has masked values; fill them, and leave them out with --mask")
    return array


def real_array(values: Any, what: str) -> np.ndarray:
    """`values` as finite float64."""
    with np.errstate(all="ignore"):
        array = np.array(as_numbers(values, what), np.float64)
    require_finite(array, what)
    return array


def require_finite(array: np.ndarray, what: str) -> None:
    if not np.isfinite(array).all():
        bad = np.argwhere(~np.isfinite(np.atleast_1d(array)))
        raise InputError(
            f"{what} has {counted(len(bad), 'NaN or infinite value')}, the first at "
            f"{bad[0].tolist()}; fill them in, and leave them out with --mask"
        )


FORMS = "one row or one column of numbers, or a name and a number on each line"


@dataclass(frozen=True)
class Statistics:
    values: list[float]
    names: tuple[str, ...] | None


def names_a_file(given: object) -> bool:
    if isinstance(given, str):
        return os.path.isfile(split_member(given)[0])
    return isinstance(given, os.PathLike)


def read_statistics(source: str | os.PathLike[str]) -> Statistics:
    """A row or a column of numbers; or a line of a name and a number for each, as pandas writes."""
    name = os.fspath(source)
    if name.lower().endswith((".csv", ".tsv", ".txt")):
        with reported_as(InputError, f"{name} cannot be read"):
            if pairs := named_numbers(Path(name)):
                return Statistics([value for _, value in pairs], tuple(key for key, _ in pairs))
    try:
        stored, *others = read(name)
    except InputError as error:
        raise InputError(f"{error}; expected {FORMS}") from error
    values = real_array(stored.values, name)
    if others or values.squeeze().ndim > 1:
        raise InputError(f"{name} must hold {FORMS}")
    named = stored.columns is not None and len(stored.columns) == values.size > 1
    return Statistics(values.ravel().tolist(), stored.columns if named else None)
