"""Tables whose cells have types: XLSX and Parquet."""

import datetime
import decimal
import re
import warnings
import zipfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from onnx_si.base import limits
from onnx_si.formats.sheets import UNCALCULATED, Cell, Columns, Line, Sheet, texts, with_header
from onnx_si.formats.stored import extra_library
from onnx_si.formats.text_tables import TO_ASCII

WORKBOOKS = (".xlsx", ".xlsm")
PARQUET = (".parquet", ".pq")
SUFFIXES = (*WORKBOOKS, *PARQUET)

# A sheet with fewer numbers than these holds notes, and no table.
FEWEST_NUMBERS = 4


def typed_sheet(path: Path, columns: Columns, name: str | None = None) -> Sheet:
    """Parquet states its header. In a workbook, it is found as in CSV."""
    if path.name.lower().endswith(PARQUET):
        return _parquet(path)
    sheets = _sheets(path)
    tables = {
        title: rows for title, rows in sheets.items() if _count_numbers(rows) >= FEWEST_NUMBERS
    }
    rows = _chosen(path, sheets if name else tables or sheets, name)
    sheet = with_header([(line, cells) for line, cells in rows if cells], columns)
    width = max(sheet.width, len(sheet.header))
    padded = [(line, cells + [""] * (width - len(cells))) for line, cells in sheet.rows]
    return replace(sheet, rows=padded, empty=[line for line, cells in rows if not cells])


def text_rows(path: Path) -> list[list[str]]:
    """Those that hold anything, with the header."""
    if path.name.lower().endswith(PARQUET):
        sheet = _parquet(path)
        return [sheet.header, *(texts(cells) for _, cells in sheet.rows)]
    return [texts(cells) for _, cells in _chosen(path, _sheets(path), None) if cells]


def _cell(value: object) -> Cell:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, int | float | decimal.Decimal):
        return int(value) if isinstance(value, int) else float(value)
    return "" if value is None else " ".join(str(value).translate(TO_ASCII).split())


def _count_numbers(rows: list[Line]) -> int:
    cells = (cell for _, row in rows for cell in row)
    return sum(not isinstance(cell, str) or cell == UNCALCULATED for cell in cells)


def _chosen(path: Path, sheets: dict[str, list[Line]], name: str | None) -> list[Line]:
    titles = ", ".join(sheets)
    if name is None and len(sheets) > 1:
        raise ValueError(f"it has the sheets {titles}; name one, as in {path}:{next(iter(sheets))}")
    if name is not None and name not in sheets:
        raise ValueError(f"it has no sheet {name!r} with values; it has {titles}")
    return sheets[name] if name else next(iter(sheets.values()), [])


def _sheets(path: Path) -> dict[str, list[Line]]:
    """Those that hold anything. A row ends with its last cell that does."""
    with zipfile.ZipFile(path) as archive:
        limits.DECOMPRESSED_BYTES.check(sum(m.file_size for m in archive.infolist()), str(path))
        parts = [archive.read(name) for name in archive.namelist() if name.endswith(".xml")]
    has_formulas = any(re.search(rb"<(\w+:)?f[ >]", part) for part in parts)
    # A program that cannot calculate stores no result, or 0, and asks the next one to do it.
    is_stale = any(re.search(rb'fullCalcOnLoad="(1|true)"', part) for part in parts)
    sheets = _cells(path, data_only=True)
    for title, rows in _cells(path, data_only=False).items() if has_formulas else ():
        for results, written in zip(sheets[title], rows):
            for place, cell in enumerate(written):
                result = results[place]
                is_absent = result.value is None and result.data_type != "str"
                if cell.data_type == "f" and (is_absent or (is_stale and result.value == 0)):
                    results[place] = None
    found = {title: list(enumerate(map(_values, rows), 1)) for title, rows in sheets.items()}
    return {title: rows for title, rows in found.items() if any(cells for _, cells in rows)}


def _values(row: Iterable[Any]) -> list[Cell]:
    cells = [UNCALCULATED if cell is None else _cell(cell.value) for cell in row]
    while cells and cells[-1] == "":
        cells.pop()
    return cells


def _cells(path: Path, data_only: bool) -> dict[str, list[list[Any]]]:
    """openpyxl's cells: with the results of formulas, or else with the formulas."""
    openpyxl = extra_library("openpyxl", "tables", path)
    with warnings.catch_warnings(), path.open("rb") as stream:
        warnings.simplefilter("ignore")  # Of styles that it does not know.
        book = openpyxl.load_workbook(stream, read_only=True, data_only=data_only)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs state a wrong size.
        return {sheet.title: list(map(list, sheet.rows)) for sheet in book.worksheets}


def _parquet(path: Path) -> Sheet:
    file = extra_library("pyarrow.parquet", "tables", path).ParquetFile(path)
    limits.TEXT_BYTES.check(2 * file.metadata.num_rows * file.metadata.num_columns, str(path))
    # pandas stores an index that has no name under such a one.
    names = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
    stated = (file.schema_arrow.pandas_metadata or {}).get("index_columns", ())
    index = [name for name in stated if name in names]
    rows = (
        list(map(_cell, row))
        for batch in file.iter_batches(columns=names)
        for row in zip(*(column.to_pylist() for column in batch.columns))
    )
    return Sheet(texts(map(_cell, names)), list(enumerate(rows, 2)), index=index)
