"""The selective test of a region: its hypothesis, the search, and the p-values."""

import contextlib
import functools
from dataclasses import dataclass, replace

import numpy as np

from onnx_si.base.errors import RewriteError
from onnx_si.base.notices import Notice
from onnx_si.graph.network import Network
from onnx_si.inference import pvalues
from onnx_si.inference.hypothesis import Hypotheses, Hypothesis, Observation
from onnx_si.records.options import Options
from onnx_si.records.results import RegionResult
from onnx_si.search.tracks import Plan, Progress
from onnx_si.search.truncation import UNWIDENED, search_along
from onnx_si.selection.choice import Choice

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
            truncation = search.truncation(
                hypothesis.observed,
                span,
                functools.partial(pvalues.may_reject, hypothesis, self.options),
            )
            found = pvalues.tested(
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
