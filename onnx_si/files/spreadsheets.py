"""Tables of numbers in CSV, as spreadsheets and data frames save them."""

import codecs
import csv
import io
import re
from pathlib import Path

import numpy as np

from onnx_si.base import limits
from onnx_si.base.notices import Notice
from onnx_si.files.stored import Stored

Line = tuple[int, list[str]]  # Its number and its cells.

NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
# A cell like this is data, even if it is broken. It is never skipped as a header.
DATA = re.compile(r"[+-]?([.,]?\d[\d.,eE+-]*\S?|nan|inf|infinity)|na|n/a|null|#\S+[!?]|#n/a", re.I)
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
TWO_INTEGERS = re.compile(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?")
# East Asian keyboards type full-width forms, and word processors a true minus sign.
TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x2212: ord("-")}
MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def text_lines(path: Path) -> list[str]:
    """The lines of a text file in any usual encoding, with any line ends."""
    limits.TEXT_BYTES.check(path.stat().st_size, str(path))
    text = _decoded(path.read_bytes()).translate(TO_ASCII).rstrip("\x1a")
    return io.StringIO(text, newline=None).read().split("\n")


def read_csv(path: Path) -> list[Stored]:
    lines = text_lines(path)
    delimiter = _delimiter(lines)
    rows = cells_of(lines, delimiter)
    start = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), len(rows))
    header, rows = rows[start - 1][1] if start else [], rows[start:]
    notes: tuple[Notice, ...] = ()
    if len(rows) > 1 and _is_numbering(rows):
        header, rows = rows[0][1], rows[1:]
        notes = (
            Notice(
                "numbered_header",
                "a table's first row counts its columns, so it is read as a header",
            ),
        )
    if (
        len(header) == 1
        and rows
        and len(rows[0][1]) == 1
        and re.search(r"\d[.,]\d+\W*$", header[0])
    ):
        raise ValueError(
            f"{header[0]!r} could be a header or the first value; reword or correct it"
        )
    if not rows:
        raise ValueError("it has no row of numbers")
    if (
        len(header) > 1
        and not header[0]
        and all(c[0] == str(i + int(rows[0][1][0] == "1")) for i, (_, c) in enumerate(rows))
    ):
        rows = [(line, cells[1:]) for line, cells in rows]  # A data frame's unnamed index.
    while not any(cells[0] for _, cells in rows):
        rows = [(line, cells[1:]) for line, cells in rows]
    return [Stored(_numbers(rows, delimiter), warnings=notes)]


def _decoded(content: bytes) -> str:
    for mark, encoding in MARKS:
        if content.startswith(mark):
            return content.decode(encoding)
    if b"\0" in content[:4]:
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le")
    try:
        return content.decode("utf-8").replace("\ufeff", "")
    except UnicodeDecodeError:
        return content.decode("latin-1")  # Any code page will do: only headers leave ASCII.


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


def cells_of(lines: list[str], delimiter: str) -> list[Line]:
    """The rows that hold anything, without spaces around cells or empty cells at the end."""
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    rows = []
    for raw in reader:
        cells = [cell.strip() for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if cells and not (cells[0].startswith("#") and not DATA.fullmatch(cells[0])):
            rows.append((reader.line_num, cells))
    return rows


def _is_data(cells: list[str]) -> bool:
    return any(DATA.fullmatch(cell) for cell in cells)


def _is_numbering(rows: list[Line]) -> bool:
    """Whether the first row is 0, 1, 2... above other kinds of number, as pandas writes it."""
    first = rows[0][1]
    names = first if first[0] else first[1:]
    whole = all(cell.isdigit() for cell in rows[1][1])
    return (
        len(first) > 1 and names == [str(i) for i in range(len(names))] and not (whole and first[0])
    )


def _numbers(rows: list[Line], delimiter: str) -> np.ndarray:
    width = len(rows[0][1])
    for line, cells in rows:
        if len(cells) != width:
            raise ValueError(
                f"line {line} has {len(cells)} values, and line {rows[0][0]} has {width}"
            )
        for column, cell in enumerate(cells, 1):
            if not NUMBER.fullmatch(cell):
                raise ValueError(
                    f"line {line}, column {column}: {cell!r} is not a plain number; save only the "
                    "values, with no units, gaps or thousands separators"
                )
    commas = [(line, cell) for line, cells in rows for cell in cells if "," in cell]
    points = any("." in cell for _, cells in rows for cell in cells)
    if commas and (points or (delimiter != ";" and all(THOUSANDS.fullmatch(c) for _, c in commas))):
        raise ValueError(
            f"line {commas[0][0]}: the comma in {commas[0][1]!r} could mark decimals or thousands; "
            "save the table with decimal points and no thousands separators"
        )
    return np.array([[float(cell.replace(",", ".")) for cell in cells] for _, cells in rows])
