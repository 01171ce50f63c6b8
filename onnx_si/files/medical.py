"""NIfTI and DICOM, in the physical units of their rescale slope and intercept."""

import importlib
import logging
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from onnx_si import limits
from onnx_si.errors import InputError
from onnx_si.files.stored import Stored


def _library(name: str, path: Path) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f"{path} needs {name}; install onnx-si with the extra `medical`") from None


def read_nifti(path: Path) -> list[Stored]:
    nibabel = _library("nibabel", path)
    with nibabel.imageglobals.LoggingOutputSuppressor(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        nibabel.imageglobals.logger.addHandler(logging.NullHandler())
        volume = nibabel.load(path)
        limits.DECOMPRESSED_BYTES.check(8 * math.prod(volume.shape), str(path))
        if volume.get_data_dtype().kind not in "iuf":
            raise ValueError("its voxels are not real numbers")
        return [Stored(volume.get_fdata(), slices_last=True)]


def read_dicom(path: Path) -> list[Stored]:
    pydicom = _library("pydicom", path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Scanners often bend the standard in ways that do no harm.
        _check_inflated(pydicom, path)
        data = pydicom.dcmread(path)
        frames, channels = int(data.get("NumberOfFrames") or 1), data.get("SamplesPerPixel", 1)
        limits.DECOMPRESSED_BYTES.check(8 * frames * data.Rows * data.Columns * channels, str(path))
        values = data.pixel_array
        if data.PhotometricInterpretation == "PALETTE COLOR":
            values = pydicom.pixels.apply_color_lut(values, data)
        values = values.reshape(frames, data.Rows, data.Columns, -1)
        rescaled = [
            pydicom.pixels.apply_modality_lut(v, _rescale(data, i)) for i, v in enumerate(values)
        ]
    return [Stored(rescaled[0] if frames == 1 else np.stack(rescaled), picture=True)]


def _rescale(data: Any, frame: int) -> Any:
    """The part of the data set with a frame's rescale: enhanced files keep it in their groups."""
    groups = [
        *data.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1],
        *data.get("SharedFunctionalGroupsSequence", []),
    ]
    found = [item for group in groups for item in group.get("PixelValueTransformationSequence", [])]
    return found[0] if found else data


def _check_inflated(pydicom: Any, path: Path) -> None:
    """A deflated file is inflated whole before its size is known, so measure it first."""
    import zlib

    meta = pydicom.filereader.read_file_meta_info(path)
    if meta.get("TransferSyntaxUID") != pydicom.uid.DeflatedExplicitVRLittleEndian:
        return
    inflater, size = zlib.decompressobj(-zlib.MAX_WBITS), 0
    with path.open("rb") as stream:
        stream.seek(144 + meta.FileMetaInformationGroupLength)
        while block := stream.read(2**14):
            size += len(inflater.decompress(block))
            limits.DECOMPRESSED_BYTES.check(size, str(path))
