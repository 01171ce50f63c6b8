"""What is found in one image. A field here is a key of the JSON and a column of the table."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from onnx_si.base.frame import Frame, Names
from onnx_si.base.messages import Notice, OptionError, codes
from onnx_si.records.options import Settings
from onnx_si.stats import truncated
from onnx_si.stats.intervals import IntervalSet


def unlisted() -> Any:
    """An attribute that is no key of the JSON or the table."""
    return field(default=None, repr=False, metadata={"key": False})


@dataclass(frozen=True, eq=False)
class RegionResult:
    """The selective test of one region. `docs/reference.md` describes each attribute."""

    status: str
    message: str | None = None
    region: np.ndarray | None = unlisted()
    region_size: int | None = None
    bounds: list[list[int]] | None = None
    statistic: float | None = None
    standard_error: float | None = None
    null_value: float | None = None
    pvalue: float | None = None
    log10_pvalue: float | None = None
    significant: bool | None = None
    pvalue_naive: float | None = None
    pvalue_bonferroni: float | None = None
    pvalue_oc: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None
    interval_agrees: bool | None = None
    intervals: list[list[float]] | None = None
    fallback: bool = False
    pieces: int = 0
    survey_points: int = 0
    probes: int = 0
    verified_points: int = 0
    max_verification_error: float | None = None
    settings: Settings = field(default_factory=Settings, repr=False, metadata={"key": False})

    @property
    def distribution(self) -> truncated.Distribution | None:
        """The statistic's distribution given the selection, if the region was tested."""
        if self.intervals is None or self.statistic is None or self.standard_error is None:
            return None
        truncation = IntervalSet(tuple((low, high) for low, high in self.intervals))
        gamma = self.settings.options.randomize
        return truncated.conditional_distribution(
            self.statistic, self.standard_error, truncation, gamma
        )

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The selective confidence interval for the contrast of the true signal.

        Parameters
        ----------
        level : float
            The confidence level, between 0 and 1.

        Returns
        -------
        low, high : float
            Equal-tailed, or one-sided if the alternative is. An unbounded end is infinite.

        Examples
        --------
        >>> import onnx_si
        >>> test = onnx_si.SelectiveTest(onnx_si.example("vae_torch.onnx"))
        >>> low, high = test.run(onnx_si.example("anomalous.npy")).confidence_interval(0.9)
        >>> 0 < low < high
        True
        """
        if not 0 < level < 1:
            raise OptionError(f"the level must be between 0 and 1, not {level!r}")
        if (distribution := self.distribution) is None:
            raise OptionError(f"a result with the status {self.status!r} has no interval")
        return truncated.confidence_interval(distribution, level, self.settings.options.alternative)

    def to_dict(self) -> dict[str, Any]:
        """The values that `--json` prints."""
        return {key: getattr(self, key) for key in REGION_KEYS}


@dataclass(frozen=True)
class ScanFinding:
    """One of a result's `findings`: a place that passes the level.

    `excess` is the image's mean in `box` less the normal mean, in the file's own units. `confirmed`
    says that the interval from `excess_low` to `excess_high` leaves out zero. `layer` is the family
    of feature maps that found it. `in_region` says whether the model's region touches it, and
    `in_core` whether the core does. `found_by` is "scan", "model" or "both". In a table, `column`
    names its peak's column; in a recording, `time` is the id of its peak's row.
    """

    pvalue: float
    peak: list[int]
    size: int
    box: list[list[int]]
    excess: float
    excess_low: float | None
    excess_high: float | None
    confirmed: bool
    layer: str | None = None
    in_region: bool | None = None
    column: str | None = None
    time: str | None = None
    in_core: bool | None = None
    found_by: str | None = None


@dataclass(frozen=True, eq=False)
class Record(RegionResult):
    """All that is printed and stored of one image. A new key goes last."""

    image: str | None = None
    pvalue_conformal: float | None = None
    anomalous: bool | None = None
    anomaly_peak: list[int] | None = None
    anomaly_window: int | None = None
    anomaly_statistic: float | None = None
    normal_images: int | None = None
    max_score: float | None = None
    method: str | None = None
    method_reason: str | None = None
    search: str | None = None
    device: str | None = None
    seconds: float | None = None
    warnings: list[Notice] = field(default_factory=list)
    components: list[RegionResult] | None = None
    image_sha256: str | None = None
    noise_fits: bool | None = None
    findings: list[ScanFinding] | None = None
    group: str | None = None
    pvalue_group: float | None = None
    place: list[list[int]] | None = None
    pvalue_model: float | None = None
    core_size: int | None = None
    pvalue_core: float | None = None
    core_basis: str | None = None
    core_reason: str | None = None
    core_mm: float | None = None
    spacing: list[float] | None = None
    normal_groups: int | None = None

    @property
    def warning_codes(self) -> list[str]:
        return codes(self.warnings)

    def to_dict(self) -> dict[str, Any]:
        row = {key: getattr(self, key) for key in RESULT_KEYS}
        row["components"] = self.components and [part.to_dict() for part in self.components]
        row["findings"] = self.findings and [dict(vars(place)) for place in self.findings]
        return row

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`. Keys that an earlier release lacked take their defaults."""
        row = dict(stored)
        settings = Settings(stored["settings"])
        kinds = row.pop("warning_codes", None) or ["uncoded"] * len(row["warnings"])
        row["warnings"] = list(map(Notice, kinds, row["warnings"]))
        if row["components"]:
            row["components"] = [
                RegionResult(**part, settings=settings) for part in row["components"]
            ]
        if row.get("findings"):
            row["findings"] = [ScanFinding(**place) for place in row["findings"]]
        row["settings"] = settings
        return cls(**row)

    def bare(self) -> "Record":
        """A copy without arrays, which is cheap to send and to keep."""
        return Record.from_dict(self.to_dict())


def _keys(kind: type[RegionResult]) -> list[str]:
    return [f.name for f in dataclasses.fields(kind) if f.metadata.get("key", True)]


REGION_KEYS = tuple(_keys(RegionResult))
RESULT_KEYS = tuple(dict.fromkeys(["image", "status", "warning_codes", *_keys(Record), "settings"]))
TEXT_KEYS = {f.name for f in dataclasses.fields(Record) if f.type in (str, str | None)}


@dataclass(frozen=True)
class Core:
    """The `pixels` of a region that pass a test of all windows at once, on some `basis`.

    `pvalue` is the least level at which there are any. Without a basis, there is only a `reason`.
    """

    basis: str | None = None
    pixels: np.ndarray | None = None
    pvalue: float | None = None
    reason: str | None = None


class Deferred:
    """An array that is made when it is first asked for, or before it goes to another process."""

    def __init__(self, make: Callable[[], np.ndarray]) -> None:
        self.make = make

    @cached_property
    def values(self) -> np.ndarray:
        return self.make()

    def __getstate__(self) -> dict[str, np.ndarray]:
        return {"values": self.values}


@dataclass(frozen=True, eq=False)
class VerdictMaps:
    """What is behind a conformal p-value. `places` are the findings, and `mask` their outlines.

    `heat` is the statistic at each pixel, which passes the level above `critical`. `normal` has the
    normal images' statistics.
    """

    mask: np.ndarray
    peak: tuple[int, ...]
    places: tuple[ScanFinding, ...]
    heat: Deferred
    critical: float
    normal: np.ndarray


@dataclass(frozen=True, eq=False)
class Maps:
    """What a picture shows, on the model's (channels, *spatial) and its scale.

    The `frame` leads from those axes to the array that was given.
    """

    frame: Frame
    image: np.ndarray
    output: np.ndarray
    score: np.ndarray
    region: np.ndarray
    eligible: np.ndarray
    verdict: VerdictMaps | None = None
    names: Names | None = None
    core: np.ndarray | None = None
    truth: np.ndarray | None = None
