"""How a scan lies in the patient: its orientation, and a mask or a reference on its grid."""

import itertools
from dataclasses import replace

import numpy as np

from onnx_si.base.messages import InputError, describe_shape
from onnx_si.formats.stored import Geometry, Stored

# Two grids are one if no voxel is off by this share of its side. Headers round to float32.
SAME_VOXEL = 0.05

# The letter for an axis that points along each of the world's, and against it.
TOWARD = "RAS"
AWAY = "LPI"


def orientation(stored: Stored, axes: int, index: int) -> str | None:
    """Where the spatial axes of a file's image number `index` point, as in "RAS"."""
    if (placed := stored.geometry) is None:
        return None
    affine = placed.affine
    if placed.planes is not None and axes <= 2:
        affine = placed.planes[index % len(placed.planes)]
    long = [axis for axis, length in enumerate(placed.shape) if length > 1]
    if len(long) < axes:
        return None
    directions = affine[:3, long[:axes] if stored.slices_last else long[-axes:]]
    with np.errstate(all="ignore"):
        sizes = np.nan_to_num(np.abs(directions) / np.linalg.norm(directions, axis=0))
    nearest = max(
        itertools.permutations(range(3), axes), key=lambda rows: sizes[rows, range(axes)].sum()
    )
    return "".join(
        (TOWARD if directions[row, i] > 0 else AWAY)[row] for i, row in enumerate(nearest)
    )


def spacing(stored: Stored, axes: int) -> list[float] | None:
    """The millimetres from one pixel to the next, along each spatial axis of a file's images."""
    if (placed := stored.geometry) is None:
        return list(stored.spacing) if stored.spacing and len(stored.spacing) == axes else None
    long = [axis for axis, length in enumerate(placed.shape) if length > 1]
    if len(long) < axes:
        return None
    directions = placed.affine[:3, long[:axes] if stored.slices_last else long[-axes:]]
    return np.linalg.norm(directions, axis=0).tolist()


def turning(own: str, wanted: str) -> tuple[list[int], list[bool]]:
    """The order of axes, and then the flips, that take one orientation to the other."""
    ours, theirs = (
        [(TOWARD + AWAY).index(letter) % 3 for letter in each] for each in (own, wanted)
    )
    if sorted(ours) != sorted(theirs):
        raise InputError(
            f"its orientation is {own}, and that of the normal images {wanted}: it is sliced in "
            "another plane; resample it to theirs"
        )
    order = [ours.index(axis) for axis in theirs]
    return order, [own[i] != letter for i, letter in zip(order, wanted)]


def aligned(companion: Stored, image: Stored, what: str, shared: bool) -> Stored:
    """A `companion` on the image's own axes, where both say how they lie in space.

    One DICOM slice that is `shared` by all images serves at any height.
    """
    own = companion.geometry
    target = image.geometry
    if own is None or target is None:
        return companion
    values = companion.values.reshape(
        *own.shape, *companion.values.shape[3 if companion.slices_last else -1 :]
    )
    any_height = shared and not companion.slices_last and own.shape[0] == 1
    parts = [_taken(values, own, plane, what, any_height) for plane in _planes(target)]
    if image.slices_last and not companion.slices_last:
        parts = [part[..., 0] for part in parts]
    picture = companion.picture and not image.slices_last
    return replace(
        companion, values=np.concatenate(parts), picture=picture, slices_last=image.slices_last
    )


def _planes(placed: Geometry) -> list[Geometry]:
    """The geometry of each DICOM frame, which may lie in any order and at any distance."""
    if placed.planes is None:
        return [placed]
    return [Geometry(each, (1, *placed.shape[1:])) for each in placed.planes]


def _taken(
    values: np.ndarray, own: Geometry, target: Geometry, what: str, any_height: bool
) -> np.ndarray:
    corners = np.array([(*c, 1) for c in itertools.product(*((0, n - 1) for n in target.shape))]).T
    for first, grid in enumerate([own] if own.even else _planes(own)):
        exact = (np.linalg.pinv(grid.affine) @ target.affine)[:3]
        if own.shape[2] == 1 < min(target.shape):
            exact[2] = 0  # One slice serves for every slice.
        if any_height:
            exact[0] = 0
        whole = np.round(np.nan_to_num(exact)).astype(np.int64)
        reached = whole @ corners
        on_voxels = np.abs(exact @ corners - reached).max() <= SAME_VOXEL
        unscaled = (np.abs(whole[:, :3]).sum(axis=0)[np.array(target.shape) > 1] <= 1).all()
        if on_voxels and unscaled and ((reached.T >= 0) & (grid.shape > reached.T)).all():
            along = np.indices(target.shape, sparse=True)
            return values[first:][
                tuple(sum(k * i for k, i in zip(row, along)) + row[3] for row in whole)
            ]
    raise InputError(
        f"{what} is on another grid than the image: its affine puts its "
        f"{describe_shape(own.shape)} voxels elsewhere than the image's "
        f"{describe_shape(target.shape)}; resample it to the image's grid"
    )
