"""NIfTI, in the physical units of its slope and intercept."""

import logging
import math
import warnings
from pathlib import Path

import numpy as np

from onnx_si.base import limits
from onnx_si.base.messages import Notice
from onnx_si.formats.stored import Geometry, Stored, medical_library

SINGLE = (".nii", ".nii.gz")
HEADERS = (".hdr", ".hdr.gz")
VOXELS = (".img", ".img.gz")

# The spatial unit is in the low three bits of `xyzt_units`. The standard defines only these codes.
MILLIMETRES = {0: 1.0, 1: 1000.0, 2: 1.0, 3: 0.001}


def read_nifti(path: Path) -> list[Stored]:
    nibabel = medical_library("nibabel", path)
    with nibabel.imageglobals.LoggingOutputSuppressor(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        nibabel.imageglobals.logger.addHandler(logging.NullHandler())
        volume = nibabel.load(path)
        limits.DECOMPRESSED_BYTES.check(8 * math.prod(volume.shape), str(path))
        if volume.get_data_dtype().kind not in "iuf":
            raise ValueError("its voxels are not real numbers")
        header = volume.header
        geometry = None
        notes = []
        # With both codes zero, as in every Analyze file, the header says nothing of orientation.
        if header.get("sform_code") or header.get("qform_code"):
            unit = MILLIMETRES.get(code := int(header["xyzt_units"]) & 7, 1.0)
            text = f"a NIfTI header's xyzt_units has no valid unit: {code} is taken for millimetres"
            if code not in MILLIMETRES:
                notes.append(Notice("nifti_units", text))
            affine = np.diag([unit, unit, unit, 1.0]) @ volume.affine
            geometry = Geometry(affine, (*volume.shape, 1, 1)[:3])
        return [
            Stored(volume.get_fdata(), slices_last=True, warnings=tuple(notes), geometry=geometry)
        ]


def on_grid_of(path: Path, values: np.ndarray) -> bytes:
    """A NIfTI file of `values`, with the two affines and the units of the file `path`.

    Nothing else of its header is kept, since that may name the patient.
    """
    nibabel = medical_library("nibabel", path)
    source = nibabel.load(path)
    large = isinstance(source.header, nibabel.Nifti2Header)
    made = (nibabel.Nifti2Image if large else nibabel.Nifti1Image)(values, source.affine)
    if isinstance(source.header, nibabel.Nifti1Header):
        made.set_qform(*source.header.get_qform(coded=True))
        made.set_sform(*source.header.get_sform(coded=True))
        made.header["xyzt_units"] = source.header["xyzt_units"]
        made.header["pixdim"] = source.header["pixdim"]
    return made.to_bytes()


def is_nifti(path: Path) -> bool:
    return path.name.lower().endswith(SINGLE) or bool(other_half(path))


def other_half(path: Path) -> list[Path]:
    """The second file of a header and voxel pair, if `path` is one of such a pair."""
    for own, other in zip((*HEADERS, *VOXELS), (*VOXELS, *HEADERS)):
        if path.name.lower().endswith(own):
            stem = path.name[: -len(own)]
            return [
                p for end in (other, other.upper()) if (p := path.with_name(stem + end)).exists()
            ]
    return []
