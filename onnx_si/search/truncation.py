"""Find the truncation set: the z at which the line's image is selected as the observed one was."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from onnx_si.base.messages import LimitError, ModelError, Notice, VerificationError
from onnx_si.search.event import Event
from onnx_si.search.line import Line
from onnx_si.search.survey import Survey
from onnx_si.search.tracks import Plan, Prober, Progress, Propagated, Track, Work
from onnx_si.stats.intervals import Interval, IntervalSet

# So many pieces take about as long to propagate as to probe.
WORTH_PROBING = 3.0

# Widening stops this many standard errors out, or after this many more points or pieces.
WIDEST_REACH = 1e6
WIDENING_WORK = 4000

UNWIDENED = Notice(
    "interval_not_widened",
    "the search could not be widened to the ends of the confidence interval: the model is not "
    "finite, or too rough, that far out; the p-value stands, but the interval's ends may be off",
)

# If the image lies in a dropped cell, those are surveyed again, with each first cell in so many
# parts, and then so many. If those drop it too, all that is left is propagated.
FINER = (4, 32)

# Without rules, a search starts from this many parts of each first cell: a guided one, then an
# exhaustive one, and then ever finer ones if the image lies on an island that those missed.
TIERS = (1, 256, 4096, 65536)

# Two sampled searches place the same end up to this many standard errors apart.
SLIVER = 1e-5

# After a failed probe the sampled method starts again, with this many times the probes.
MORE_PROBES = 4
ROUNDS = 4


class Search(ABC):
    """One search along one line, within `bounds`. Its `track` spans what it has searched.

    `propagated` is what all its pieces have shown. `cut_short` says that the model did not let it
    be widened.
    """

    def __init__(self, track: Track, bounds: Interval) -> None:
        self.track = track
        self.plan = track.plan
        self.line = track.line
        self.work = track.work
        self.bounds = bounds
        self.survey = Survey(track)
        self.propagated = Propagated()
        self.fallback = False
        self.cut_short = False

    @property
    def piece(self) -> Interval | None:
        """The stretch around the observed z with no breakpoint, if the method can tell."""
        return self.propagated.piece if self.plan.exact else None

    def truncation(
        self,
        observed: float,
        span: Interval,
        is_close_call: Callable[[IntervalSet], bool] | None = None,
    ) -> IntervalSet:
        """The set within `span`. If a guided search drops `observed`, the part that it dropped.

        A set gets all its probes only if the test on it `is_close_call`.
        """
        self.observed = observed
        self.is_close_call = is_close_call
        span = max(span[0], self.bounds[0]), min(span[1], self.bounds[1])
        self.track = replace(self.track, span=span)
        return self._around(observed, IntervalSet.of([span]))

    def widened(self, span: Interval) -> IntervalSet:
        """The parts of the set that `span` adds to what was searched. It always surveys first.

        They take no probes, which guard the level: their mass is too small to move a p-value.
        """
        before = self.track.span
        null = self.line.null
        far = WIDEST_REACH * self.line.sd
        low = min(before[0], max(span[0], self.bounds[0], null - far))
        high = max(before[1], min(span[1], self.bounds[1], null + far))
        if self.fallback or self.cut_short or (low, high) == before:
            return IntervalSet()
        most = max(self.work.pieces, self.work.survey_points) + WIDENING_WORK
        self.track = replace(self.track, span=(low, high), most=most, progress=None)
        try:
            return self._guided(
                IntervalSet(((low, high),)) - IntervalSet.of([before]), probed=False
            )
        except VerificationError:
            raise
        except (LimitError, ModelError):
            self.cut_short = True
            return IntervalSet()

    def _matters(self, found: IntervalSet) -> bool:
        """Whether a hole in `found` could raise the level, or change what a fallback searches."""
        if self.is_close_call is None or self.fallback or self.observed not in found:
            return True
        return self.is_close_call(found)

    @cached_property
    def prober(self) -> Prober:
        return Prober(self.track)

    @abstractmethod
    def _around(self, observed: float, whole: IntervalSet) -> IntervalSet: ...

    @abstractmethod
    def _guided(self, window: IntervalSet, probed: bool = True) -> IntervalSet:
        """What a survey finds of the set in `window`, without a look at the statistic."""


class PropagatingSearch(Search):
    """`kept` is what the survey left open, and `trusted` the part that probes stood in for."""

    kept = trusted = IntervalSet()

    def _around(self, observed: float, whole: IntervalSet) -> IntervalSet:
        track = self.track
        found = self._guided(whole) if self.plan.guided else IntervalSet()
        for parts in FINER if self.plan.guided else ():
            if observed not in self.kept:
                self.fallback = True
                self.survey = Survey(track, parts)
                whole -= self.kept
                found = self._guided(whole)
        if observed not in self.kept:
            found = self._propagate(whole - self.kept)
        elif self.plan.exact and observed in found:
            own = found.around(observed)
            if self.trusted.clipped(*own):
                self.propagated |= track.propagate_piece(own, observed)
        return found

    def _propagate(self, stretches: IntervalSet) -> IntervalSet:
        more = self.track.propagate(stretches, self.observed)
        self.propagated |= more
        return more.held

    def _guided(self, window: IntervalSet, probed: bool = True) -> IntervalSet:
        kept, trusted = (part & window for part in self.survey.classify(self.track))
        probes = self.plan.probes if self.plan.guided else 0
        if not (probes and trusted and self._worth_probing(trusted)):
            trusted = IntervalSet()
        found, kept, trusted = self._joined(kept, trusted, window)
        if trusted and probed:
            failures = self.prober.failures(trusted, probes, self._matters(found | trusted))
            if len(failures):
                found |= self._propagate(trusted)
                trusted = IntervalSet()
        self.kept = kept
        self.trusted = trusted
        return found | trusted

    def _worth_probing(self, trusted: IntervalSet) -> bool:
        """Whether probes cost less than pieces. With a smooth op they always do."""
        return not self.plan.exact or self.survey.pieces(trusted) > WORTH_PROBING

    def _joined(
        self, kept: IntervalSet, trusted: IntervalSet, window: IntervalSet
    ) -> tuple[IntervalSet, IntervalSet, IntervalSet]:
        """The set in the part of `kept` that is not `trusted`, and those two as they then stand.

        The survey cut too close where the set runs up to an end of `kept`, or stops short of
        `trusted`. Pieces go on from there, ever farther, until every end lies among them.
        """
        found = IntervalSet()
        more = kept - trusted
        growth = 1

        def around(ends: list[float]) -> IntervalSet:
            strides = [growth * self.survey.stride(end) for end in ends]
            return IntervalSet.of((end - step, end + step) for end, step in zip(ends, strides))

        while True:
            found |= self._propagate(more)
            kept = kept | more
            trusted = trusted - more
            reached = [end for end in kept.ends if end in found or end in trusted]
            short = [end for end in trusted.ends if end not in found and end not in reached]
            more = ((around(reached) - kept) & window) | (around(short) & trusted)
            if not more:
                return found, kept, trusted
            growth *= 2


class SampledSearch(Search):
    def _around(self, observed: float, whole: IntervalSet) -> IntervalSet:
        """Each tier's share of the set is fixed by the line alone, so a test on it is valid."""
        earlier = IntervalSet()
        near = SLIVER * self.line.sd
        for parts in TIERS[not self.plan.guided :]:
            found = self._guarded(whole, parts)
            own = IntervalSet.of(p for p in found - earlier if not earlier or p[1] - p[0] > near)
            earlier |= found
            if observed in own or earlier.clipped(observed - near, observed + near):
                return own
            self.fallback = True
        raise LimitError(
            "the image lies on a stretch of its truncation set that is too narrow for the sampled "
            "method to find, so there is no p-value; change --threshold slightly"
        )

    def _guided(self, window: IntervalSet, probed: bool = True) -> IntervalSet:
        return self._guarded(window, 1, probed)

    def _guarded(self, window: IntervalSet, parts: int, probed: bool = True) -> IntervalSet:
        """The intervals that onnxruntime confirms at their middles, once all probes pass."""
        survey = self.survey if parts == 1 else Survey(self.track, parts)
        failed: list[float] = []
        for attempt in range(ROUNDS):
            found = survey.resolve(self.track) & window
            middles = np.array([(low + high) / 2 for low, high in found])
            self.work.survey_points += len(middles)
            held, nearly = self.prober.holds(middles).T
            wide = np.array([high - low > SLIVER * self.line.sd for low, high in found], bool)
            found = IntervalSet(tuple(part for part, good in zip(found, held) if good))
            wrong = middles[wide & ~nearly]
            if found and probed and self.plan.probes and not len(wrong):
                count = self.plan.probes * MORE_PROBES**attempt
                wrong = self.prober.failures(found, count, attempt > 0 or self._matters(found))
                ends = np.array(found.ends)
                near = SLIVER * self.line.sd
                wrong = wrong[np.abs(wrong[:, None] - ends).min(axis=1) > near]
            if not len(wrong):
                return found
            failed += wrong.tolist()
            survey = Survey(self.track, max(parts, TIERS[1]), failed)
        raise LimitError(
            "the truncation set has more holes than the sampled method can find, so there is no "
            "p-value; the model is too rough along the search line"
        )


def search_along(
    plan: Plan, line: Line, event: Event, bounds: Interval, progress: Progress | None = None
) -> Search:
    kind = SampledSearch if plan.model is None else PropagatingSearch
    return kind(Track(plan, line, event, bounds, plan.max_pieces, Work(), progress), bounds)
