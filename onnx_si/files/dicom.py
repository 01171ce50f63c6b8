"""DICOM, in the physical units of its rescale, with larger values brighter."""

import contextlib
import dataclasses
import warnings
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from onnx_si.base import limits
from onnx_si.base.notices import Notice
from onnx_si.files.stored import LOSSY, Geometry, Stored, medical_library

# A file without a preamble starts with a tag of group 2 or 8, in either byte order.
BARE_STARTS = (b"\x02\x00\x00\x00", b"\x02\x00\x01\x00", b"\x08\x00", b"\x00\x08\x00")

# The transfer syntaxes of JPEG, by the last part of their UID.
JPEG = "1.2.840.10008.1.2.4."
DECODERS = {"51": "jpeg", "57": "jpeg", "70": "jpeg", "80": "jpegls", "81": "jpegls"}
ALWAYS_LOSSY = ("50", "51", "81")

# Slices are evenly spaced if their gaps differ by less than this share.
EVEN = 0.05


@contextlib.contextmanager
def _pydicom(path: Path) -> Iterator[Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Scanners often bend the standard in ways that do no harm.
        yield medical_library("pydicom", path)


def _opened(pydicom: Any, path: Path, pixels: bool = True) -> Any:
    _check_inflated(pydicom, path)
    data = pydicom.dcmread(path, force=True, stop_before_pixels=not pixels)
    if "Rows" not in data:
        raise ValueError("it holds no DICOM image")
    if "TransferSyntaxUID" not in data.file_meta:
        implicit, little = data.original_encoding
        uid = pydicom.uid
        explicit = uid.ExplicitVRLittleEndian if little else uid.ExplicitVRBigEndian
        data.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if implicit else explicit
    return data


def read_dicom(path: Path) -> list[Stored]:
    with _pydicom(path) as pydicom:
        data = _opened(pydicom, path)
        frames, channels = int(data.get("NumberOfFrames") or 1), data.get("SamplesPerPixel", 1)
        limits.DECOMPRESSED_BYTES.check(8 * frames * data.Rows * data.Columns * channels, str(path))
        syntax = str(data.file_meta.TransferSyntaxUID).removeprefix(JPEG)
        if syntax in DECODERS:
            values = _decoded(pydicom, data, frames, DECODERS[syntax])
        else:
            values = data.pixel_array
        if data.PhotometricInterpretation == "PALETTE COLOR":
            values = pydicom.pixels.apply_color_lut(values, data)
        values = values.reshape(frames, data.Rows, data.Columns, -1)
        rescaled = [_physical(pydicom, frame, data, i) for i, frame in enumerate(values)]
        lossy = syntax in ALWAYS_LOSSY or data.get("LossyImageCompression") == "01"
        geometry = _geometry(data) if frames == 1 else None
        series = str(data.get("SeriesInstanceUID") or "") or None
    values = rescaled[0] if frames == 1 else np.stack(rescaled)
    return [
        Stored(values, picture=True, warnings=(LOSSY,) * lossy, geometry=geometry, series=series)
    ]


def _decoded(pydicom: Any, data: Any, frames: int, codec: str) -> np.ndarray:
    """The JPEG forms for which pydicom would need a further plug-in."""
    import imagecodecs

    shape = (data.Rows, data.Columns, data.get("SamplesPerPixel", 1))
    decode = getattr(imagecodecs, f"{codec}_decode")
    colour = shape[2] > 1 and codec == "jpeg"
    as_stored = {"colorspace": "RGB", "outcolorspace": "RGB"} if colour else {}
    streams = pydicom.encaps.generate_frames(data.PixelData, number_of_frames=frames)
    values = np.array([decode(stream, **as_stored).reshape(shape) for stream in streams])
    if data.PhotometricInterpretation.startswith("YBR"):
        return pydicom.pixels.convert_color_space(values, "YBR_FULL", "RGB")
    if not data.PixelRepresentation:
        return values & (2**data.BitsStored - 1)
    spare = 32 - data.BitsStored  # The stream holds two's complement in the stored bits.
    return values.astype(np.int32) << spare >> spare


def _physical(pydicom: Any, values: np.ndarray, data: Any, frame: int) -> np.ndarray:
    """A frame, rescaled. MONOCHROME1 shows its least value white, so its range is mirrored."""
    groups = [
        *data.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1],
        *data.get("SharedFunctionalGroupsSequence", []),
    ]
    found = [item for group in groups for item in group.get("PixelValueTransformationSequence", [])]
    rescale = found[0] if found else data
    values = pydicom.pixels.apply_modality_lut(values, rescale)
    if data.PhotometricInterpretation != "MONOCHROME1":
        return values
    if "BitsStored" not in data:
        raise ValueError("it is MONOCHROME1 with no stated range to mirror; save it as MONOCHROME2")
    least = -(2 ** (data.BitsStored - 1)) if data.PixelRepresentation else 0
    ends = np.array([least, least + 2**data.BitsStored - 1])
    return float(pydicom.pixels.apply_modality_lut(ends, rescale).sum(dtype=np.float64)) - values


def _geometry(data: Any) -> Geometry | None:
    """Of one slice, as (slices, rows, columns). DICOM's own axes point left, back and up."""
    tags = ("ImageOrientationPatient", "ImagePositionPatient")
    if not all(data.get(tag) for tag in tags):
        return None
    (across, down), corner = np.array(data[tags[0]].value, float).reshape(2, 3), data[tags[1]].value
    high, wide = map(float, data.get("PixelSpacing") or (1, 1))
    affine = np.eye(4)
    affine[:3] = np.column_stack([np.cross(across, down), down * high, across * wide, corner])
    return Geometry(np.diag([-1, -1, 1, 1]) @ affine, (1, data.Rows, data.Columns))


def series_of(path: Path) -> tuple[str, int] | None:
    """The series of a file that holds one slice, and the slice's instance number."""
    with _pydicom(path) as pydicom:
        data = _opened(pydicom, path, pixels=False)
        single = int(data.get("NumberOfFrames") or 1) == 1
        uid = str(data.get("SeriesInstanceUID", ""))
        return (uid, int(data.get("InstanceNumber") or 0)) if single else None


def read_series(paths: Sequence[Path]) -> Stored:
    """One volume, in the order of the slices' positions, or else of their instance numbers."""
    slices: list[Stored] = []
    for path in paths:
        slices += read_dicom(path)
        limits.DECOMPRESSED_BYTES.check(8 * len(slices) * slices[0].values.size, str(paths[0]))
    if len({part.values.shape for part in slices}) > 1:
        raise ValueError("its slices differ in size")
    affines = np.array([part.geometry.affine for part in slices if part.geometry])
    placed = len(affines) == len(slices)
    if placed and not np.allclose(affines[:, :3, :3], affines[0, :3, :3], atol=1e-3):
        raise ValueError("its slices are not parallel, or differ in pixel spacing")
    numbers = [(series_of(path) or ("", 0))[1] for path in paths if not placed]
    places = affines[:, :3, 3] @ affines[0, :3, 0] if placed else np.array(numbers)
    order, gaps = np.argsort(places), np.diff(np.sort(places))
    if not gaps.min() > 1e-4:
        raise ValueError("two of its slices lie at one place; give one echo or time at once")
    notes = tuple({note: None for part in slices for note in part.warnings})
    values, geometry = np.stack([slices[i].values for i in order]), None
    if np.ptp(gaps) > EVEN * gaps.min():
        notes += (
            Notice("uneven_slices", "the series' slices are unevenly spaced; some may be missing"),
        )
    if placed:
        affine = affines[order[0]].copy()
        affine[:3, 0] = (affines[order[-1], :3, 3] - affine[:3, 3]) / len(gaps)
        geometry = Geometry(affine, values.shape[:3])
    return dataclasses.replace(slices[0], values=values, warnings=notes, geometry=geometry)


def _check_inflated(pydicom: Any, path: Path) -> None:
    """A deflated file is inflated whole before its size is known, so measure it first."""
    with path.open("rb") as stream:
        pydicom.filereader.read_preamble(stream, force=True)
        meta = pydicom.filereader.read_dataset(
            stream, False, True, stop_when=lambda tag, *_: tag.group != 2
        )
        if meta.get("TransferSyntaxUID") != pydicom.uid.DeflatedExplicitVRLittleEndian:
            return
        inflater, size = zlib.decompressobj(-zlib.MAX_WBITS), 0
        while block := stream.read(2**14):
            size += len(inflater.decompress(block))
            limits.DECOMPRESSED_BYTES.check(size, str(path))
