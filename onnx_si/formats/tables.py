"""From a table's typed cells to its samples: the columns that count, the ids, the summaries."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from onnx_si.base.messages import Notice, listed, spelling


@dataclass(frozen=True)
class Chosen:
    """The places of the columns of values, in the model's order, and of the one with the ids."""

    values: list[int]
    id: int | None
    names: tuple[str, ...] | None
    warnings: tuple[Notice, ...] = ()


@dataclass(frozen=True)
class Columns:
    """`id` and `ignore` are those options. `expected` names the values of the normal images."""

    id: str | None = None
    ignore: Sequence[str] = ()
    expected: Sequence[str] | None = None

    @property
    def named(self) -> list[str]:
        return [*self.ignore, *([self.id] if self.id else [])]

    def heads(self, cells: Sequence[str]) -> bool:
        """Whether `cells` must be the header, by the names that it holds."""
        own = set(map(spelling, cells))
        words = {spelling(name) for name in self.named if not name.isdecimal()}
        expected = set(map(spelling, self.expected or ()))
        return bool(own & words) or (
            len(expected) > 1 and len(own & expected) > 0.9 * len(expected)
        )

    def chosen(self, header: Sequence[str] | None, width: int) -> Chosen:
        """Without a header, a column's name is its number, from 1."""
        keys = list(map(spelling, header or map(str, range(1, width + 1))))
        places = {key: place for place, key in enumerate(keys)}
        if (absent := [n for n in self.named if spelling(n) not in places]) and not self.expected:
            there = (
                f"it has {listed(header)}"
                if header
                else "it has no header, so give its number, from 1"
            )
            raise ValueError(f"it has no column {absent[0]!r}; {there}")
        left_out = set(map(spelling, self.named))
        kept = [place for place, key in enumerate(keys) if key not in left_out]
        if not kept:
            raise ValueError("--id and --ignore leave no column")
        own = places.get(spelling(self.id)) if self.id else None
        names = tuple(header[place] for place in kept) if header else None
        if names and (not all(names) or max(Counter(keys[place] for place in kept).values()) > 1):
            names = None
        if not self.expected:
            return Chosen(kept, own, names)
        missing = [name for name in self.expected if spelling(name) not in places]
        if names is None or (len(missing) == len(self.expected) == len(kept)):
            text = (
                "a table's columns are taken in their order: they are not named as those of the "
                f"normal images, {listed(self.expected)}"
            )
            return Chosen(
                kept,
                own,
                names,
                (Notice("unnamed_columns", text),) if len(kept) > 1 or names is not None else (),
            )
        if missing:
            raise ValueError(f"it lacks columns that the normal images have: {listed(missing)}")
        order = [places[spelling(name)] for name in self.expected]
        further = [name for name, place in zip(names, kept) if place not in set(order)]
        text = f"a table has columns that the normal images lack: {listed(further)} left out"
        return Chosen(
            order, own, tuple(self.expected), (Notice("further_columns", text),) if further else ()
        )


SUMMARY_LABEL = re.compile(
    r"((grand|sub) ?)?totals?|sum|mean|average|avg|median|min(imum)?|max(imum)?|range|count"
    r"|s\.?d\.?|st(d|andard)?\.? ?(dev(iation)?|err(or)?)?\.?|sem?|var(iance)?|cv|rsd",
    re.IGNORECASE,
)

# No more rows than this are looked at, and unlabelled ones only in a table of so many columns.
MOST_SUMMARY_ROWS = 12
FEWEST_COLUMNS = 3

# A sheet shows its results rounded, by up to this share of a column's spread.
ROUNDED = 0.01


def summary_rows_at_end(values: np.ndarray, labels: Sequence[Sequence[str]]) -> int:
    """`labels` has each row's cells that are no values."""
    for count in range(min(MOST_SUMMARY_ROWS, len(values) - 1), 0, -1):
        samples = values[:-count]
        pairs = zip(values[-count:], labels[-count:])
        if all(_is_labelled(cells) or _sums_up(row, samples) for row, cells in pairs):
            return count
    return 0


def _is_labelled(cells: Sequence[str]) -> bool:
    return any(SUMMARY_LABEL.fullmatch(cell.rstrip(": %")) for cell in cells)


def _sums_up(row: np.ndarray, samples: np.ndarray) -> bool:
    if len(row) < FEWEST_COLUMNS or len(samples) < 3:
        return False
    some = samples[:, :64]
    spread = some.std(axis=0, ddof=1)
    results = some.mean(axis=0), some.sum(axis=0), spread, some.std(axis=0)
    return any((np.abs(row[:64] - result) < ROUNDED * spread).all() for result in results)
