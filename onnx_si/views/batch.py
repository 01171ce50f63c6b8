"""What a batch of results comes to, as sentences."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from onnx_si.base.messages import Notice, counted, one_line
from onnx_si.conformal.registry import model_decides, wording
from onnx_si.records.options import Settings
from onnx_si.records.results import Record
from onnx_si.stats.rates import benjamini_hochberg
from onnx_si.views import text

MOST_LISTED = 20

# A region of this share of the image is nearly everything.
MOST_OF_IT = 0.5

NEXT = "next: `onnx-si fit MODEL NORMAL -o PROFILE` finds a threshold for your images"


class Row(NamedTuple):
    """What a summary needs of one image. `covered` is the region's share of it.

    `selective` is None where that p-value gives no verdict.
    """

    image: str
    status: str
    selective: float | None
    conformal: float | None
    of_model: float | None
    group: str | None
    of_group: float | None
    agrees: bool | None
    covered: float
    core_size: int | None

    @classmethod
    def of(cls, record: Record, covered: float) -> "Row":
        return cls(
            image=str(record.image),
            status=record.status,
            selective=None if record.significant is None else record.pvalue,
            conformal=record.pvalue_conformal,
            of_model=record.pvalue_model,
            group=record.group,
            of_group=record.pvalue_group,
            agrees=record.interval_agrees,
            covered=covered,
            core_size=record.core_size,
        )


def _flagged(pvalues: Sequence[float | None], alpha: float) -> int:
    return sum(pvalue is not None and pvalue <= alpha for pvalue in pvalues)


@dataclass(frozen=True)
class Summary:
    """`least` is the smallest conformal p-value that there can be. `notices` are of the whole."""

    rows: Sequence[Row]
    settings: Settings
    least: float = 0.0
    notices: Sequence[Notice] = field(default=())

    @property
    def ranked(self) -> bool:
        return any(row.conformal for row in self.rows)

    @property
    def possible(self) -> bool:
        """Whether a conformal p-value can reach the level."""
        return self.least <= self.settings.options.alpha

    @property
    def leading(self) -> list[float | None]:
        """The p-values that give the verdicts."""
        ranked = self.ranked
        return [row.conformal if ranked else row.selective for row in self.rows]

    @property
    def groups(self) -> dict[str, float | None]:
        """Each group's p-value, the smallest first."""
        pvalues = {row.group: row.of_group for row in self.rows if row.group is not None}
        return dict(sorted(pvalues.items(), key=lambda pair: pair[1] or 2))

    def verdicts(self) -> Iterator[str]:
        alpha = self.settings.options.alpha
        leading = self.leading
        statuses = self._statuses
        found, kept = (_flagged(values, alpha) for values in (leading, benjamini_hochberg(leading)))
        tested = sum(p is not None for p in leading)
        failed = statuses["error"]
        if self.ranked and not self.possible:
            yield (
                f"No verdict on {counted(tested, 'image')}: with so few normal images, no "
                f"conformal p-value can reach the level {alpha:g}"
            )
        elif self.ranked:
            name = wording(self.settings.options).pvalue
            yield (
                f"Anomalous: {found:,} of {counted(tested, 'image')}, by the {name} p-value "
                f"at level {alpha:g}"
            )
        elif tested:
            yield (
                f"Significant: {found:,} of {counted(tested, 'region')}, by the selective "
                f"p-value at level {alpha:g}"
            )
        if failed or not self.ranked:
            yield (
                f"Of {counted(len(self.rows), 'image')}, "
                f"{statuses['tested'] + statuses['detected']:,} had a region, "
                f"{statuses['no_region']:,} had none, and {failed:,} failed"
            )
        if found and not kept and self.least * tested > alpha:
            yield (
                "Too few normal images for any to remain once the number of images is allowed "
                f"for: no conformal p-value can be under {self.least:.2g}, so "
                f"{math.ceil(self.least * tested / alpha):,} would have to reach that; fit on "
                "more, or use the verdicts as they are"
            )
        elif found:
            yield (
                f"Allowing for the number of images: {kept:,} of those remain, at a false "
                f"discovery rate of {alpha:g} (Benjamini-Hochberg)"
            )

    @property
    def _statuses(self) -> Counter[str]:
        return Counter(row.status for row in self.rows)

    def of_groups(self) -> Iterator[str]:
        if self.possible and (groups := self.groups):
            found = _flagged(list(groups.values()), self.settings.options.alpha)
            yield f"Anomalous as a whole: {found:,} of {counted(len(groups), 'group')}"

    def of_regions(self) -> Iterator[str]:
        selective = [row.selective for row in self.rows if row.selective is not None]
        of_model = [row.of_model for row in self.rows if row.of_model is not None]
        if sizes := [row.core_size for row in self.rows if row.core_size is not None]:
            yield f"With real pixels: {np.count_nonzero(sizes):,} of {counted(len(sizes), 'image')}"
        if of_model and not model_decides(self.settings.options):
            found = _flagged(of_model, self.settings.options.alpha)
            yield (
                f"The model's own score passes that level in {found:,} of "
                f"{counted(len(of_model), 'image')}; --scan model makes it the verdict"
            )
        if self._statuses["tested"] and not selective:
            yield f"The selective test gives {text.NO_VERDICT}"
        elif selective and self.ranked:
            found = _flagged(selective, self.settings.options.alpha)
            yield (
                f"A separate question: by the selective p-value, the mean differs in {found:,} of "
                f"the {counted(len(selective), 'region')} that reached the threshold"
            )
        if disagree := sum(row.agrees is False for row in self.rows):
            yield f"For {counted(disagree, 'image')}, {text.DISAGREES}"

    def advice(self) -> Iterator[str]:
        """The next command, where the threshold finds nothing or nearly everything."""
        covered = [row.covered for row in self.rows if row.status != "error"]
        if covered and self.settings.options.profile is None:
            if min(covered) > MOST_OF_IT:
                yield f"The threshold flags most pixels; {NEXT}"
            elif not any(covered):
                yield f"The threshold flags nothing; {NEXT}"

    def __str__(self) -> str:
        alpha = self.settings.options.alpha
        adjusted = benjamini_hochberg(self.leading)
        kept = sorted(
            (p, row.image) for p, row in zip(adjusted, self.rows) if p is not None and p <= alpha
        )
        groups = [f"{one_line(g)}: p = {p:.3g}" for g, p in self.groups.items() if p and p <= alpha]
        lines = ["", *self.verdicts()]
        lines += _listed([f"{one_line(name)}: adjusted p = {p:.3g}" for p, name in kept])
        lines += [*self.of_groups(), *_listed(groups), *self.of_regions()]
        lines += [f"Caution: {notice}" for notice in self.notices]
        return "\n".join(lines + text.settings(self.settings))


def _listed(lines: list[str]) -> list[str]:
    more = [f"and {len(lines) - MOST_LISTED:,} more; --csv lists them all"]
    return [f"  {line}" for line in lines[:MOST_LISTED] + more * (len(lines) > MOST_LISTED)]
