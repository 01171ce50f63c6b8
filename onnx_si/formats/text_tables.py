"""Tables in CSV, in any encoding and dialect that spreadsheets and data frames save."""

import codecs
import contextlib
import csv
import gzip
import io
import itertools
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from onnx_si.base import limits
from onnx_si.base.messages import Notice
from onnx_si.formats.sheets import DATA, NUMBER, TITLES, Columns, Sheet, with_header

COMPRESSED = (".csv.gz", ".tsv.gz", ".txt.gz")
SUFFIXES = (".csv", ".tsv", ".txt", *COMPRESSED)

MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}

WESTERN = "cp1252"

# The other code pages of Windows. Text in a Latin script has no three such bytes in a row.
OTHERS = ["cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"]
OTHERS += ["cp932", "gb18030", "cp949", "cp950"]
OTHER_SCRIPT = re.compile(rb"[\x80-\xff]{3}")


def decoded(content: bytes) -> tuple[str, str | None]:
    """The text, and the code page if that had to be guessed."""
    for encoding, mark in MARKS.items():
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


TWO_INTEGERS = re.compile(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?")
# East Asian keyboards type full-width forms, and word processors a true minus sign.
TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x2212: ord("-")}


def text_lines(path: Path) -> tuple[list[str], str | None]:
    """The lines of a file in any usual encoding, and its code page if that had to be guessed."""
    with (gzip.open if path.name.lower().endswith(".gz") else open)(path, "rb") as stream:
        content = stream.read(limits.TEXT_BYTES.most + 1)
    limits.TEXT_BYTES.check(len(content), str(path))
    text, code_page = decoded(content)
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


def csv_sheet(path: Path, columns: Columns) -> Sheet:
    lines, _ = text_lines(path)
    named = (mark for mark in ";\t|," if _names_columns(lines, mark, columns))
    delimiter = next(named, None) or _delimiter(lines)
    sheet = with_header(cells_of(lines, delimiter, keep_marked=bool(columns.id)), columns)
    width = sheet.width
    for line, cells in sheet.rows:
        if delimiter != " " and lines[line - 1].count(delimiter) >= width - 1:
            cells += [""] * (width - len(cells))  # The line shows that it ends in empty cells.
    taken = [line for line, _ in sheet.rows]
    gaps = [a + 1 for a, b in itertools.pairwise(taken) if b > a + 1 and not lines[a].strip()]
    if width == 1 and 0 < len(gaps) < len(taken) / 2:
        text = f"a column of values has gaps: line {gaps[0]} is empty, and later values move up"
        sheet.warnings.append(Notice("column_gaps", text))
    # A blank line is no row. One of bare delimiters is, and so is "" in a single column.
    empty = [
        number
        for number, line in enumerate(lines, 1)
        if line.strip(" ")
        and not line.strip(f' "{delimiter}')
        and line.count(delimiter) >= width - 1
    ]
    return replace(sheet, decimal_commas=delimiter == ";", empty=empty)


def _names_columns(lines: list[str], delimiter: str, columns: Columns) -> bool:
    """Whether a header shows this delimiter. Ids and remarks would mislead a look at the data."""
    if not (columns.named or columns.expected):
        return False
    return any(
        len(cells) > 1 and columns.heads(cells) for _, cells in cells_of(lines[:TITLES], delimiter)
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


def cells_of(
    lines: list[str], delimiter: str, keep_marked: bool = False
) -> list[tuple[int, list[Any]]]:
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
        if not cells or cells[0].startswith("```"):  # Markdown's fence around a pasted table.
            continue
        if keep_marked or not cells[0].startswith("#") or DATA.fullmatch(cells[0]):
            rows.append((reader.line_num, cells))
    return rows
