"""What `test` prints and writes for each image: made in a worker, written by the main process."""

import itertools
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from onnx_si.base.atomic import replacing
from onnx_si.base.messages import NoticeCounts, named
from onnx_si.cli import common
from onnx_si.cli.common import InputFiles
from onnx_si.formats import nifti
from onnx_si.formats.reading import stem
from onnx_si.images.image import Image, Origin
from onnx_si.images.reader import Reader
from onnx_si.outputs.arrays import Volume, encoded
from onnx_si.pipeline.batch import BatchRun, Outcome
from onnx_si.pipeline.pipeline import Pipeline
from onnx_si.pipeline.result import Result
from onnx_si.records.results import Record
from onnx_si.views import page, text
from onnx_si.views.batch import Row, Summary
from onnx_si.views.recording import Stretch
from onnx_si.views.report import Report

PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
# The attribute of a result that each kind of file holds.
ARRAYS = {"region": "region", "anomaly": "anomaly_mask", "core": "core", "map": "map"}


@dataclass(frozen=True)
class Rendered:
    """`covered` is the region's share of the image. `files` holds the content of each kind, or
    the array where it is to become a part of a volume. The rest is for the report."""

    covered: float = 0.0
    files: dict[str, bytes | np.ndarray] = field(default_factory=dict)
    drawing: str = ""
    stretch: Stretch | None = None


def render(suffixes: dict[str, str], report: bool, image: Image, result: Result) -> Rendered:
    """Make the files of each kind that has one of the `suffixes`."""
    files: dict[str, bytes | np.ndarray] = {}
    for kind, suffix in suffixes.items():
        if kind == "plot":
            from onnx_si.views.picture import rendered

            files[kind] = rendered(result.plot(), suffix[1:])
        elif (values := getattr(result, ARRAYS[kind])) is not None:
            files[kind] = values if suffix in nifti.SINGLE else encoded(values, suffix)
    covered = (result.region_size or 0) / max(int(np.count_nonzero(image.eligible)), 1)
    if not report:
        return Rendered(covered, files)
    stretch = Stretch.of(image.origin.whole, result.maps)
    return Rendered(covered, files, page.drawing(result.scene), stretch)


class PerImage:
    """Files of some `kinds`, of which the first names them.

    `path` is a folder, or a file name that a batch adds each image's to. NIfTI has one file for
    each that was read, so the arrays of a volume's slices or patches wait until all are there.
    """

    def __init__(
        self,
        path: str,
        kinds: tuple[str, ...],
        suffixes: tuple[str, ...],
        single: bool,
        inputs: InputFiles,
        reader: Reader,
    ) -> None:
        self.path = Path(path)
        self.kinds = kinds
        self.single = single
        self.inputs = inputs
        self.reader = reader
        given = [suffix for suffix in suffixes if self.path.name.lower().endswith(suffix)]
        self.is_file = bool(given) and not self.path.is_dir()
        self.suffix = given[0] if self.is_file else suffixes[0]
        self.taken: set[str] = set()
        self.volume: Volume | None = None
        inputs.protect(self.path if self.is_file else self.path / kinds[0])

    def write(self, image: Origin, files: dict[str, bytes | np.ndarray]) -> None:
        wanted = {kind: files[kind] for kind in self.kinds if kind in files}
        if self.suffix not in nifti.SINGLE:
            self._write(image.name, image.folder, {k: bytes(v) for k, v in wanted.items()})
        elif wanted:
            if self.volume is None or self.volume.origin.file != image.file:
                self.finish()
                self.volume = Volume(image, self.reader.preparation)
            for kind, values in wanted.items():
                self.volume.add(kind, image, np.asarray(values))

    def finish(self) -> None:
        if self.volume is not None:
            origin = self.volume.origin
            self._write(str(origin.file), origin.folder, self.volume.encoded(self.suffix))
            self.volume = None

    def _write(self, name: str, folder: Path, files: dict[str, bytes]) -> None:
        free = self._free_stem(name, folder)
        for kind, content in files.items():
            target = self._target(free, folder, kind)
            self.inputs.protect(target)
            with replacing(target, durable=False) as stream:  # --resume writes it again.
                stream.write(content)

    def _free_stem(self, name: str, folder: Path) -> str:
        base = re.sub(r"[^\w.-]+", "_", stem(name)).strip("_.")[-60:] or "image"
        stems = itertools.chain([base], (f"{base}-{copy}" for copy in itertools.count(2)))
        free = next(each for each in stems if str(folder / each).lower() not in self.taken)
        self.taken.add(str(folder / free).lower())
        return free

    def _target(self, stem: str, folder: Path, kind: str) -> Path:
        if not self.is_file:
            return self.path / folder / f"{stem}-{kind}{self.suffix}"
        parts = [self.path.name[: -len(self.suffix)]]
        parent = self.path.parent
        if not self.single:
            parts.append(stem)
            parent /= folder
        if kind != self.kinds[0]:
            parts.append(kind)
        return parent / ("-".join(parts) + self.path.name[-len(self.suffix) :])


class Outputs:
    """Files get a result at once. The text and the report get it when its group is complete."""

    def __init__(self, as_json: bool, single: bool, pipeline: Pipeline) -> None:
        self.as_json = as_json
        self.single = single
        self.pipeline = pipeline
        self.settings = pipeline.settings
        self.files: list[PerImage] = []
        self.report: Report | None = None
        self.rows: list[Row] = []
        self.notices = NoticeCounts()

    def arrived(self, outcome: Outcome) -> None:
        record = outcome.record
        common.warn(self.notices.add(outcome.origin.name, record.warnings))
        if record.status == "error":
            common.note(f"Error: {named(outcome.origin.name, str(record.message))}")
        elif self.settings is self.pipeline.settings:
            self.settings = record.settings
        for files in self.files if outcome.extra else ():
            files.write(outcome.origin, outcome.extra.files)

    def show(self, record: Record, made: Rendered) -> None:
        if self.as_json:
            common.show_json(record.to_dict())
        elif record.status != "error":
            common.show(text.detailed(record) if self.single else text.brief(record))
        if self.report:
            self.report.add(record, made.drawing, made.stretch)
        self.rows.append(Row.of(record, made.covered))

    def finish(self, run: BatchRun) -> None:
        ranking = self.pipeline.ranking
        unlike = run.unlike_profile()
        summary = Summary(self.rows, self.settings, ranking.least if ranking else 0.0, unlike)
        for files in self.files:
            files.finish()
        if self.report:
            self.report.finish(summary, self.notices, run.notices)
        common.warn(self.notices.repeated())
        if self.as_json:
            common.warn(unlike)
        else:
            for line in [*([] if self.single else [str(summary)]), *summary.advice()]:
                common.show(line)
