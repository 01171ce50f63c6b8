"""A table as rows of typed cells under a header, and how a header is found where none is stated."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from onnx_si.base.messages import Notice, listed, spelling

# A cell is a number if its file types it as one, and else text. In CSV, all are text.
Cell = float | str
# A row's number in its file, and its cells.
Line = tuple[int, list[Cell]]
# A header is looked for in so many lines.
TITLES = 30
# From so many columns on, a first row in even steps is no accident.
WIDE = 8
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
# A cell like this is data, even if it is broken. It is never skipped as a header.
DATA = re.compile(
    r"[+-]?([.,]?\d[\d.,eE+-]*\S?|nan|inf|infinity)|(?-i:NA|na)|n/a|null|#\S+[!?]|#n/a", re.I
)

# What stands in a workbook's cell for a formula that has no stored result.
UNCALCULATED = "#UNCALCULATED!"
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# A cell like this stands for a value that is missing.
DASH = re.compile(r"[-\u2010-\u2015]+")
GAP = re.compile(rf"|{DASH.pattern}|nan|na|n/a|null|none|#n/a", re.IGNORECASE)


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
            numbered = "it has no header, so give its number, from 1"
            there = f"it has {listed(header)}" if header else numbered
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
            notable = len(kept) > 1 or names is not None
            return Chosen(kept, own, names, (Notice("unnamed_columns", text),) * notable)
        if missing:
            raise ValueError(f"it lacks columns that the normal images have: {listed(missing)}")
        order = [places[spelling(name)] for name in self.expected]
        further = [name for name, place in zip(names, kept) if place not in set(order)]
        text = f"a table has columns that the normal images lack: {listed(further)} left out"
        notices = (Notice("further_columns", text),) if further else ()
        return Chosen(order, own, tuple(self.expected), notices)


@dataclass(frozen=True)
class Sheet:
    """`header` may be empty. With `decimal_commas`, a comma in a number never marks thousands.

    The samples start below the line `top`. `empty` has the lines whose cells are all empty.
    `index` names the columns that the file states to be a data frame's index.
    """

    header: list[str]
    rows: list[Line]
    top: int = 0
    warnings: list[Notice] = field(default_factory=list)
    decimal_commas: bool = False
    empty: Sequence[int] = ()
    index: Sequence[str] = ()

    @property
    def width(self) -> int:
        return max((len(cells) for _, cells in self.rows), default=0)


def number(cell: Cell) -> float:
    """NaN for text that is no number."""
    if not isinstance(cell, str):
        return cell
    return float(cell.replace(",", ".")) if NUMBER.fullmatch(cell) else math.nan


def texts(cells: Iterable[Cell]) -> list[str]:
    return list(map(str, cells))


def with_header(rows: list[Line], columns: Columns) -> Sheet:
    """The header is the row that names known `columns`, or else the last above the data."""
    for place, (_, cells) in enumerate(rows[:TITLES]):
        if columns.heads(header := texts(cells)):
            below = [row for row in rows[place + 1 :] if not _is_comment(row[1], len(header))]
            start = _first_sample(below)
            top, _ = below[start - 1] if start else rows[place]
            # A label or a remark may be empty in any row.
            padded = [(n, row + [""] * (len(header) - len(row))) for n, row in below[start:]]
            return Sheet(header, padded, top)
    start = _first_sample(rows)
    top, last = rows[start - 1] if start else (0, [])
    header = texts(last)
    if 1 < start < len(rows) and _are_units(header, texts(rows[start - 2][1]), len(rows[start][1])):
        header = texts(rows[start - 2][1])
    rows = rows[start:]
    if (
        len(rows) > 1
        and not header
        and _are_text(rows[0][1]) == {True}
        and _are_text(rows[1][1]) == {False}
    ):
        return Sheet(texts(rows[0][1]), rows[1:], rows[0][0])  # Text above a workbook's numbers.
    if len(rows) > 1 and _is_numbering(texts(rows[0][1]), texts(rows[1][1])):
        text = "a table's first row counts its columns, so it is read as a header"
        return Sheet(texts(rows[0][1]), rows[1:], rows[0][0], [Notice("numbered_header", text)])
    if rows and len(header) == len(rows[0][1]) == 1 and re.search(r"\d[.,]\d+\W*$", header[0]):
        raise ValueError(
            f"{header[0]!r} could be a header or the first value; reword or correct it"
        )
    return Sheet(header, rows, top)


def _are_text(cells: list[Cell]) -> set[bool]:
    return {isinstance(cell, str) for cell in cells}


def _are_units(cells: list[str], above: list[str], width: int) -> bool:
    """Whether the row `above` names the columns, and these `cells` cannot."""
    unnamed = len(set(cells)) < width or any(
        re.fullmatch(r"\W*|[(\[].*", cell) for cell in cells[1:]
    )
    return len(set(above)) == len(above) == width > 1 and (
        unnamed or bool(DASH.fullmatch(cells[0]))
    )


def _is_comment(cells: list[Cell], width: int) -> bool:
    return str(cells[0]).startswith("#") and len(cells) < width - 1


def _first_sample(rows: list[Line]) -> int:
    """A row of dashes is one, with its values missing. It may start with its id, but not a unit."""
    for place, (_, cells) in enumerate(rows):
        if any(not isinstance(cell, str) or DATA.fullmatch(cell) for cell in cells):
            return place
        if all(map(DASH.fullmatch, texts(cells[1:] or cells))):
            own, *following = (str(row[0]) for _, row in rows[place : place + 2])
            is_word = not (DASH.fullmatch(own) or re.search(r"\d", own))
            if not (is_word and re.search(r"\d", "".join(following))):
                return place
    return len(rows)


def _is_numbering(first: list[str], second: list[str]) -> bool:
    """Whether the first row counts the columns, or gives their times, and the next does not."""
    names = first if first[0] else first[1:]
    if len(names) >= WIDE:
        return _in_even_steps(names) and not _in_even_steps(second[-len(names) :])
    counts = any(names == [str(start + i) for i in range(len(names))] for start in (0, 1))
    return len(first) > 1 and counts and not (first[0] and all(map(str.isdigit, second)))


def _in_even_steps(cells: list[str]) -> bool:
    steps = np.diff(list(map(number, cells)))
    return bool(len(steps) and np.ptp(steps) < abs(steps.mean()) / 20)
