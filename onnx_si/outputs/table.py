"""The CSV table of results, which is all that `--resume` needs. See `docs/formats.md`."""

import csv
import io
import json
import os
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from onnx_si.base.atomic import replacing, writing
from onnx_si.base.messages import InputError, reported_as
from onnx_si.records.results import RESULT_KEYS, TEXT_KEYS, Record
from onnx_si.stats.rates import benjamini_hochberg

# The columns of each release keep their places, for scripts that count them. Later ones follow.
RELEASED = (
    *("image", "status", "region_size", "statistic", "standard_error", "null_value", "pvalue"),
    *("pvalue_bh", "log10_pvalue", "significant", "pvalue_naive", "pvalue_bonferroni"),
    *("pvalue_oc", "ci_low", "ci_high", "intervals", "bounds", "fallback", "pieces"),
    *("survey_points", "verified_points", "max_verification_error", "message", "max_score"),
    *("method", "method_reason", "search", "device", "seconds", "warnings", "components"),
    *("image_sha256", "settings", "interval_agrees", "probes", "pvalue_conformal", "anomalous"),
    *("anomaly_peak", "anomaly_window", "anomaly_statistic", "normal_images"),
    "pvalue_conformal_bh",
)
ADJUSTED = {"pvalue_bh": "pvalue", "pvalue_conformal_bh": "pvalue_conformal"}
COLUMNS = tuple(dict.fromkeys([*RELEASED, *RESULT_KEYS]))

# A spreadsheet would run a cell that starts so. An apostrophe before it keeps it text.
ACTIVE = ("=", "+", "-", "@", "\t", "\r", "\n", " ", "'")
ENCODING = ("utf-8", "surrogateescape")
BOM = "\ufeff"  # Without it, Excel garbles accents.


# What follows a file's path to name one of its arrays or series.
SUFFIX = re.compile(r"(?<=\w)[:#][^\\]*$")


def _identity(name: str) -> tuple[str, str]:
    """An image's file, however its path is spelled, and which of that file's images it is."""
    ends = [len(name), *(match.start() for match in reversed([*re.finditer(r"[\[:#]", name)]))]
    end = next((end for end in ends if os.path.lexists(name[:end])), None)
    end = len(re.sub(r"(\[[^/\[]*\])*$", "", name)) if end is None else end
    member, bracket, rest = name[end:].partition("[")
    return os.path.normcase(os.path.realpath(name[:end])) + member, bracket + rest


def csv_line(cells: Any) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerow(cells)
    return text.getvalue().encode(*ENCODING)


def as_text(value: str, is_name: bool) -> str:
    """A spreadsheet would turn a name such as 0012 or 1-2 into a number or a date."""
    numeric = is_name and not value.strip("0123456789.,:/-eE")
    return f"'{value}" if value.startswith(ACTIVE) or numeric else value


def _encoded(record: Record, **adjusted: float | None) -> bytes:
    def cell(key: str, value: Any) -> str:
        if value is None:
            return ""
        if key not in TEXT_KEYS:
            return json.dumps(value, allow_nan=False)
        return as_text(value, key in ("image", "group"))

    row = record.to_dict() | adjusted
    return csv_line(cell(key, row.get(key)) for key in COLUMNS)


def _decoded(cells: list[str], columns: tuple[str, ...] = COLUMNS) -> Record:
    def value(key: str, cell: str) -> Any:
        return cell.removeprefix("'") if key in TEXT_KEYS else json.loads(cell)

    pairs = [(key, cell) for key, cell in zip(columns, cells, strict=True) if key not in ADJUSTED]
    return Record.from_dict({key: value(key, cell) if cell else None for key, cell in pairs})


def read_records(path: Path) -> Iterator[Record]:
    """The rows of a table of any release, by its columns' names. A last row that was cut off in
    mid-write is left out."""
    csv.field_size_limit(2**31 - 1)
    problem = f"{path} is not a table as onnx-si wrote it, so the run cannot be resumed from it"
    with (
        reported_as(InputError, problem),
        path.open(encoding="utf-8-sig", errors=ENCODING[1], newline="") as stream,
    ):
        lines = csv.reader(stream)
        columns = tuple(next(lines, COLUMNS))
        if columns[:3] != COLUMNS[:3] or "settings" not in columns:
            raise ValueError("its columns differ")
        if unknown := [column for column in columns if column not in COLUMNS]:
            raise ValueError(f"its column {unknown[0]!r} is unknown; if it is new, upgrade onnx-si")
        for cells in lines:
            try:
                row = _decoded(cells, columns)
                row.settings.release  # noqa: B018  (a torn row has none)
            except (ValueError, KeyError, TypeError):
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
        self.sources: set[str] = set()
        self.moved: dict[tuple[str, str | None], str] = {}
        if resume and path.exists():
            self._start(read_records(path))

    def _start(self, rows: Iterable[Record]) -> BinaryIO:
        with replacing(self.path) as stream:
            stream.write(BOM.encode() + csv_line(COLUMNS))
            for row in rows:
                source, within = _identity(str(row.image))
                self.earlier[source + within] = stream.tell(), stream.write(_encoded(row))
                if not os.path.exists(SUFFIX.sub("", source)):
                    self.moved[os.path.basename(source) + within, row.image_sha256] = (
                        source + within
                    )
        with writing(self.path):
            self.stream = self.path.open("a+b", buffering=0)
        return self.stream

    def _read(self, place: tuple[int, int]) -> Record:
        assert self.stream is not None
        self.stream.seek(place[0])
        text = io.StringIO(self.stream.read(place[1]).decode(*ENCODING), newline="")
        return _decoded(next(csv.reader(text)))

    def finished(self, name: str, sha256: str | None) -> Record | None:
        """The row that an earlier run gave this image, unless it was an error.

        A path that leads nowhere from here is known by its file's name and the image's hash.
        """
        source, within = _identity(name)
        key = source + within
        if key not in self.earlier and (
            moved := self.moved.pop((os.path.basename(source) + within, sha256), None)
        ):
            self.earlier[key] = self.earlier.pop(moved)
        row = self._read(self.earlier[key]) if key in self.earlier else None
        return row if row and row.status != "error" else None

    def add(self, row: Record) -> None:
        stream = self.stream or self._start([])
        line = _encoded(row)
        source, within = _identity(str(row.image))
        if row.status != "error":
            self.sources.add(source)
        if earlier := self.earlier.get(source + within):
            self.seen.add(source + within)
            if _encoded(self._read(earlier)) == line:
                return self.order.append(earlier)
        with writing(self.path):
            self.order.append((stream.seek(0, os.SEEK_END), len(line)))
            while line:
                line = line[stream.write(line) :]

    def finish(self, group_pvalue: Callable[[str, list[float]], float | None] | None) -> None:
        """Earlier rows of files that this run was not given stay, at the end.

        `group_pvalue` takes a label and its images' statistics.
        """
        csv.field_size_limit(2**31 - 1)
        unseen = [place for key, place in self.earlier.items() if key not in self.seen]
        places = self.order + [
            p for p in unseen if _identity(str(self._read(p).image))[0] not in self.sources
        ]
        raw = []
        statistics: dict[str, list[float]] = {}
        for row in map(self._read, places):
            raw.append([getattr(row, key) for key in ADJUSTED.values()])
            if row.group is not None and row.anomaly_statistic is not None:
                statistics.setdefault(row.group, []).append(row.anomaly_statistic)
        of_groups = {
            label: group_pvalue(label, each) for label, each in statistics.items() if group_pvalue
        }
        adjusted = zip(*map(benjamini_hochberg, zip(*raw)))
        with replacing(self.path) as stream:
            stream.write(BOM.encode() + csv_line(COLUMNS))
            for place, values in zip(places, adjusted):
                row = self._read(place)
                late = dict(zip(ADJUSTED, values))
                if row.group is not None and row.group in of_groups:
                    late["pvalue_group"] = of_groups[row.group]
                stream.write(_encoded(row, **late))
            self.close()

    def close(self) -> None:
        if self.stream is not None:
            self.stream.close()
