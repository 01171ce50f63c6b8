"""Everywhere that the results of `onnx-si test` go."""

import functools
from collections import deque
from collections.abc import Iterable

from onnx_si.api.selective import SelectiveTest
from onnx_si.base.arrays import digest
from onnx_si.base.messages import NoticeCounts, named
from onnx_si.cli import common
from onnx_si.cli.outputs import Job, Outcome, PerImage
from onnx_si.images.groups import blocks
from onnx_si.images.image import Image, Origin, Read
from onnx_si.outputs.table import Table
from onnx_si.pipeline.batch import Grouping, group_pvalue
from onnx_si.records.results import Record
from onnx_si.views import text
from onnx_si.views.batch import Row, Summary
from onnx_si.views.report import Report


class Sinks:
    """Files get a result at once. The output and the report get it once its group is complete."""

    def __init__(self, as_json: bool, single: bool, test: SelectiveTest) -> None:
        self.as_json = as_json
        self.single = single
        self.test = test
        self.settings = test.settings
        self.files: dict[str, PerImage] = {}
        self.report: Report | None = None
        self.table: Table | None = None
        self.grouping: Grouping[Record] | None = None
        self.waiting: deque[Outcome] = deque()
        self.rows: list[Row] = []
        self.origins: list[Origin] = []
        self.notices = NoticeCounts()

    def job(self, image: Read) -> Job:
        if self.table is None or not self.table.earlier:
            return Job(image, None)
        sha256 = digest(image.values) if isinstance(image, Image) else None
        return Job(image, self.table.finished(image.name, sha256))

    def warn(self, notices: Iterable[str]) -> None:
        for notice in notices:
            common.note(f"Warning: {notice}")

    def write(self, outcome: Outcome) -> None:
        record = outcome.record
        name = outcome.origin.name
        record, complete = self.grouping.add(record) if self.grouping else (record, [record])
        self.origins.append(outcome.origin)
        if self.table:
            self.table.add(record)
        self.warn(self.notices.add(name, record.warnings))
        if record.status == "error":
            common.note(f"Error: {named(name, str(record.message))}")
        elif self.settings is self.test.settings:
            self.settings = record.settings
        self.waiting.append(outcome)
        for ready in complete:
            self._show(ready, self.waiting.popleft())
        for files in self.files.values():
            files.write(outcome.origin, outcome.files)

    def _show(self, record: Record, outcome: Outcome) -> None:
        if self.as_json:
            common.show_json(record.to_dict())
        elif record.status != "error":
            common.show(text.detailed(record) if self.single else text.brief(record))
        if self.report:
            self.report.add(record, outcome.drawing, outcome.stretch)
        self.rows.append(Row.of(record, outcome.covered))

    def finish(self) -> None:
        profile = self.test.profile
        ranking = self.test.ranking
        grouping = self.grouping
        labels = [row.group for row in self.rows] if grouping else blocks(self.origins)
        whole = (
            list(profile.unlike([row.conformal for row in self.rows], labels)) if profile else []
        )
        summary = Summary(self.rows, self.settings, ranking.least if ranking else 0.0, whole)
        for files in self.files.values():
            files.finish()
        if self.table:
            self.table.finish(
                functools.partial(group_pvalue, self.test.assumptions) if grouping else None
            )
        if self.report:
            self.report.finish(summary, self.notices, grouping.notices if grouping else [])
        self.warn(self.notices.repeated())
        if self.as_json:
            self.warn(whole)
            return
        if not self.single:
            common.show(str(summary))
        for line in summary.advice():
            common.show(line)
