"""Tables that are not plain text: XLSX, Parquet and compressed CSV. Each becomes lines of text."""

import csv
import datetime
import gzip
import io
import warnings
import zipfile
from collections.abc import Iterable
from pathlib import Path

from onnx_si.base import limits
from onnx_si.formats.stored import extra_library

WORKBOOKS = (".xlsx", ".xlsm")
PARQUET = (".parquet", ".pq")
COMPRESSED = (".csv.gz", ".tsv.gz", ".txt.gz")
SUFFIXES = (*WORKBOOKS, *PARQUET, *COMPRESSED)


def content(path: Path, sheet: str | None = None) -> bytes:
    """As CSV would hold it."""
    name = path.name.lower()
    if name.endswith(COMPRESSED):
        with gzip.open(path) as stream:
            text = stream.read(limits.TEXT_BYTES.most + 1)
        limits.TEXT_BYTES.check(len(text), str(path))
        return text
    rows = _parquet_rows(path) if name.endswith(PARQUET) else _sheet_rows(path, sheet)
    written = io.StringIO()
    writer = csv.writer(written, delimiter="\t", lineterminator="\n")
    for row in rows:
        writer.writerow(map(_cell, row))
        limits.TEXT_BYTES.check(written.tell(), str(path))
    return written.getvalue().encode()


def _cell(value: object) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, bool):
        return str(int(value))
    return "" if value is None else " ".join(str(value).split())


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
        rows = list(filled[name or next(iter(filled))].values) if filled else []
    width = max(map(len, rows), default=0)
    return ([*row, *[None] * (width - len(row))] for row in rows)


def _parquet_rows(path: Path) -> Iterable[Iterable[object]]:
    file = extra_library("pyarrow.parquet", "tables", path).ParquetFile(path)
    limits.TEXT_BYTES.check(2 * file.metadata.num_rows * file.metadata.num_columns, str(path))
    # pandas stores an index that has no name under such a one.
    names = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
    yield names
    for batch in file.iter_batches(columns=names):
        yield from zip(*(column.to_pylist() for column in batch.columns))
