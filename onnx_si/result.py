"""What a test returns."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from onnx_si.errors import OptionError
from onnx_si.stats import inference

FINDING_KEYS = (
    *("status", "region_size", "statistic", "standard_error", "null_value"),
    *("pvalue", "log10_pvalue", "significant", "pvalue_naive", "pvalue_bonferroni", "pvalue_oc"),
    *("ci_low", "ci_high", "intervals", "bounds", "fallback", "pieces", "survey_points"),
    *("verified_points", "max_verification_error", "message"),
)
RESULT_KEYS = (
    *("image", *FINDING_KEYS, "max_score", "method", "method_reason", "search", "device"),
    *("seconds", "warnings", "components", "image_sha256", "settings"),
)


@dataclass(frozen=True, eq=False)
class Finding:
    """The test of one region. `docs/reference.md` describes each attribute."""

    status: str
    message: str | None = None
    region: np.ndarray | None = field(default=None, repr=False)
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
    intervals: list[list[float]] | None = None
    fallback: bool = False
    pieces: int = 0
    survey_points: int = 0
    verified_points: int = 0
    max_verification_error: float | None = None
    settings: dict[str, Any] = field(default_factory=dict, repr=False)
    law: inference.Law | None = field(default=None, repr=False)

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The selective confidence interval for the contrast of the true signal.

        It is equal-tailed, or one-sided if the alternative is. An unbounded end is infinite.
        """
        if not 0 < level < 1:
            raise OptionError(f"the level must be between 0 and 1, not {level!r}")
        if self.law is None:
            raise OptionError(f"a result with the status {self.status!r} has no interval")
        return inference.confidence_interval(self.law, level, self.settings["alternative"])

    @cached_property
    def _ends(self) -> list[float | None]:
        ends = self.confidence_interval(1 - self.settings["alpha"]) if self.law else [math.inf] * 2
        return [end if math.isfinite(end) else None for end in ends]

    @property
    def ci_low(self) -> float | None:
        return self._ends[0]

    @property
    def ci_high(self) -> float | None:
        return self._ends[1]

    def to_dict(self) -> dict[str, Any]:
        """The values that `--json` prints."""
        return {key: getattr(self, key) for key in FINDING_KEYS}


@dataclass(frozen=True, eq=False)
class Result(Finding):
    """The test of one image. Its arrays have the shape of the array that was given."""

    image: str | None = None
    reconstruction: np.ndarray | None = field(default=None, repr=False)
    score: np.ndarray | None = field(default=None, repr=False)
    max_score: float | None = None
    method: str | None = None
    method_reason: str | None = None
    search: str | None = None
    device: str | None = None
    seconds: float | None = None
    warnings: list[str] = field(default_factory=list)
    components: list[Finding] | None = None
    image_sha256: str | None = None

    def to_dict(self) -> dict[str, Any]:
        row = {key: getattr(self, key) for key in RESULT_KEYS}
        if self.components is not None:
            row["components"] = [part.to_dict() for part in self.components]
        return row
