"""A profile's header and arrays, to and from its file. `docs/formats.md` has each version."""

import json
import os
import zipfile
from pathlib import Path
from typing import NotRequired, TypedDict, cast

import numpy as np

from onnx_si.base import limits
from onnx_si.base.atomic import replacing
from onnx_si.base.layout import LAYOUTS, Shape, grid_of, squeezed
from onnx_si.conformal.model_score import NormalScores
from onnx_si.conformal.scan import Scan, Scanner
from onnx_si.conformal.scan_version2 import Version2Scan
from onnx_si.formats.arrays import load_npz
from onnx_si.selection.score import window_sizes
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


FORMAT = "onnx-si profile"
VERSION = 4

Arrays = dict[str, np.ndarray]


def version_of(header: Header) -> int:
    first_keys = {"scan": 4, "layers": 3, "windows": 2}
    return next((version for key, version in first_keys.items() if key in header), 1)


def write(path: str | os.PathLike[str], header: Header, arrays: Arrays) -> None:
    text = json.dumps({"format": FORMAT, "version": version_of(header), **header}, allow_nan=False)
    members = {"header": np.frombuffer(text.encode(), np.uint8)} | arrays
    with replacing(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        for name, array in members.items():
            member = zipfile.ZipInfo(f"{name}.npy")
            if array.dtype == np.int8:  # Floats would hardly shrink.
                member.compress_type = zipfile.ZIP_DEFLATED
            with archive.open(member, "w", force_zip64=True) as part:
                np.save(part, array, allow_pickle=False)


def read(path: str | os.PathLike[str]) -> tuple[Header, Arrays]:
    arrays = load_npz(Path(path), limits.PROFILE_BYTES)
    header = json.loads(arrays.pop("header").tobytes()) if "header" in arrays else {}
    if header.pop("format", None) != FORMAT:
        raise ValueError("it has no profile header")
    if (version := header.pop("version", None)) not in range(1, VERSION + 1):
        raise ValueError(f"its format version is {version}, not {VERSION}; upgrade onnx-si")
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("it holds values that are not finite")
    return cast(Header, header), arrays


def _require_shapes(*agree: object) -> None:
    if not all(agree):
        raise ValueError("its arrays differ in shape")


def _grid(header: Header) -> Shape:
    return grid_of(squeezed(tuple(header["shape"])), LAYOUTS[header["layout"]])


def noise_arrays(noise: LowRank) -> Arrays:
    arrays = {"diagonal": noise.diagonal, "factors": noise.factors}
    if noise.steps is not None:
        arrays["steps"] = noise.steps
    if noise.correlation:
        arrays |= {"channels": noise.correlation.channels, "spectrum": noise.correlation.spectrum}
    return arrays


def noise_of(header: Header, arrays: Arrays) -> LowRank:
    diagonal = np.asarray(arrays["diagonal"], np.float64)
    grid = _grid(header)
    steps = arrays.get("steps")
    correlation = None
    factors = np.asarray(arrays["factors"], np.float32 if steps is None else np.int8)
    _require_shapes(steps is None or steps.shape == grid)
    _require_shapes(arrays["mean"].shape == diagonal.shape == factors.shape[1:] == grid)
    if header.get("stationary"):
        correlation = Stationary(arrays["channels"], arrays["spectrum"])
        sides = zip(correlation.spectrum.shape, grid[1:], strict=True)
        _require_shapes(correlation.channels.shape == grid[:1] * 2, *(a >= b for a, b in sides))
    if (diagonal < 0).any() or (correlation and (correlation.spectrum < 0).any()):
        raise ValueError("it holds negative variances")
    return LowRank(factors, diagonal, correlation, steps)


def scan_of(header: Header, arrays: Arrays) -> Scanner | None:
    if version_of(header) == 1:
        return None
    grid = _grid(header)
    is_map = header.get("score") == "output"
    _require_shapes(("mask" in arrays) == (header["masks"] == "one"), len(arrays["features"]) > 0)
    _require_shapes(arrays.get("mask", arrays["mean"]).shape == grid)
    if version_of(header) == 2:
        return _version_2(header, arrays, grid, is_map)
    scan = Scan.stored(arrays, header["layers"], is_map, header["masks"] == "own")
    width = 2 * len(scan.layers)
    centres = scan.baseline.centres.values()
    _require_shapes(
        scan.features.shape == (len(scan.groups), width),
        arrays["standardisation"].shape == (3, width) and (arrays["standardisation"][1] > 0).all(),
        scan.usual.shape == grid and all(centre.shape[1:] == grid[1:] for centre in centres),
        "units" not in arrays or arrays["units"].shape == (2, grid[0], *[1] * (len(grid) - 1)),
        scan.excesses is None or scan.excesses.shape == scan.groups.shape,
        set(scan.layers) <= scan.baseline.weights.keys() and np.bincount(scan.groups).all(),
    )
    return scan


def scores_of(header: Header, arrays: Arrays) -> NormalScores | None:
    if version_of(header) < 4:
        return None
    scores = NormalScores(np.asarray(arrays["scores"], np.float64), arrays["score groups"])
    _require_shapes(scores.scores.shape == scores.groups.shape, len(scores.scores))
    _require_shapes(np.bincount(scores.groups).all())
    return scores


def inputs_of(arrays: Arrays) -> Arrays:
    """The constants of the model's further inputs."""
    names = [name for name in arrays if name.startswith("input ")]
    return {name.removeprefix("input "): np.asarray(arrays[name], np.float64) for name in names}


def _version_2(header: Header, arrays: Arrays, grid: Shape, is_map: bool) -> Version2Scan:
    sizes = window_sizes(header["windows"], "its windows")
    features = arrays["features"]
    centres, weights = (np.asarray(arrays[name], np.float32) for name in ("centres", "weights"))
    layers = 1 if is_map else 2
    mask = arrays["mask"] != 0 if "mask" in arrays else None
    _require_shapes(
        centres.shape in ((layers, *grid), (1, 1, *grid[1:])) and len(centres) == layers,
        weights.shape == (len(sizes), layers + 1, *centres.shape[1:]),
        features.shape[1:] == (2 * len(sizes) * (layers + 1),),
    )
    if not (weight := float(header["own_weight"])) >= 1:
        raise ValueError("its own_weight is under 1")
    own_masks = header["masks"] == "own"
    return Version2Scan(sizes, centres, weights, features, weight, arrays["mean"], mask, own_masks)
