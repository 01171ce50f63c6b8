"""The selective test of a region: its hypothesis, the search, the p-values and the interval."""

import contextlib
import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from onnx_si.base.messages import InputError, Notice, RewriteError
from onnx_si.graph.network import Network
from onnx_si.inference.hypothesis import Hypotheses, Hypothesis, Observation
from onnx_si.records.options import Options
from onnx_si.records.results import RegionResult
from onnx_si.search.tracks import Plan, Progress
from onnx_si.search.truncation import UNWIDENED, Search, search_along
from onnx_si.selection.selector import Choice
from onnx_si.stats import truncated
from onnx_si.stats.intervals import Interval, IntervalSet

# A statistic this close to an end of the truncation set, in standard errors, is on it.
ON_THE_END = 1e-12

# A p-value gets every probe if it is at most NOTABLE or twice the level, unless it is at most the
# share FAR_BELOW of the level. docs/method.md proves that the level then holds.
NOTABLE = 0.1
FAR_BELOW = 0.25

# An end of a confidence interval that shifts by less than this share has not moved.
UNMOVED = 1e-8


def is_close_call(hypothesis: Hypothesis, options: Options, truncation: IntervalSet) -> bool:
    """Whether the p-value is so near the level that small holes in the set could change the
    verdict."""
    distribution = truncated.conditional_distribution(
        hypothesis.statistic, hypothesis.sd, truncation, options.randomize
    )
    log_pvalue = truncated.log_pvalue(distribution, hypothesis.line.null, options.alternative)
    if log_pvalue <= math.log(FAR_BELOW * options.alpha):
        return False
    return not log_pvalue > math.log(max(NOTABLE, 2 * options.alpha))


def with_pvalues(
    region: RegionResult,
    hypothesis: Hypothesis,
    truncation: IntervalSet,
    search: Search,
    log_choices: float,
    options: Options,
) -> RegionResult:
    """`region`, with its test. It is one of `exp(log_choices)` that could have been selected."""
    t = hypothesis.statistic
    sd = hypothesis.sd
    z = hypothesis.observed
    null = hypothesis.line.null
    margin = ON_THE_END * (sd + abs(z))
    if not any(low + margin < z < high - margin for low, high in truncation):
        raise InputError(
            "the image lies on the very edge of its own selection, where there is no p-value: "
            "a score ties with the threshold or with another peak, or two pixels tie for "
            "--contrast max; change --threshold slightly, or use --randomize"
        )

    def log_pvalue(given: IntervalSet) -> float:
        distribution = truncated.conditional_distribution(t, sd, given, options.randomize)
        return truncated.log_pvalue(distribution, null, options.alternative)

    piece = IntervalSet((truncation.around(z),)).clipped(*search.piece or (z, z))
    truncation, (low, high) = _with_interval(hypothesis, truncation, search, options)
    selective = log_pvalue(truncation)
    naive = truncated.log_naive_pvalue(t, sd, null, options.alternative)
    significant = math.exp(selective) <= options.alpha
    work = search.work
    return replace(
        region,
        status="tested",
        statistic=t,
        standard_error=sd,
        null_value=null,
        pvalue=math.exp(selective),
        log10_pvalue=selective / math.log(10),
        significant=significant,
        pvalue_naive=math.exp(naive),
        pvalue_bonferroni=math.exp(min(naive + log_choices, 0.0)),
        pvalue_oc=math.exp(log_pvalue(piece)) if piece else None,
        ci_low=low if math.isfinite(low) else None,
        ci_high=high if math.isfinite(high) else None,
        interval_agrees=significant != (low <= null <= high),
        intervals=[list(part) for part in truncation],
        fallback=search.fallback,
        pieces=work.pieces,
        survey_points=work.survey_points,
        probes=work.probes,
        verified_points=work.verified_points,
        max_verification_error=work.max_error if work.verified_points else None,
    )


def _with_interval(
    hypothesis: Hypothesis, truncation: IntervalSet, search: Search, options: Options
) -> tuple[IntervalSet, Interval]:
    """The confidence interval, with the search widened as far as that can move its ends."""
    t = hypothesis.statistic
    sd = hypothesis.sd
    line = hypothesis.line

    def interval(given: IntervalSet) -> Interval:
        distribution = truncated.conditional_distribution(t, sd, given, options.randomize)
        return truncated.confidence_interval(distribution, 1 - options.alpha, options.alternative)

    ends = interval(truncation)
    wider = truncation
    while True:
        reached = [z for e in ends if math.isfinite(e) for z in line.heavy(hypothesis.observed, e)]
        if not reached or not (more := search.widened((min(reached), max(reached)))):
            return truncation, ends
        wider |= more
        moved = interval(wider)
        if all(math.isclose(a - t, b - t, rel_tol=UNMOVED) for a, b in zip(ends, moved)):
            return truncation, ends
        truncation = wider
        ends = moved


# The user's own files are run at up to this many ends of the truncation set, and this many standard
# errors inside each, since an end may be a jump.
MOST_ENDS = 16
INSIDE = 1e-3


@dataclass(frozen=True)
class Selection:
    """What the model chose among the `eligible` pixels of an observation, from its `output`."""

    observation: Observation
    output: np.ndarray
    choice: Choice
    eligible: np.ndarray

    @property
    def others(self) -> np.ndarray:
        """What the region is compared with."""
        return self.eligible & ~self.choice.region


@dataclass(frozen=True)
class RegionTest:
    """For images of one layout. `open_ended` says that truncation sets often have no end."""

    plan: Plan
    hypotheses: Hypotheses
    options: Options
    open_ended: bool

    def __call__(
        self,
        found: RegionResult,
        region: np.ndarray,
        selection: Selection,
        progress: Progress | None,
    ) -> tuple[RegionResult, list[Notice]]:
        """`found`, which describes `region`, with its test. It may be a part of the selected
        one."""
        choice = selection.choice
        hypothesis = self.hypotheses.about(
            selection.observation, region, selection.others, selection.eligible
        )
        if hypothesis is None:
            message = "the region leaves no pixel to compare it with; raise --threshold"
            return replace(found, status="no_region", message=message), []
        span = hypothesis.line.span(hypothesis.observed, not self.open_ended)
        search = search_along(self.plan, hypothesis.line, choice.event, hypothesis.bounds, progress)
        with np.errstate(over="ignore", invalid="ignore"):  # The search checks what comes out.
            close_call = functools.partial(is_close_call, hypothesis, self.options)
            truncation = search.truncation(hypothesis.observed, span, close_call)
            found = with_pvalues(
                found, hypothesis, truncation, search, choice.log_choices, self.options
            )
        _check_ends(self.plan.network, found, hypothesis, search.propagated.at_ends)
        return found, [UNWIDENED] if search.cut_short else []


def _check_ends(
    network: Network, found: RegionResult, hypothesis: Hypothesis, known: dict[float, np.ndarray]
) -> None:
    """Hold the set's ends against the user's files. The pieces' own values may save our passes."""
    parts = np.array(found.intervals)
    line = hypothesis.line
    if all(end in known for end in parts.flat):
        with contextlib.suppress(RewriteError):
            outputs = np.array([known[end] for end in parts.flat])
            return network.check(line.at(parts.ravel()), outputs)
    inner = (parts + np.minimum(np.diff(parts) / 4, INSIDE * line.sd) * [1, -1]).ravel()
    return network.check(
        line.at(inner[np.argsort(np.abs(inner - hypothesis.observed))[:MOST_ENDS]])
    )
