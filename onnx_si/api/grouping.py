"""One p-value for each group of tested images, such as a patient's slices."""

from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Generic, TypeVar

from onnx_si.base.errors import OptionError
from onnx_si.base.notices import Notice
from onnx_si.records.results import Record
from onnx_si.stats.conformal import Ranking

Row = TypeVar("Row", bound=Record)

# Tested groups are larger than normal ones if chance would make them so less often than this.
UNLIKELY = 0.005


class Grouping(Generic[Row]):
    """Takes the records of images with these `labels`, in order, and holds each until its group
    is complete. `pvalues` has those of the complete groups."""

    def __init__(self, labels: Sequence[str], ranking: Ranking | None) -> None:
        if ranking is None:
            raise OptionError(
                "--groups gives a conformal p-value, so it needs a --profile from `fit`"
            )
        self.ranking, self.labels, self.missing = ranking, iter(labels), Counter(labels)
        self.statistics: dict[str, list[float]] = {label: [] for label in self.missing}
        self.pvalues: dict[str | None, float | None] = {}
        self.waiting: deque[Row] = deque()
        self.notices = list(self._of_sizes())

    def add(self, record: Row) -> tuple[Row, list[Row]]:
        """The record with its label, and the next records in order whose groups are now complete.

        An image that could not be ranked is left out of its group.
        """
        label = next(self.labels)
        own = self.statistics[label]
        own += [] if record.anomaly_statistic is None else [record.anomaly_statistic]
        self.missing[label] -= 1
        if not self.missing[label]:
            self.pvalues[label] = self.ranking.of_group(own) if own else None
        self.waiting.append(replace(record, group=label, pvalue_group=None))
        return self.waiting[-1], list(self._complete())

    def _complete(self) -> Iterator[Row]:
        while self.waiting and self.waiting[0].group in self.pvalues:
            record = self.waiting.popleft()
            yield replace(record, pvalue_group=self.pvalues[record.group])

    def _of_sizes(self) -> Iterator[Notice]:
        normal, sizes = self.ranking.sizes, list(self.missing.values())
        most, ranked = int(normal.max()), [n for n in sizes if n <= normal.max()]
        if larger := len(sizes) - len(ranked):
            yield Notice(
                "large_group",
                f"some groups are larger than any normal one: {larger:,} of {len(sizes):,} have "
                f"over {most:,} images, and get Bonferroni's correction, which finds far less; "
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
