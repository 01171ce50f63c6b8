"""NIfTI, in the physical units of its slope and intercept, and the alignment of two grids."""

import dataclasses
import itertools
import logging
import math
import warnings
from pathlib import Path

import numpy as np

from onnx_si.base import limits
from onnx_si.base.errors import InputError
from onnx_si.base.words import describe_shape
from onnx_si.files.stored import Geometry, Stored, medical_library

SINGLE, HEADERS, VOXELS = (".nii", ".nii.gz"), (".hdr", ".hdr.gz"), (".img", ".img.gz")

# Two grids are one if no voxel is off by this share of its side. Headers round to float32.
SAME_VOXEL = 0.05

MILLIMETRES = {"meter": 1000.0, "micron": 0.001}


def read_nifti(path: Path) -> list[Stored]:
    nibabel = medical_library("nibabel", path)
    with nibabel.imageglobals.LoggingOutputSuppressor(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        nibabel.imageglobals.logger.addHandler(logging.NullHandler())
        volume = nibabel.load(path)
        limits.DECOMPRESSED_BYTES.check(8 * math.prod(volume.shape), str(path))
        if volume.get_data_dtype().kind not in "iuf":
            raise ValueError("its voxels are not real numbers")
        header, geometry = volume.header, None
        # With both codes zero, as in every Analyze file, the header says nothing of orientation.
        if header.get("sform_code") or header.get("qform_code"):
            unit = MILLIMETRES.get(header.get_xyzt_units()[0], 1.0)
            affine = np.diag([unit, unit, unit, 1.0]) @ volume.affine
            geometry = Geometry(affine, (*volume.shape, 1, 1)[:3])
        return [Stored(volume.get_fdata(), slices_last=True, geometry=geometry)]


def other_half(path: Path) -> list[Path]:
    """The second file of a header and voxel pair, if `path` is one of such a pair."""
    for own, other in zip((*HEADERS, *VOXELS), (*VOXELS, *HEADERS)):
        if path.name.lower().endswith(own):
            stem = path.name[: -len(own)]
            return [
                p for end in (other, other.upper()) if (p := path.with_name(stem + end)).exists()
            ]
    return []


def aligned(companion: Stored, image: Stored, what: str) -> Stored:
    """A NIfTI `companion` on the image's own axes, where both say how they lie in space."""
    own, target = companion.geometry, image.geometry
    if own is None or target is None or not companion.slices_last:
        return companion
    exact = (np.linalg.pinv(own.affine) @ target.affine)[:3]
    if own.shape[2] == 1 < min(target.shape):
        exact[2] = 0  # One slice serves for every slice.
    whole = np.round(np.nan_to_num(exact)).astype(np.int64)
    corners = np.array([(*c, 1) for c in itertools.product(*((0, n - 1) for n in target.shape))]).T
    reached = whole @ corners
    if not (
        np.abs(exact @ corners - reached).max() <= SAME_VOXEL
        and (np.abs(whole[:, :3]).sum(axis=0)[np.array(target.shape) > 1] <= 1).all()
        and (reached.min(axis=1) >= 0).all()
        and (reached.max(axis=1) < own.shape).all()
    ):
        raise InputError(
            f"{what} is on another grid than the image: its affine puts its "
            f"{describe_shape(own.shape)} voxels elsewhere than the image's "
            f"{describe_shape(target.shape)}; resample it to the image's grid"
        )
    along = np.indices(target.shape, sparse=True)
    index = tuple(sum(k * i for k, i in zip(row, along)) + row[3] for row in whole)
    values = companion.values.reshape(*own.shape, *companion.values.shape[3:])[index]
    return dataclasses.replace(companion, values=values, slices_last=image.slices_last)
