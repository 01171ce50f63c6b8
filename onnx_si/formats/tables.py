"""From a table's typed cells to its samples: the columns that count, the ids, the summaries."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from onnx_si.base.messages import Notice
from onnx_si.formats import text_tables, workbooks
from onnx_si.formats.sheets import (
    GAP,
    NUMBER,
    THOUSANDS,
    UNCALCULATED,
    Cell,
    Columns,
    Line,
    Sheet,
    number,
    texts,
)
from onnx_si.formats.stored import Stored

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


def read_table(path: Path, columns: Columns | None = None, name: str | None = None) -> list[Stored]:
    """A value that is missing becomes NaN. `name` is that of a workbook's sheet."""
    columns = columns or Columns()
    if path.name.lower().endswith(workbooks.SUFFIXES):
        sheet = workbooks.typed_sheet(path, columns, name)
    else:
        sheet = text_tables.csv_sheet(path, columns)
    if not (rows := sheet.rows):
        raise ValueError("it has no row of numbers")
    first = rows[0][0]
    width = len(rows[0][1])
    for line, cells in rows:
        if len(cells) != width:
            raise ValueError(f"line {line} has {len(cells)} values, and line {first} has {width}")
    header = [""] * (len(sheet.header) == width - 1 > 1) + sheet.header  # R heads no row names.
    start = _first_column(header, rows, columns)
    has_index = _is_index(header, rows, start, len(sheet.header) < width)
    start += has_index
    columns = _without_index(columns, sheet.index)
    chosen = columns.chosen(header[start:] if len(header) == width else None, width - start)
    places = [start + place for place in chosen.values]
    values = _numbers(sheet, places)
    notices = [*sheet.warnings, *chosen.warnings]
    others = sorted(set(range(width)) - set(places))
    labels = [texts(cells[place] for place in others) for _, cells in rows[-MOST_SUMMARY_ROWS:]]
    if count := summary_rows_at_end(values, labels):
        text = f"from line {rows[-count][0]} on, its rows are means, totals or the like"
        notices.append(
            Notice("summary_row", f"a table ends in a summary: {text}, and are left out")
        )
        rows = rows[:-count]
        values = values[:-count]
    if empty := [line for line in sheet.empty if sheet.top < line < rows[-1][0]]:
        values = np.insert(values, np.searchsorted([line for line, _ in rows], empty), np.nan, 0)
        blank: list[Cell] = [""] * width
        rows = sorted(rows + [(line, blank) for line in empty], key=lambda row: row[0])
    ids = None if chosen.id is None else _ids(rows, start + chosen.id)
    if ids is None and has_index and not str(rows[-1][1][start - 1]).isdecimal():
        ids = _ids(rows, start - 1)
    return [Stored(values, warnings=tuple(notices), table=True, columns=chosen.names, ids=ids)]


def _first_column(header: list[str], rows: list[Line], columns: Columns) -> int:
    """After any empty ones."""
    for start, cells in enumerate(zip(*(cells for _, cells in rows))):
        if any(cell != "" for cell in cells) or columns.heads(header[start : start + 1]):
            return start
    raise ValueError("it has no row of numbers")


def _is_index(header: list[str], rows: list[Line], place: int, header_is_short: bool) -> bool:
    """Whether a column is a data frame's index: it alone has no name, and holds no fractions.

    A header that is one name short could also lack its last, so there the labels must all differ.
    """
    name, *others = header[place:] or [""]
    if name not in ("", "Unnamed: 0") or not others or not all(others):
        return False
    labels = [cells[place] for _, cells in rows]
    if header_is_short and len(set(labels)) < len(labels):
        return False
    return not any(number(label) % 1 > 0 for label in labels)


def _without_index(columns: Columns, index: Sequence[str]) -> Columns:
    """A stated `index` holds no values, unless it did in the normal images. It gives the ids."""
    unused = [name for name in index if name not in (*columns.named, *(columns.expected or ()))]
    own_id = columns.id or next(iter(unused), None)
    return replace(columns, id=own_id, ignore=[*columns.ignore, *unused])


def _ids(rows: list[Line], place: int) -> tuple[str, ...]:
    """An id that is empty, or repeats, gets its line's number."""
    ids = {line: str(cells[place]) for line, cells in rows}
    unique = {name for name, count in Counter(ids.values()).items() if name and count == 1}
    return tuple(name if name in unique else f"{name} line {n}".strip() for n, name in ids.items())


def _numbers(sheet: Sheet, places: list[int]) -> np.ndarray:
    """Only cells of text can be unclear."""
    cells = ((line, place, row[place]) for line, row in sheet.rows for place in places)
    written = [(line, place, cell) for line, place, cell in cells if isinstance(cell, str)]
    for line, place, cell in written:
        if cell == UNCALCULATED:
            raise ValueError(
                f"line {line}, column {place + 1}: its formula was never calculated; open the "
                "workbook in a spreadsheet program, recalculate and save it, or write plain values"
            )
        if not (NUMBER.fullmatch(cell) or GAP.fullmatch(cell)):
            raise ValueError(
                f"line {line}, column {place + 1}: {cell!r} is not a plain number; save values "
                "with no units or separators, and name other columns with --id or --ignore"
            )
    commas = [(line, cell) for line, _, cell in written if "," in cell]
    thousands = not sheet.decimal_commas and all(THOUSANDS.fullmatch(cell) for _, cell in commas)
    if commas and (thousands or any("." in cell for _, _, cell in written)):
        raise ValueError(
            f"line {commas[0][0]}: the comma in {commas[0][1]!r} could mark decimals or thousands; "
            "save the table with decimal points and no thousands separators"
        )
    return np.array([[number(row[place]) for place in places] for _, row in sheet.rows], float)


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
