"""Tables whose cells have types: XLSX and Parquet."""

import datetime
import decimal
import warnings
import zipfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from onnx_si.base import limits
from onnx_si.formats.sheets import Cell, Columns, Line, Sheet, texts, with_header
from onnx_si.formats.stored import extra_library
from onnx_si.formats.text_tables import TO_ASCII

WORKBOOKS = (".xlsx", ".xlsm")
PARQUET = (".parquet", ".pq")
SUFFIXES = (*WORKBOOKS, *PARQUET)


def typed_sheet(path: Path, columns: Columns, name: str | None = None) -> Sheet:
    """Parquet states its header. In a workbook, it is found as in CSV."""
    rows = typed_rows(path, name)
    if path.name.lower().endswith(PARQUET):
        return Sheet(texts(rows[0][1]), rows[1:])
    sheet = with_header([(line, cells) for line, cells in rows if cells], columns)
    width = max(sheet.width, len(sheet.header))
    return replace(sheet, rows=[(n, row + [""] * (width - len(row))) for n, row in sheet.rows])


def typed_rows(path: Path, name: str | None = None) -> list[Line]:
    if path.name.lower().endswith(PARQUET):
        return [(line, list(map(_cell, row))) for line, row in enumerate(_parquet_rows(path), 1)]
    rows = [(line, list(map(_cell, row))) for line, row in enumerate(_sheet_rows(path, name), 1)]
    for _, cells in rows:
        while cells and cells[-1] == "":
            cells.pop()
    return rows


def _cell(value: object) -> Cell:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, int | float | decimal.Decimal):
        return int(value) if isinstance(value, int) else float(value)
    return "" if value is None else " ".join(str(value).translate(TO_ASCII).split())


def _sheet_rows(path: Path, name: str | None) -> Iterable[Iterable[object]]:
    openpyxl = extra_library("openpyxl", "tables", path)
    with zipfile.ZipFile(path) as archive:
        limits.DECOMPRESSED_BYTES.check(sum(m.file_size for m in archive.infolist()), str(path))
    with warnings.catch_warnings(), path.open("rb") as stream:
        warnings.simplefilter("ignore")  # Of styles that it does not know.
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs state a wrong size.
        filled = {s.title: s for s in book.worksheets if any(map(any, s.values))}
        if name is None and len(filled) > 1:
            raise ValueError(
                f"it has the sheets {', '.join(filled)}; name one, as in "
                f"{path}:{next(iter(filled))}"
            )
        if name is not None and name not in filled:
            raise ValueError(f"it has no sheet {name!r} with values; it has {', '.join(filled)}")
        return list(filled[name or next(iter(filled))].values) if filled else []


def _parquet_rows(path: Path) -> Iterable[Iterable[object]]:
    file = extra_library("pyarrow.parquet", "tables", path).ParquetFile(path)
    limits.TEXT_BYTES.check(2 * file.metadata.num_rows * file.metadata.num_columns, str(path))
    # pandas stores an index that has no name under such a one.
    names = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
    yield names
    for batch in file.iter_batches(columns=names):
        yield from zip(*(column.to_pylist() for column in batch.columns))
