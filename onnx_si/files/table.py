"""The CSV table of results, which is also all that `--resume` needs. See `docs/formats.md`."""

import csv
import io
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

from onnx_si.errors import InputError, reported_as
from onnx_si.files.atomic import replacing, writing
from onnx_si.result import RESULT_KEYS
from onnx_si.stats.multiplicity import benjamini_hochberg

Row = dict[str, Any]
_AFTER_PVALUE = RESULT_KEYS.index("pvalue") + 1
COLUMNS = (*RESULT_KEYS[:_AFTER_PVALUE], "pvalue_bh", *RESULT_KEYS[_AFTER_PVALUE:])
TEXT = {"image", "status", "message", "method", "method_reason", "search", "device", "image_sha256"}

# A spreadsheet would run a cell that starts so. An apostrophe before it keeps it text.
ACTIVE = ("=", "+", "-", "@", "\t", "\r", "\n", " ", "'")
ENCODING = ("utf-8", "surrogateescape")
BOM = "\ufeff"  # Without it, Excel garbles accents.


def is_result_table(path: Path) -> bool:
    if (
        path.suffix.lower() not in (".csv", ".tsv")
        or not os.access(path, os.R_OK)
        or not path.is_file()
    ):
        return False
    with path.open("rb") as stream:
        return stream.read(40).removeprefix(BOM.encode()).startswith(",".join(COLUMNS[:3]).encode())


def _line(cells: Any) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerow(cells)
    return text.getvalue().encode(*ENCODING)


def _encoded(row: Mapping[str, Any]) -> bytes:
    def cell(key: str, value: Any) -> str:
        if value is None:
            return ""
        if key not in TEXT:
            return json.dumps(value, allow_nan=False)
        # A name such as 0012 or 1-2 would turn into a number or a date.
        numeric = key == "image" and not value.strip("0123456789.,:/-eE")
        return f"'{value}" if value.startswith(ACTIVE) or numeric else value

    return _line(cell(key, row.get(key)) for key in COLUMNS)


def _decoded(cells: list[str]) -> Row:
    return {
        key: None if not cell else cell.removeprefix("'") if key in TEXT else json.loads(cell)
        for key, cell in zip(COLUMNS, cells, strict=True)
        if key != "pvalue_bh"
    }


def read_rows(path: Path) -> Iterator[Row]:
    """The rows of a table. A last row that was cut off in mid-write is left out."""
    csv.field_size_limit(2**31 - 1)
    problem = f"{path} is not a table as onnx-si wrote it, so the run cannot be resumed from it"
    with (
        reported_as(InputError, problem),
        path.open(encoding="utf-8-sig", errors=ENCODING[1], newline="") as stream,
    ):
        lines = csv.reader(stream)
        if tuple(next(lines, COLUMNS)) != COLUMNS:
            raise ValueError("its columns differ")
        for cells in lines:
            try:
                row = _decoded(cells)
                row["settings"].keys()
            except (ValueError, AttributeError):
                if next(lines, None) is not None:
                    raise ValueError(f"the row before line {lines.line_num} is damaged") from None
                return
            yield row


class Table:
    """Appends rows as they finish. `finish` puts them in input order, with adjusted p-values.

    Only each row's place in the file is kept in memory.
    """

    def __init__(self, path: Path, resume: bool) -> None:
        self.path = path
        self.stream: BinaryIO | None = None
        self.earlier: dict[str, tuple[int, int]] = {}
        self.order: list[tuple[int, int]] = []
        self.seen: set[str] = set()
        if resume and path.exists():
            self._start(read_rows(path))

    def _start(self, rows: Any) -> BinaryIO:
        with replacing(self.path) as stream:
            stream.write(BOM.encode() + _line(COLUMNS))
            for row in rows:
                self.earlier[row["image"]] = stream.tell(), stream.write(_encoded(row))
        with writing(self.path):
            self.stream = self.path.open("a+b", buffering=0)
        return self.stream

    def _read(self, place: tuple[int, int]) -> Row:
        assert self.stream is not None
        self.stream.seek(place[0])
        text = io.StringIO(self.stream.read(place[1]).decode(*ENCODING), newline="")
        return _decoded(next(csv.reader(text)))

    def finished(self, name: str) -> Row | None:
        """The row that an earlier run gave this image, unless it was an error."""
        row = self._read(self.earlier[name]) if name in self.earlier else None
        return row if row and row["status"] != "error" else None

    def add(self, row: Row, reused: bool = False) -> None:
        stream = self.stream or self._start([])
        if row["image"] in self.earlier:
            self.seen.add(row["image"])
        if reused:
            self.order.append(self.earlier[row["image"]])
            return
        line = _encoded(row)
        with writing(self.path):
            self.order.append((stream.seek(0, os.SEEK_END), len(line)))
            while line:
                line = line[stream.write(line) :]

    def finish(self) -> None:
        """Earlier rows of images that this run was not given stay, at the end."""
        csv.field_size_limit(2**31 - 1)
        places = self.order + [place for n, place in self.earlier.items() if n not in self.seen]
        adjusted = benjamini_hochberg([self._read(place)["pvalue"] for place in places])
        with replacing(self.path) as stream:
            stream.write(BOM.encode() + _line(COLUMNS))
            for place, value in zip(places, adjusted):
                stream.write(_encoded(self._read(place) | {"pvalue_bh": value}))
            self.close()

    def close(self) -> None:
        if self.stream is not None:
            self.stream.close()
