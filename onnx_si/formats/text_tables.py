"""Tables in CSV, in any encoding and dialect that spreadsheets and data frames save."""

import codecs
import contextlib
import csv
import io
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from onnx_si.base import limits
from onnx_si.base.messages import Notice
from onnx_si.formats import workbooks
from onnx_si.formats.stored import Stored
from onnx_si.formats.tables import MOST_SUMMARY_ROWS, Columns, summary_rows_at_end

MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]

WESTERN = "cp1252"

# The other code pages of Windows. Text in a Latin script has no three such bytes in a row.
OTHERS = ["cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"]
OTHERS += ["cp932", "gb18030", "cp949", "cp950"]
OTHER_SCRIPT = re.compile(rb"[\x80-\xff]{3}")


def decoded(content: bytes) -> tuple[str, str | None]:
    """The text, and the code page if that had to be guessed."""
    for mark, encoding in MARKS:
        if content.startswith(mark):
            return content.decode(encoding), None
    if b"\0" in content[:4]:
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le"), None
    with contextlib.suppress(UnicodeDecodeError):
        return content.decode("utf-8").replace("\ufeff", ""), None
    page = _code_page(content)
    return content.decode(page), page


def _code_page(content: bytes) -> str:
    import charset_normalizer

    words = b"\n".join(re.findall(rb"[^\s,;]*[\x80-\xff][^\s,;]*", content[: 2**20]))
    likely = [WESTERN, *OTHERS]
    if OTHER_SCRIPT.search(words):
        guesses = charset_normalizer.from_bytes(words, cp_isolation=likely)
        likely = [*(guess.encoding for guess in guesses), *likely]
    for page in likely:
        with contextlib.suppress(UnicodeDecodeError):
            content.decode(page)
            return page
    raise ValueError("its text is in no known encoding; save it as UTF-8")


Line = tuple[int, list[str]]  # Its number and its cells.

# A header is looked for in so many lines.
TITLES = 30

# From so many columns on, a first row in even steps is no accident.
WIDE = 8

NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
# A cell like this is data, even if it is broken. It is never skipped as a header.
DATA = re.compile(r"[+-]?([.,]?\d[\d.,eE+-]*\S?|nan|inf|infinity)|na|n/a|null|#\S+[!?]|#n/a", re.I)
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
TWO_INTEGERS = re.compile(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?")
# East Asian keyboards type full-width forms, and word processors a true minus sign.
TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x2212: ord("-")}
# A cell like this stands for a value that is missing.
DASH = re.compile(r"[-\u2010-\u2015]+")
GAP = re.compile(rf"|{DASH.pattern}|nan|na|n/a|null|none|#n/a", re.IGNORECASE)


def text_lines(path: Path, sheet: str | None = None) -> tuple[list[str], str | None]:
    """The lines of a table in any usual encoding, and its code page if that had to be guessed."""
    limits.TEXT_BYTES.check(path.stat().st_size, str(path))
    is_packed = path.name.lower().endswith(workbooks.SUFFIXES)
    text, code_page = decoded(workbooks.content(path, sheet) if is_packed else path.read_bytes())
    text = text.translate(TO_ASCII).rstrip("\x1a")
    return io.StringIO(text, newline=None).read().split("\n"), code_page


def named_numbers(path: Path) -> list[tuple[str, float]]:
    """If each line has a name and a number, those. A header above them is left out."""
    lines, _ = text_lines(path)
    for delimiter in ";\t,":
        rows = [cells for _, cells in cells_of(lines, delimiter)]
        pairs = [row for row in rows if len(row) == 2 and NUMBER.fullmatch(row[1])]
        pairs = [(name, value) for name, value in pairs if name and not NUMBER.fullmatch(name)]  # type: ignore[misc]
        if len(pairs) > 1 and len(pairs) >= len(rows) - 1:
            return [(name, float(value.replace(",", "."))) for name, value in pairs]
    return []


def read_csv(path: Path, columns: Columns | None = None, sheet: str | None = None) -> list[Stored]:
    """A value that is missing becomes NaN."""
    lines, _ = text_lines(path, sheet)
    columns = columns or Columns()
    delimiter = next(
        (mark for mark in ";\t|," if _names_columns(lines, mark, columns)), None
    ) or _delimiter(lines)
    header, rows, notes = _header(cells_of(lines, delimiter, keep_marked=bool(columns.id)), columns)
    if not rows:
        raise ValueError("it has no row of numbers")
    width = max(len(cells) for _, cells in rows)
    if header and columns.heads(header):  # A label or a remark may be empty in any row.
        rows = [(line, cells + [""] * (len(header) - len(cells))) for line, cells in rows]
        width = max(width, len(header))
    rows = [(n, _with_gaps(cells, lines[n - 1], delimiter, width)) for n, cells in rows]
    for line, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise ValueError(
                f"line {line} has {len(cells)} values, and line {rows[0][0]} has {len(rows[0][1])}"
            )
    header = [""] * (len(header) == width - 1 > 1) + header  # R leaves the row names unheaded.
    start = next(
        i
        for i in range(width)
        if any(cells[i] for _, cells in rows) or columns.heads(header[i : i + 1])
    )
    counts = [str(i + int(rows[0][1][start] == "1")) for i in range(len(rows))]
    if (
        len(header) > start + 1
        and not header[start]
        and [cells[start] for _, cells in rows] == counts
    ):
        start += 1  # A data frame's unnamed index.
    chosen = columns.chosen(header[start:] if len(header) == width else None, width - start)
    places = [start + place for place in chosen.values]
    values = _numbers(rows, places, delimiter)
    of_summaries = []
    if count := _count_summaries(rows, places, values):
        of_summaries.append(_of_summary(rows[-count][0]))
        rows = rows[:-count]
        values = values[:-count]
    ids = (
        None
        if chosen.id is None
        else _distinct([(line, cells[start + chosen.id]) for line, cells in rows])
    )
    notes += (*of_summaries, *_odd_rows(rows, len(places), lines))
    return [
        Stored(
            values, warnings=(*notes, *chosen.warnings), table=True, columns=chosen.names, ids=ids
        )
    ]


def _with_gaps(cells: list[str], line: str, delimiter: str, width: int) -> list[str]:
    """With the empty cells at the row's end, if its `line` shows that it has them."""
    if len(cells) < width and delimiter != " " and line.count(delimiter) >= width - 1:
        return cells + [""] * (width - len(cells))
    return cells


def _count_summaries(rows: list[Line], places: list[int], values: np.ndarray) -> int:
    others = sorted(set(range(len(rows[0][1]))) - set(places))
    labels = [[cells[place] for place in others] for _, cells in rows[-MOST_SUMMARY_ROWS:]]
    return summary_rows_at_end(values, labels)


def _of_summary(line: int) -> Notice:
    return Notice(
        "summary_row",
        f"a table ends in a summary: from line {line} on, its rows are means, totals or the like, "
        "and are left out",
    )


def _number(cell: str) -> float:
    return float(cell.replace(",", ".")) if NUMBER.fullmatch(cell) else math.nan


def _odd_rows(rows: list[Line], width: int, lines: list[str]) -> Iterator[Notice]:
    """Rows that are read as they stand, but may not be what they seem."""
    taken = [line for line, _ in rows]
    gaps = [a + 1 for a, b in itertools.pairwise(taken) if b > a + 1 and not lines[a].strip(' "')]
    if width == 1 and 0 < len(gaps) < len(rows) / 2:
        text = f"a column of values has gaps: line {gaps[0]} is empty, and later values move up"
        yield Notice("column_gaps", text)


def _names_columns(lines: list[str], delimiter: str, columns: Columns) -> bool:
    """Whether a header shows this delimiter. Ids and remarks would mislead a look at the data."""
    if not (columns.named or columns.expected):
        return False
    return any(
        len(cells) > 1 and columns.heads(cells) for _, cells in cells_of(lines[:TITLES], delimiter)
    )


def _header(rows: list[Line], columns: Columns) -> tuple[list[str], list[Line], tuple[Notice, ...]]:
    """The header or nothing, the rows below it, and any notice."""
    named = next((i for i, (_, cells) in enumerate(rows[:TITLES]) if columns.heads(cells)), None)
    if named is not None:
        header = rows[named][1]
        below = rows[named + 1 :]
        below = [
            row
            for row in below
            if not (row[1][0].startswith("#") and len(row[1]) < len(header) - 1)
        ]
        return header, list(itertools.dropwhile(lambda row: not _is_data(row[1]), below)), ()
    start = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), len(rows))
    header = rows[start - 1][1] if start else []
    rows = rows[start:]
    if len(rows) > 1 and _is_numbering(rows):
        text = "a table's first row counts its columns, so it is read as a header"
        return rows[0][1], rows[1:], (Notice("numbered_header", text),)
    if (
        len(header) == 1
        and rows
        and len(rows[0][1]) == 1
        and re.search(r"\d[.,]\d+\W*$", header[0])
    ):
        raise ValueError(
            f"{header[0]!r} could be a header or the first value; reword or correct it"
        )
    return header, rows, ()


def _distinct(ids: list[tuple[int, str]]) -> tuple[str, ...]:
    """An id that is empty, or repeats, gets its line's number."""
    counts = Counter(own for _, own in ids)
    return tuple(
        own if own and counts[own] == 1 else f"{own} line {line}".strip() for line, own in ids
    )


def _delimiter(lines: list[str]) -> str:
    """By the last line, which is data, and not a title with punctuation of its own."""
    filled = [line.strip() for line in lines if re.search(r"[^\s,;]", line) and line[0] != "#"]
    if not filled:
        raise ValueError("it is empty")
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):
        return declared[1]
    last = re.sub(r'"[^"]*"', "0.0", filled[-1])
    for candidate in ";\t|":
        if candidate in last:
            return candidate
    if re.search(r"\d\s+[+-]?[.,]?\d", last):
        return " "
    data = [line for line in filled if DATA.match(line)]
    if any("," in line for line in data) and all(TWO_INTEGERS.fullmatch(line) for line in data):
        header = filled[: filled.index(data[0])][-1:]
        if header and "," in header[0]:
            return ","
        if header or any(re.search(r"^-0,|,0\d|^[^,]*$|[eE]", line) for line in data):
            return ";"  # One column, with decimal commas.
        raise ValueError(
            f"{data[0]!r} could be one number with a decimal comma, or two; add a header line "
            "that names each column"
        )
    return ","


def cells_of(lines: list[str], delimiter: str, keep_marked: bool = False) -> list[Line]:
    """The rows that hold anything, without spaces around cells or empty cells at the end.

    One that starts with # is a comment, unless it is to be kept.
    """
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    rows = []
    for raw in reader:
        cells = [cell.strip() for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if cells and (keep_marked or not cells[0].startswith("#") or DATA.fullmatch(cells[0])):
            rows.append((reader.line_num, cells))
    return rows


def _is_data(cells: list[str]) -> bool:
    """A row of dashes is, since they stand for missing values. It may start with its id."""
    dashes = [bool(DASH.fullmatch(cell)) for cell in cells]
    return any(DATA.fullmatch(cell) for cell in cells) or (dashes[-1] and all(dashes[1:]))


def _is_numbering(rows: list[Line]) -> bool:
    """Whether the first row counts the columns, or gives their times, and the next does not."""
    first = rows[0][1]
    second = rows[1][1]
    names = first if first[0] else first[1:]
    if len(names) >= WIDE:
        return _in_even_steps(names) and not _in_even_steps(second[-len(names) :])
    counted = any(names == [str(start + i) for i in range(len(names))] for start in (0, 1))
    return len(first) > 1 and counted and not (first[0] and all(map(str.isdigit, second)))


def _in_even_steps(cells: list[str]) -> bool:
    if not all(map(NUMBER.fullmatch, cells)):
        return False
    steps = np.diff([float(cell.replace(",", ".")) for cell in cells])
    return bool(len(steps) and np.ptp(steps) < abs(steps.mean()) / 20)


def _numbers(whole: list[Line], places: list[int], delimiter: str) -> np.ndarray:
    rows = [(line, [cells[place] for place in places]) for line, cells in whole]
    for line, cells in rows:
        for place, cell in zip(places, cells):
            if not (NUMBER.fullmatch(cell) or GAP.fullmatch(cell)):
                raise ValueError(
                    f"line {line}, column {place + 1}: {cell!r} is not a plain number; save values "
                    "with no units or thousands separators, and name other columns with --id "
                    "or --ignore"
                )
    commas = [(line, cell) for line, cells in rows for cell in cells if "," in cell]
    points = any("." in cell for _, cells in rows for cell in cells)
    if commas and (points or (delimiter != ";" and all(THOUSANDS.fullmatch(c) for _, c in commas))):
        raise ValueError(
            f"line {commas[0][0]}: the comma in {commas[0][1]!r} could mark decimals or thousands; "
            "save the table with decimal points and no thousands separators"
        )
    return np.array([[_number(cell) for cell in cells] for _, cells in rows])
