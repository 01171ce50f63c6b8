"""One p-value for each group of tested images, such as a patient's slices."""

from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Generic, TypeVar

from onnx_si.base.messages import Notice, OptionError
from onnx_si.inference.assumptions import Assumptions
from onnx_si.records.results import Record

Row = TypeVar("Row", bound=Record)

# Tested groups are larger than normal ones if chance would make them so less often than this.
UNLIKELY = 0.005


def group_pvalue(assumptions: Assumptions, label: str, statistics: list[float]) -> float | None:
    """Of the group `label`, whose ranked images have these `statistics`."""
    if not (statistics and assumptions.profile and assumptions.ranking):
        return None
    seed = assumptions.profile.group_seed(label, assumptions.options)
    return assumptions.ranking.of_group(statistics, seed)


class Grouping(Generic[Row]):
    """Takes the records of images with these `labels`, in order, and holds each until its group
    is complete. `pvalues` has those of the complete groups."""

    def __init__(self, labels: Sequence[str], assumptions: Assumptions) -> None:
        if assumptions.ranking is None:
            raise OptionError(
                "--groups gives a conformal p-value, so it needs a --profile from `fit`"
            )
        self.assumptions = assumptions
        self.ranking = assumptions.ranking
        self.labels = iter(labels)
        self.missing = Counter(labels)
        self.statistics: dict[str, list[float]] = {label: [] for label in self.missing}
        self.pvalues: dict[str | None, float | None] = {}
        self.waiting: deque[Row] = deque()
        self.notices = list(self._of_sizes())

    def add(self, record: Row) -> tuple[Row, list[Row]]:
        """The record with its label, and the next records in order whose groups are now complete.

        An image that could not be ranked is left out of its group.
        """
        label = next(self.labels)
        if record.anomaly_statistic is not None:
            self.statistics[label].append(record.anomaly_statistic)
        self.missing[label] -= 1
        if not self.missing[label]:
            self.pvalues[label] = group_pvalue(self.assumptions, label, self.statistics[label])
        self.waiting.append(replace(record, group=label, pvalue_group=None))
        return self.waiting[-1], list(self._complete())

    def _complete(self) -> Iterator[Row]:
        while self.waiting and self.waiting[0].group in self.pvalues:
            record = self.waiting.popleft()
            yield replace(record, pvalue_group=self.pvalues[record.group])

    def _of_sizes(self) -> Iterator[Notice]:
        normal = self.ranking.sizes
        sizes = list(self.missing.values())
        most = int(normal.max())
        ranked = [size for size in sizes if size <= most]
        if larger := len(sizes) - len(ranked):
            yield Notice(
                "large_group",
                f"some groups are larger than any normal one: {larger:,} of {len(sizes):,} have "
                f"over {most:,} images, which their p-values must allow for, so less is found; "
                "fit on groups of the size that you test",
            )
        if ranked and normal.min() < max(ranked) and _larger(ranked, normal.tolist()):
            yield Notice(
                "group_sizes",
                "the groups are larger as a whole than the normal ones: that alone makes a group's "
                "p-value too small; fit on groups of the size that you test",
            )


def _larger(sizes: list[int], normal: list[int]) -> bool:
    from scipy.stats import mannwhitneyu

    return bool(mannwhitneyu(sizes, normal, alternative="greater").pvalue < UNLIKELY)
