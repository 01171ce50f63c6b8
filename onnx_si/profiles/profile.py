"""The profile that `fit` writes. `docs/files.md` specifies the file."""

import hashlib
import json
import math
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from onnx_si.base import limits
from onnx_si.base.errors import InputError, reported_as
from onnx_si.base.layout import LAYOUTS, grid_of, squeezed
from onnx_si.base.words import counted
from onnx_si.files.arrays import load_npz
from onnx_si.files.atomic import replacing
from onnx_si.files.unpacking import Scaling
from onnx_si.records.options import Options, Settings
from onnx_si.scan.scan import Scan, Windows
from onnx_si.selection.detector import rule_of
from onnx_si.selection.filters import window_sizes
from onnx_si.stats.conformal import Ranking
from onnx_si.stats.noise import LowRank, Stationary

FORMAT, VERSION = "onnx-si profile", 2

# The threshold means something only with the score that it was chosen for.
FITTED = ("threshold", "score", "filter", "direction")
READING = ("scale", "offset", "channel")
RECORDED = ("model_sha256", "decoder_sha256", *READING)


def fingerprint(sha256: str) -> int:
    """Enough of an image's hash to know it again."""
    return int(sha256[:16], 16)


@dataclass(frozen=True, eq=False)
class Profile:
    """What normal images taught: their mean and noise, as (channels, *spatial), and a threshold.

    `scan` gives the conformal p-value, and `fingerprints` are of the images. Version 1 has neither.
    """

    mean: np.ndarray
    noise: LowRank
    header: dict[str, Any]
    name: str = "<profile in memory>"
    scan: Scan | None = None
    fingerprints: np.ndarray | None = None

    @property
    def options(self) -> dict[str, Any]:
        """The defaults that it gives to a test."""
        later = ("select", *READING) if self.scan else ()
        return {name: self.header[name] for name in (*FITTED, *later)}

    @property
    def threshold(self) -> float:
        return float(self.header["threshold"])

    @property
    def scaling(self) -> Scaling | None:
        """How its images were scaled, if they all were alike."""
        scale, kind = self.header.get("applied_scale"), self.header.get("stored_type")
        return None if scale is None else Scaling(scale, self.header["offset"] or 0.0, str(kind))

    @property
    def sha256(self) -> str:
        digest = hashlib.sha256(json.dumps(self.header, sort_keys=True).encode())
        for array in self._arrays().values():
            digest.update(np.ascontiguousarray(array).ravel().data)
        return digest.hexdigest()

    def holds(self, sha256: str) -> bool:
        return fingerprint(sha256) in self._known

    @cached_property
    def _known(self) -> set[int]:
        return set() if self.fingerprints is None else set(self.fingerprints.tolist())

    def doubts(self, settings: Settings) -> list[str]:
        """Warnings about a test whose `settings` are not those of the fit."""
        fitted, given, found = dict(self.header), dict(settings), []
        if (
            self.scaling
            and given["scale"]
            and math.isclose(given["scale"], self.scaling.scale, rel_tol=1e-4)
        ):
            fitted["scale"] = given["scale"]
        differ = [name for name in RECORDED if given.get(name) != fitted.get(name)]
        if given["threshold"] == self.threshold:
            both = [name for name in FITTED if None not in (given[name], fitted[name])]
            differ += [name for name in both if given[name] != fitted[name]]
            if given["normalize"]:
                found.append(
                    "the profile's threshold is for plain scores: --normalize puts them between 0 "
                    "and 1; give a --threshold of its own"
                )
        if words := ", ".join(name.removesuffix("_sha256") for name in differ):
            found.append(
                f"the profile {self.name} was fitted with a different {words}; run `onnx-si fit` "
                "again"
            )
        return [*found, *self.too_few(settings["alpha"])]

    def too_few(self, alpha: float) -> list[str]:
        """A warning if no conformal p-value can reach `alpha`."""
        if self.scan is None or (ranking := self.scan.ranking).least <= alpha:
            return []
        needed = math.ceil(ranking.weight * (1 / alpha - 1) - 1e-9)
        return [
            f"too few normal images to call any image anomalous at level {alpha:g}: it ranks among "
            f"{counted(len(ranking.features), 'image')}, so the conformal p-value is at least "
            f"{ranking.least:.2g}; give `fit` about {math.ceil(1.5 * needed):,} or more"
        ]

    def _arrays(self) -> dict[str, Any]:
        noise, scan, correlation = self.noise, self.scan, self.noise.correlation
        arrays: dict[str, Any] = {
            "mean": self.mean,
            "diagonal": noise.diagonal,
            "factors": noise.factors,
        }
        if correlation:
            arrays |= {"channels": correlation.channels, "spectrum": correlation.spectrum}
        if scan:
            arrays |= {"centres": scan.windows.centres, "weights": scan.windows.weights}
            arrays |= {"features": scan.ranking.features, "mask": scan.mask}
        arrays["fingerprints"] = self.fingerprints
        return {name: array for name, array in arrays.items() if array is not None}

    def save(self, path: str | os.PathLike[str]) -> None:
        header = json.dumps({"format": FORMAT, "version": VERSION} | self.header, allow_nan=False)
        arrays: dict[str, Any] = {"header": np.frombuffer(header.encode(), np.uint8)}
        with replacing(path) as stream:
            np.savez(stream, **arrays | self._arrays())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Profile":
        with reported_as(InputError, f"{path} cannot be read as a profile from `onnx-si fit`"):
            arrays = load_npz(Path(path), limits.PROFILE_BYTES)
            header = json.loads(arrays.pop("header").tobytes()) if "header" in arrays else {}
            if header.pop("format", None) != FORMAT:
                raise ValueError("it has no profile header")
            if (version := header.pop("version", None)) not in range(1, VERSION + 1):
                raise ValueError(f"its format version is {version}, not {VERSION}; upgrade onnx-si")
            if not all(np.isfinite(array).all() for array in arrays.values()):
                raise ValueError("it holds values that are not finite")
            grid = grid_of(squeezed(tuple(header["shape"])), LAYOUTS[header["layout"]])
            mean, noise = np.asarray(arrays["mean"], np.float64), _noise(arrays, header, grid)
            try:
                scan = _scan(arrays, header, grid) if "windows" in header else None
                profile = cls(
                    mean, noise, header, os.fspath(path), scan, arrays.get("fingerprints")
                )
                Options.of({"scale": header.get("applied_scale")})
                rule_of(Options.of(profile.options).resolved({}))
            except ValueError as error:
                raise ValueError(error) from None
        return profile

    @classmethod
    def of(cls, source: "Profile | str | os.PathLike[str] | None") -> "Profile | None":
        return source if source is None or isinstance(source, Profile) else cls.load(source)


def _require_shapes(*agree: bool) -> None:
    if not all(agree):
        raise ValueError("its arrays differ in shape")


def _noise(arrays: dict[str, np.ndarray], header: dict[str, Any], grid: tuple[int, ...]) -> LowRank:
    diagonal = np.asarray(arrays["diagonal"], np.float64)
    factors, correlation = np.asarray(arrays["factors"], np.float32), None
    _require_shapes(arrays["mean"].shape == diagonal.shape == factors.shape[1:] == grid)
    if header.get("stationary"):
        correlation = Stationary(arrays["channels"], arrays["spectrum"])
        sides = zip(correlation.spectrum.shape, grid[1:], strict=True)
        _require_shapes(correlation.channels.shape == grid[:1] * 2, *(a >= b for a, b in sides))
    if (diagonal < 0).any() or (correlation and (correlation.spectrum < 0).any()):
        raise ValueError("it holds negative variances")
    return LowRank(factors, diagonal, correlation)


def _scan(arrays: dict[str, np.ndarray], header: dict[str, Any], grid: tuple[int, ...]) -> Scan:
    sizes, features = window_sizes(header["windows"], "its windows"), arrays["features"]
    centres, weights = (np.asarray(arrays[name], np.float32) for name in ("centres", "weights"))
    layers, mask = 1 if header["score"] == "output" else 2, None
    if header["masks"] == "one":
        mask = arrays["mask"] != 0
    _require_shapes(
        centres.shape in ((layers, *grid), (1, 1, *grid[1:])) and len(centres) == layers,
        weights.shape == (len(sizes), layers + 1, *centres.shape[1:]),
        features.shape[1:] == (2 * len(sizes) * (layers + 1),) and len(features) > 0,
        mask is None or mask.shape == grid,
    )
    if not header["own_weight"] >= 1:
        raise ValueError("its own_weight is under 1")
    ranking = Ranking(features, float(header["own_weight"]))
    return Scan(
        Windows(sizes, centres, weights), ranking, header["score"], mask, header["masks"] == "own"
    )
