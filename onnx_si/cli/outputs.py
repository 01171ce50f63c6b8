"""What `test` writes for each image: made in a worker, written by the main process."""

import dataclasses
import io
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from onnx_si.api.pipeline import Pipeline
from onnx_si.api.result import Result
from onnx_si.base.errors import InputError, OnnxSiError
from onnx_si.cli.common import Inputs
from onnx_si.files import formats
from onnx_si.files.arrays import digest
from onnx_si.files.atomic import replacing
from onnx_si.files.images import Image, Read
from onnx_si.records.finding import RESULT_KEYS, Record
from onnx_si.search.tracks import Progress
from onnx_si.views import report

PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
REGION_SUFFIXES = (".npy", ".png", ".tif", ".tiff")


@dataclass(frozen=True)
class Job:
    """`earlier` is the image's row from the run that is being resumed."""

    image: Read
    earlier: Record | None


@dataclass(frozen=True)
class Outcome:
    """`covered` is the region's share of the image. `files` holds the content of each kind."""

    record: Record
    share: float
    covered: float = 0.0
    reused: bool = False
    files: dict[str, bytes] = field(default_factory=dict)


@dataclass(frozen=True)
class Worker:
    """Tests an image and makes its files. `plot` and `region` are their suffixes, if wanted."""

    pipeline: Pipeline
    plot: str | None
    region: str | None
    report: bool

    def __call__(self, job: Job, progress: Progress | None = None) -> Outcome:
        result = self._resumed(job)
        reused, result = result is not None, result or self.pipeline.attempt(job.image, progress)
        files = {}
        for kind, mask in ("region", result.region), ("anomaly", result.anomaly_mask):
            if self.region and mask is not None:
                files[kind] = _region_file(mask, self.region)
        if result.maps is not None and (self.plot or self.report):
            from onnx_si.views.figures import rendered

            figure = result.plot()
            files |= {"plot": rendered(figure, self.plot[1:])} if self.plot else {}
            files |= {"thumbnail": report.thumbnail(figure)} if self.report else {}
        size = np.count_nonzero(result.maps.eligible) if result.maps else 0
        covered = (result.region_size or 0) / (size or 1)
        return Outcome(result.bare(), job.image.share, covered, reused, files)

    def failure(self, job: Job, message: str) -> Outcome:
        return Outcome(self.pipeline.failure(job.image, message).bare(), job.image.share)

    def _resumed(self, job: Job) -> Result | None:
        """The earlier row with fresh arrays, if the image and its companions are as then."""
        image, earlier = job.image, job.earlier
        if earlier is None or not isinstance(image, Image):
            return None
        now = self.pipeline.settings_of(image)
        if earlier.image_sha256 != digest(image.values) or any(
            earlier.settings.get(key) != now.get(key) for key in ("mask_sha256", "reference_sha256")
        ):
            return None
        try:
            result = self.pipeline.detect(image)
        except OnnxSiError:
            return None  # The full attempt reports it.
        if result.region_size != earlier.region_size:
            return None
        return dataclasses.replace(result, **{key: getattr(earlier, key) for key in RESULT_KEYS})


def _region_file(region: np.ndarray, suffix: str) -> bytes:
    stream, levels = io.BytesIO(), np.squeeze(region).astype(np.uint8) * 255
    if suffix == ".npy":
        np.save(stream, region)
    elif suffix != ".png":
        import tifffile

        colour = levels.ndim == 3 and levels.shape[-1] == 3
        tifffile.imwrite(
            stream, np.atleast_2d(levels), photometric="rgb" if colour else "minisblack"
        )
    else:
        from PIL import Image as Picture

        if levels.ndim == 3 and levels.shape[-1] != 3 == levels.shape[0]:
            levels = np.moveaxis(levels, 0, -1)
        if levels.ndim > 2 and levels.shape[2:] != (3,):
            raise InputError(
                "a PNG cannot hold this region's axes; give --save-region a .npy or .tif name"
            )
        Picture.fromarray(np.atleast_2d(levels)).save(stream, "PNG")
    return stream.getvalue()


class PerImage:
    """Files of one kind. `path` is a folder, or a file name that a batch adds each image's to."""

    def __init__(
        self, path: str, kind: str, suffixes: tuple[str, ...], single: bool, inputs: Inputs
    ) -> None:
        self.path, self.kind, self.single, self.inputs = Path(path), kind, single, inputs
        self.is_file = self.path.suffix.lower() in suffixes and not self.path.is_dir()
        self.suffix = self.path.suffix.lower() if self.is_file else suffixes[0]
        self.taken: set[str] = set()
        inputs.protect(self.path if self.is_file else self.path / kind)

    def write(self, image: str, files: dict[str, bytes], *also: str) -> None:
        """Write the image's file of this kind, and those of the kinds `also` beside it."""
        stem = base = re.sub(r"[^\w.-]+", "_", formats.stem(image)).strip("_.")[-60:] or "image"
        copy = 1
        while stem.lower() in self.taken:
            stem = f"{base}-{(copy := copy + 1)}"
        self.taken.add(stem.lower())
        for kind in files.keys() & {self.kind, *also}:
            target = self.path / f"{stem}-{kind}{self.suffix}"
            if self.is_file:
                parts = [self.path.stem, *[stem] * (not self.single), *[kind] * (kind in also)]
                target = self.path.with_stem("-".join(parts))
            self.inputs.protect(target)
            with replacing(target) as stream:
                stream.write(files[kind])
