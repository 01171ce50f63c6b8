"""DICOM, in the physical units of its rescale, with larger values brighter."""

import contextlib
import warnings
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from onnx_si.base import limits
from onnx_si.base.messages import Notice
from onnx_si.formats.stored import LOSSY, Geometry, Stored, medical_library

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
        frames = int(data.get("NumberOfFrames") or 1)
        channels = data.get("SamplesPerPixel", 1)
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
        geometry = _geometry(data, frames)
        series = str(data.get("SeriesInstanceUID") or "") or None
        pitch = data.get("PixelSpacing") or data.get("ImagerPixelSpacing")
        spacing = tuple(map(float, pitch)) if pitch else None
    values = rescaled[0] if frames == 1 else np.stack(rescaled)
    stored = Stored(values, picture=True, warnings=(LOSSY,) if lossy else ())
    return [replace(stored, geometry=geometry, series=series, spacing=spacing)]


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
    rescale = _macro(data, frame, "PixelValueTransformationSequence")
    values = pydicom.pixels.apply_modality_lut(values, rescale)
    if data.PhotometricInterpretation != "MONOCHROME1":
        return values
    if "BitsStored" not in data:
        raise ValueError("it is MONOCHROME1 with no stated range to mirror; save it as MONOCHROME2")
    least = -(2 ** (data.BitsStored - 1)) if data.PixelRepresentation else 0
    ends = np.array([least, least + 2**data.BitsStored - 1])
    return float(pydicom.pixels.apply_modality_lut(ends, rescale).sum(dtype=np.float64)) - values


def _macro(data: Any, frame: int, name: str) -> Any:
    """Where a frame's attributes stand: in its own functional groups, the shared ones, or on
    top."""
    groups = [
        *data.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1],
        *data.get("SharedFunctionalGroupsSequence", []),
    ]
    return next((item for group in groups for item in group.get(name, [])), data)


def _plane(data: Any, frame: int) -> np.ndarray | None:
    """A frame's affine, as (slices, rows, columns). DICOM's own axes point left, back and up."""
    selector: Any = next(iter(data.get("DetectorInformationSequence", [])), {})
    turned, placed = (
        _macro(data, frame, f"Plane{name}Sequence") for name in ("Orientation", "Position")
    )
    directions = turned.get("ImageOrientationPatient") or selector.get("ImageOrientationPatient")
    corner = placed.get("ImagePositionPatient") or selector.get("ImagePositionPatient")
    if not (directions and corner):
        return None
    across, down = np.array(directions, float).reshape(2, 3)
    high, wide = map(
        float, _macro(data, frame, "PixelMeasuresSequence").get("PixelSpacing") or (1, 1)
    )
    normal = np.cross(across, down)
    corner = np.array(corner, float)
    if placed is data and frame:  # An older file places its first frame, and spaces the others.
        offsets = data.get("GridFrameOffsetVector")
        spacing = data.get("SpacingBetweenSlices")
        corner += normal * (
            float(offsets[frame]) - float(offsets[0]) if offsets else frame * float(spacing or 0)
        )
    affine = np.eye(4)
    affine[:3] = np.column_stack([normal, down * high, across * wide, corner])
    return np.diag([-1, -1, 1, 1]) @ affine


def _geometry(data: Any, frames: int) -> Geometry | None:
    planes = [plane for frame in range(frames) if (plane := _plane(data, frame)) is not None]
    return _stacked(np.array(planes), (data.Rows, data.Columns)) if len(planes) == frames else None


def _stacked(planes: np.ndarray, shape: tuple[int, ...]) -> Geometry:
    affine = planes[0].copy()
    count = len(planes)
    if count == 1:
        return Geometry(affine, (1, *shape))
    step = (planes[-1, :3, 3] - affine[:3, 3]) / (count - 1)
    affine[:3, 0] = step if step.any() else affine[:3, 0]
    off = np.abs(planes[:, :3, 3] - affine[:3, 3] - np.outer(range(count), step)).max()
    return Geometry(
        affine, (count, *shape), planes, bool(step.any() and off <= EVEN * np.linalg.norm(step))
    )


def in_order(stored: Stored) -> Stored:
    """The frames of a volume by their positions, which a file may store in any order."""
    if stored.geometry is None or (planes := stored.geometry.planes) is None:
        return stored
    places = planes[:, :3, 3] @ planes[0, :3, 0]
    if (gaps := np.diff(places)).min() >= 0 or gaps.max() <= 0:
        return stored
    order = np.argsort(places, kind="stable")
    geometry = _stacked(planes[order], stored.geometry.shape[1:])
    return replace(stored, values=stored.values[order], geometry=geometry)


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
    order = np.argsort(places)
    gaps = np.diff(np.sort(places))
    if not gaps.min() > 1e-4:
        raise ValueError("two of its slices lie at one place; give one echo or time at once")
    notes = tuple({note: None for part in slices for note in part.warnings})
    values = np.stack([slices[i].values for i in order])
    geometry = None
    if np.ptp(gaps) > EVEN * gaps.min():
        notes += (
            Notice("uneven_slices", "the series' slices are unevenly spaced; some may be missing"),
        )
    if placed:
        geometry = _stacked(affines[order], values.shape[1:3])
    return replace(slices[0], values=values, warnings=notes, geometry=geometry)


def _check_inflated(pydicom: Any, path: Path) -> None:
    """A deflated file is inflated whole before its size is known, so measure it first."""
    with path.open("rb") as stream:
        pydicom.filereader.read_preamble(stream, force=True)
        meta = pydicom.filereader.read_dataset(
            stream, False, True, stop_when=lambda tag, *_: tag.group != 2
        )
        if meta.get("TransferSyntaxUID") != pydicom.uid.DeflatedExplicitVRLittleEndian:
            return
        inflater = zlib.decompressobj(-zlib.MAX_WBITS)
        size = 0
        while block := stream.read(2**14):
            size += len(inflater.decompress(block))
            limits.DECOMPRESSED_BYTES.check(size, str(path))
