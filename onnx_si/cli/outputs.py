"""What `test` writes for each image: made in a worker, written by the main process."""

import dataclasses
import itertools
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from onnx_si.api.selective import SelectiveTest
from onnx_si.base.arrays import digest
from onnx_si.base.atomic import replacing
from onnx_si.base.messages import OnnxSiError
from onnx_si.cli.common import InputFiles
from onnx_si.formats import nifti
from onnx_si.formats.reading import stem
from onnx_si.images.image import Image, Origin, Read
from onnx_si.images.reader import Reader
from onnx_si.outputs.arrays import Volume, encoded
from onnx_si.pipeline.result import Result
from onnx_si.records.results import Record
from onnx_si.search.tracks import Progress
from onnx_si.views import page
from onnx_si.views.recording import Stretch

PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


@dataclass(frozen=True)
class Job:
    """`earlier` is the image's row from the run that is being resumed."""

    image: Read
    earlier: Record | None


@dataclass(frozen=True)
class Outcome:
    """`covered` is the region's share of the image. `files` holds the content of each kind, or
    the array where it is to become a part of a volume."""

    record: Record
    origin: Origin
    covered: float = 0.0
    files: dict[str, bytes | np.ndarray] = field(default_factory=dict)
    drawing: str = ""
    stretch: Stretch | None = None


@dataclass(frozen=True)
class Worker:
    """Tests an image and makes its files. `plot`, `region` and `map` are the suffixes of those
    that are wanted."""

    test: SelectiveTest
    plot: str | None
    region: str | None
    map: str | None
    report: bool

    def __call__(self, job: Job, progress: Progress | None = None) -> Outcome:
        result = self._resumed(job) or self.test.attempt(job.image, progress)
        wanted = [
            ("region", "region", self.region),
            ("anomaly", "anomaly_mask", self.region),
            ("map", "map", self.map),
        ]
        files: dict[str, bytes | np.ndarray] = {}
        for kind, attribute, suffix in wanted:
            if suffix and (values := getattr(result, attribute)) is not None:
                files[kind] = values if suffix in nifti.SINGLE else encoded(values, suffix)
        if self.plot and result.maps is not None:
            from onnx_si.views.picture import rendered

            files["plot"] = rendered(result.plot(), self.plot[1:])
        size = np.count_nonzero(result.maps.eligible) if result.maps else 0
        covered = (result.region_size or 0) / (size or 1)
        drawing = page.drawing(result.scene) if self.report else ""
        stretch = Stretch.of(job.image.origin.whole, result.maps) if self.report else None
        return Outcome(result.bare(), job.image.origin, covered, files, drawing, stretch)

    def failure(self, job: Job, message: str) -> Outcome:
        return Outcome(self.test.failure(job.image, message).bare(), job.image.origin)

    def _resumed(self, job: Job) -> Result | None:
        """The earlier row, if the image and its companions are as then.

        Its arrays are fresh, and so is any key that its release lacked.
        """
        image = job.image
        earlier = job.earlier
        if earlier is None or not isinstance(image, Image) or _corrected_since(earlier):
            return None
        now = self.test.settings_of(image)
        if earlier.image_sha256 != digest(image.values) or any(
            earlier.settings.sha256(name) != now.sha256(name)
            for name in ("mask", "reference", "own_inputs")
        ):
            return None
        try:
            result = self.test.analyse(image, search=False)
        except OnnxSiError:
            return None  # The full attempt reports it.
        if result.region_size != earlier.region_size:
            return None
        kept = {name: value for name, value in vars(earlier).items() if value is not None}
        kept.update(image=image.name, group=None, pvalue_group=None)
        if earlier.settings.release < (0, 4):
            # It said "not anomalous" with no verdict, and gave sizes on the model's scale.
            kept["anomalous"] = result.anomalous
            if image.scaling.scale != 1 or self.test.options.std:
                kept["findings"] = result.findings
        return dataclasses.replace(result, **kept)


def _corrected_since(row: Record) -> bool:
    """Whether the release that wrote `row` could have got it wrong."""
    release = row.settings.release
    options = row.settings.options
    smoothed = str(options.contrast).startswith("smoothed")
    if release < (0, 2) and (row.method == "sampled" or smoothed):
        return True
    return release < (0, 3) and row.pvalue_conformal is not None and options.mask is not None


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
            with replacing(target) as stream:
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
