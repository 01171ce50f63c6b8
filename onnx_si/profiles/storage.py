"""A profile's header and arrays, to and from its file. `docs/formats.md` has each version."""

import json
import os
import zipfile
from pathlib import Path
from typing import NotRequired, TypedDict, cast

import numpy as np

from onnx_si.base import limits
from onnx_si.base.atomic import replacing
from onnx_si.base.layout import LAYOUTS, grid_of, squeezed
from onnx_si.base.messages import InputError
from onnx_si.conformal.registry import STATISTICS
from onnx_si.conformal.statistic import Archive, Arrays, require_shapes
from onnx_si.formats.arrays import load_npz
from onnx_si.stats.noise import LowRank, Stationary


class Header(TypedDict):
    """Beside these, it holds the value of each option that the profile gives to a test."""

    threshold: float
    model_sha256: str
    decoder_sha256: str | None
    quantile: float
    shrinkage: float
    images: int
    shape: list[int]
    layout: str
    written_by: str
    # From version 2 on.
    stationary: NotRequired[bool]
    groups: NotRequired[int | None]
    ranked: NotRequired[int]
    own_weight: NotRequired[float]
    windows: NotRequired[list[int]]
    masks: NotRequired[str | None]
    applied_scale: NotRequired[float | None]
    stored_type: NotRequired[str | None]
    # From version 3 on.
    layers: NotRequired[list[str]]
    ranked_groups: NotRequired[int | None]
    false_alarm_bound: NotRequired[float | None]
    noise_fits: NotRequired[bool | None]
    copies: NotRequired[int]
    overlapping: NotRequired[int]
    most_unusual: NotRequired[list[str]]
    columns: NotRequired[list[str] | None]
    orientation: NotRequired[str | None]
    # From version 4 on.
    scan: NotRequired[str]
    near_copies: NotRequired[int]
    columns_apart: NotRequired[bool]
    spacing: NotRequired[list[list[float]] | None]
    stored_shape: NotRequired[list[int] | None]
    # From version 5 on.
    statistics: NotRequired[list[str]]
    labelled: NotRequired[int | None]
    labelled_groups: NotRequired[int | None]
    margin: NotRequired[int | None]
    split_seed: NotRequired[int]
    sample_rate: NotRequired[int | None]


FORMAT = "onnx-si profile"
VERSION = 5


def version_of(header: Header) -> int:
    first_keys = {"statistics": 5, "scan": 4, "layers": 3, "windows": 2}
    return next((version for key, version in first_keys.items() if key in header), 1)


def write(path: str | os.PathLike[str], header: Header, arrays: Arrays) -> None:
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise InputError("the normal images' values are too large to learn from; give --scale")
    text = json.dumps({"format": FORMAT, "version": version_of(header), **header}, allow_nan=False)
    members = {"header": np.frombuffer(text.encode(), np.uint8)} | arrays
    with replacing(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        for name, array in members.items():
            member = zipfile.ZipInfo(f"{name}.npy")
            if array.dtype == np.int8:  # Floats would hardly shrink.
                member.compress_type = zipfile.ZIP_DEFLATED
            with archive.open(member, "w", force_zip64=True) as part:
                np.save(part, array, allow_pickle=False)


def read(path: str | os.PathLike[str]) -> Archive:
    arrays = load_npz(Path(path), limits.PROFILE_BYTES)
    header = json.loads(arrays.pop("header").tobytes()) if "header" in arrays else {}
    if header.pop("format", None) != FORMAT:
        raise ValueError("it has no profile header")
    if (version := header.pop("version", None)) not in range(1, VERSION + 1):
        raise ValueError(f"its format version is {version}, not {VERSION}; upgrade onnx-si")
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("it holds values that are not finite")
    grid = grid_of(squeezed(tuple(header["shape"])), LAYOUTS[header["layout"]])
    archive = Archive(version_of(cast(Header, header)), header, arrays, grid, {})
    for name, kind in STATISTICS.items():
        if statistic := kind.stored(archive):
            archive.statistics[name] = statistic
    return archive


def noise_arrays(noise: LowRank) -> Arrays:
    arrays = {"diagonal": noise.diagonal, "factors": noise.factors}
    if noise.steps is not None:
        arrays["steps"] = noise.steps
    if noise.correlation:
        arrays |= {"channels": noise.correlation.channels, "spectrum": noise.correlation.spectrum}
    return arrays


def noise_of(archive: Archive) -> LowRank:
    arrays = archive.arrays
    grid = archive.grid
    diagonal = np.asarray(arrays["diagonal"], np.float64)
    steps = arrays.get("steps")
    correlation = None
    factors = np.asarray(arrays["factors"], np.float32 if steps is None else np.int8)
    require_shapes(steps is None or steps.shape == grid)
    require_shapes(arrays["mean"].shape == diagonal.shape == factors.shape[1:] == grid)
    if archive.header.get("stationary"):
        correlation = Stationary(arrays["channels"], arrays["spectrum"])
        sides = zip(correlation.spectrum.shape, grid[1:], strict=True)
        require_shapes(correlation.channels.shape == grid[:1] * 2, *(a >= b for a, b in sides))
    if (diagonal < 0).any() or (correlation and (correlation.spectrum < 0).any()):
        raise ValueError("it holds negative variances")
    return LowRank(factors, diagonal, correlation, steps)
