"""What `fit` learnt from normal images, and the warnings of a test that does not suit it."""

import hashlib
import json
import math
import os
import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import numpy as np

from onnx_si.base.arrays import fingerprint, numbered
from onnx_si.base.messages import InputError, Notice, counted, reported_as
from onnx_si.conformal.registry import verdict_name
from onnx_si.conformal.scan import Scan
from onnx_si.conformal.scan_version2 import Version2Scan
from onnx_si.conformal.statistic import Arrays, Statistic
from onnx_si.images.unpacking import Scaling
from onnx_si.profiles import storage
from onnx_si.profiles.storage import Header
from onnx_si.records.options import SPECS, Options, Settings, flag
from onnx_si.selection.selector import rule_of
from onnx_si.stats.conformal import Ranking
from onnx_si.stats.noise import LowRank
from onnx_si.stats.rates import shift

# The threshold means something only with the score that it was chosen for.
SCORING = ("threshold", "score", "filter", "direction")
FILES = tuple(name for name, spec in SPECS.items() if spec.group == "files")
READING = (*FILES, "activation", "output_channels", "reconstructs")

# The options that a profile gives to a test.
REMEMBERED = (*SCORING, "select", "scan", "search", "model_output", *READING)

# These only say how to find the samples in a file.
HARMLESS = ("patches", "id", "ignore")

# Pixels within this factor of the normal ones are of their size.
SAME_SPACING = 1.05

SHIFTS = {
    "low": (
        "these images as a whole are not like the profile's: {}; the usual causes are a profile of "
        "the model's own training images, another preparation of the images, drift since the "
        "profile was fitted, or a batch that really is mostly defective"
    ),
    "high": (
        "these images as a whole are plainer than the profile's: {}; an anomaly will be missed "
        "more often; the usual causes are another preparation, drift, defects among the profile's "
        "images, or that the model learnt from these images"
    ),
}


@dataclass(frozen=True, eq=False)
class Profile:
    """What `fit` learnt: how images are prepared, the conformal p-value, the noise, a threshold.

    Attributes
    ----------
    header : dict
        The values that `onnx-si fit --json` prints, such as `noise_fits` and `most_unusual`.
    threshold : float
        The threshold that it gives to a test.
    suspected_groups : ndarray or None
        After `fit`, a label for each normal image, which near duplicates share. It is not stored.

    Examples
    --------
    >>> import os, tempfile, numpy as np, onnx_si
    >>> normal = np.random.default_rng(0).standard_normal((60, 16, 16))
    >>> profile = onnx_si.fit(onnx_si.example("vae_torch.onnx"), normal)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     profile.save(os.path.join(folder, "good.profile"))
    ...     onnx_si.Profile.load(os.path.join(folder, "good.profile")).header["images"]
    60
    """

    mean: np.ndarray
    noise: LowRank
    header: Header
    name: str = "<profile in memory>"
    statistics: dict[str, Statistic] = field(default_factory=dict)
    fingerprints: np.ndarray | None = None
    suspected_groups: np.ndarray | None = None
    inputs: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def scan(self) -> Scan | Version2Scan | None:
        return cast(Scan | Version2Scan | None, self.statistics.get("scan"))

    @property
    def options(self) -> dict[str, object]:
        """The defaults that it gives to a test. Version 1 only recorded how it read its images."""
        names = REMEMBERED if self.scan else SCORING
        return {name: value for name, value in self.header.items() if name in names}

    @property
    def threshold(self) -> float:
        return float(self.header["threshold"])

    @property
    def scaling(self) -> Scaling | None:
        """How its images were scaled, if they all were alike."""
        scale = self.header.get("applied_scale")
        kind = self.header.get("stored_type")
        offset = Options.of({"offset": self.header.get("offset")}).offset
        return None if scale is None else Scaling(scale, offset or 0.0, str(kind))

    @property
    def sha256(self) -> str:
        digest = hashlib.sha256(json.dumps(self.header, sort_keys=True).encode())
        arrays = self._arrays()
        for name in sorted(arrays) if storage.version_of(self.header) > 2 else arrays:
            digest.update(np.ascontiguousarray(arrays[name]).ravel().data)
        return digest.hexdigest()

    def usable(self, options: Options) -> dict[str, Statistic]:
        """The statistics that can rank an image under these `options`.

        Where the model's score cannot join the scan, as in older profiles, the scan stands for
        both.
        """
        found = {
            n: each for n, each in self.statistics.items() if not self.why_unusable(n, options)
        }
        return ({"all": found["scan"]} if "scan" in found else {}) | found

    def ranking(self, options: Options) -> Ranking | None:
        """The calibration images' values of the statistic that gives the verdict."""
        statistic = self.usable(options).get(verdict_name(options))
        return statistic.ranking(options) if statistic else None

    def why_unusable(self, name: str, options: Options) -> str | None:
        """Why the statistic `name` cannot rank an image that is tested with these `options`."""
        if name not in self.statistics:
            return f"the profile {self.name} is of an earlier version; run `onnx-si fit` again"
        if changed := ", ".join(map(flag, self.statistics[name].changed(self.fitted, options))):
            return f"the profile {self.name} has another {changed}; fit with the same"
        return None

    @cached_property
    def fitted(self) -> Options:
        return Options.of({name: self.header.get(name) for name in REMEMBERED})

    def group_seed(self, label: str, options: Options) -> int | None:
        """For the draws that cut down a large group. Earlier versions made none."""
        if storage.version_of(self.header) < 4:
            return None
        return zlib.crc32(f"{options.seed or 0} {label}".encode(errors="backslashreplace"))

    def holds(self, sha256: str) -> bool:
        return fingerprint(sha256) in self._known

    @cached_property
    def _known(self) -> set[int]:
        return set() if self.fingerprints is None else set(self.fingerprints.tolist())

    def notices(self, settings: Settings, constants: Mapping[str, np.ndarray]) -> Iterator[Notice]:
        """About a test with these `settings`, and these `constants` for further inputs."""
        options = settings.options
        header = self.header
        fitted = self.fitted
        differ = [
            n for n in ("model", "decoder") if settings.sha256(n) != header.get(f"{n}_sha256")
        ]
        differ += [
            n for n in READING if n not in HARMLESS and getattr(options, n) != getattr(fitted, n)
        ]
        if fitted.model_output not in (None, options.model_output):
            differ.append("model_output")
        for name, values in self.inputs.items():
            if not np.array_equal(values.ravel(), np.ravel(constants.get(name, []))):
                differ.append(f"input {name}")
        applied = self.scaling.scale if self.scaling else math.nan
        if "scale" in differ and math.isclose(options.scale or 0, applied, rel_tol=1e-4):
            differ.remove("scale")
        if options.threshold == self.threshold:
            pairs = {name: {getattr(options, name), getattr(fitted, name)} for name in SCORING}
            differ += [name for name, pair in pairs.items() if len(pair - {None}) > 1]
            if options.normalize:
                yield Notice(
                    "normalized_threshold",
                    "the profile's threshold is for plain scores: --normalize puts them between 0 "
                    "and 1; give a --threshold of its own",
                )
        if differ:
            yield Notice(
                "profile_differs",
                f"the profile {self.name} was fitted with a different {', '.join(differ)}; run "
                "`onnx-si fit` again",
            )
        yield from self.too_few(options)
        yield from self._of_its_age()

    def of_spacing(self, spacing: list[float] | None) -> Iterator[Notice]:
        """A notice if an image's pixels are of another size than those of any normal one."""
        if not (spacing and (known := self.header.get("spacing"))):
            return
        least, most = np.array(known)
        if (
            len(spacing) == len(least)
            and not ((least / SAME_SPACING <= spacing) & (spacing <= most * SAME_SPACING)).all()
        ):
            usual, own = (
                " x ".join(f"{mm:.3g}" for mm in x) for x in ((least + most) / 2, spacing)
            )
            yield Notice(
                "pixel_spacing",
                f"its pixels are of another size than the normal images': {own} mm, against "
                f"{usual}; resample it to theirs, or it may be flagged for that alone",
            )

    def too_few(self, options: Options) -> Iterator[Notice]:
        """A notice if no conformal p-value can reach the level."""
        alpha = options.alpha
        count = self.header.get("labelled_groups")
        if count and 1 / (count + 1) > alpha:
            unit = "image" if count == self.header["labelled"] else "group"
            yield Notice(
                "too_few_labelled",
                f"too few labelled {unit}s for a core at level {alpha:g}: there are {count:,}, and "
                f"it needs {math.ceil(1 / alpha - 1 - 1e-9):,}; the core rests on normal images",
            )
        ranking = self.ranking(options)
        if ranking is None or ranking.least <= alpha:
            return
        needed = math.ceil(ranking.own_weight * (1 / alpha - 1) - 1e-9)
        unit = "group" if self.header.get("ranked_groups") else "image"
        yield Notice(
            f"too_few_{unit}s",
            f"too few normal {unit}s for a verdict at level {alpha:g}: it ranks "
            f"among {counted(len(ranking.sizes), unit)}, so the conformal p-value is at least "
            f"{ranking.least:.2g}; that level needs {needed:,} ranked {unit}s, so give `fit` about "
            f"{math.ceil(1.5 * needed):,} or more",
        )

    def unlike(
        self, pvalues: Sequence[float | None], groups: Sequence[object] | np.ndarray | None
    ) -> Iterator[Notice]:
        """A notice if a batch's conformal p-values as a whole are not those of normal images."""
        ranked = {i: pvalue for i, pvalue in enumerate(pvalues) if pvalue is not None}
        if self.scan is None or not ranked:
            return
        labels = None if groups is None else numbered([groups[i] for i in ranked])
        values = list(ranked.values())
        among = len(self.scan.ranking(self.fitted).sizes)
        if side := shift(values, labels, among):
            median = f"their median p-value is {np.median(values):.2g}, where normal ones give 0.5"
            yield Notice(f"batch_{side}", SHIFTS[side].format(median))

    def _of_its_age(self) -> Iterator[Notice]:
        if storage.version_of(self.header) == 4 and self.header["masks"]:
            yield Notice(
                "mask_reaches_model",
                f"the profile {self.name} is of an earlier version: what its mask covers still "
                "reaches the model's p-value, and can make that wrong; run `onnx-si fit` again",
            )
        if storage.version_of(self.header) < 3:
            yield Notice(
                "old_profile",
                f"the profile {self.name} is of an earlier version: nothing has checked that its "
                "noise model fits, and on real images a selective p-value is often far too small; "
                "run `onnx-si fit` again",
            )
            if self.header.get("groups"):
                yield Notice(
                    "approximate_level",
                    "the profile has groups of an earlier version: the level of its conformal "
                    "p-value is approximate, and can be far too high; run `onnx-si fit` again",
                )

    def _arrays(self) -> Arrays:
        arrays: dict[str, np.ndarray | None] = {"mean": self.mean}
        arrays |= storage.noise_arrays(self.noise)
        for statistic in self.statistics.values():
            arrays |= statistic.arrays()
        arrays["fingerprints"] = self.fingerprints
        arrays |= {f"input {name}": values for name, values in self.inputs.items()}
        return {name: array for name, array in arrays.items() if array is not None}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to the file `path`, whole or not at all."""
        storage.write(path, self.header, self._arrays())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Profile":
        """Read the file `path`, which this or any earlier version wrote."""
        with reported_as(InputError, f"{path} cannot be read as a profile from `onnx-si fit`"):
            try:
                archive = storage.read(path)
                header = cast(Header, archive.header)
                profile = cls(
                    mean=np.asarray(archive.arrays["mean"], np.float64),
                    noise=storage.noise_of(archive),
                    header=header,
                    name=os.fspath(path),
                    statistics=archive.statistics,
                    fingerprints=archive.arrays.get("fingerprints"),
                    inputs=archive.named("input ", np.float64),
                )
                if not re.fullmatch("[RASLPI]*", header.get("orientation") or ""):
                    raise ValueError("its orientation is unknown")
                if np.ndim(header.get("spacing") or [[0], [0]]) != 2:
                    raise ValueError("its pixel spacing is damaged")
                Options.of({"ignore": header.get("columns")})
                Options.of({"scale": header.get("applied_scale"), "threshold": profile.threshold})
                rule_of(profile.fitted)
                verdict_name(profile.fitted)
            except ValueError as error:  # An option's error would pass for the user's own.
                raise ValueError(error) from None
        return profile

    @classmethod
    def of(cls, source: "Profile | str | os.PathLike[str] | None") -> "Profile | None":
        return source if source is None or isinstance(source, Profile) else cls.load(source)
