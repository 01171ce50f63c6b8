"""What `test` writes for each image: made in a worker, written by the main process."""

import dataclasses
import io
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from onnx_si.api.result import Result
from onnx_si.api.selective import SelectiveTest
from onnx_si.base.errors import InputError, OnnxSiError
from onnx_si.cli.common import Inputs
from onnx_si.files import formats
from onnx_si.files.arrays import digest
from onnx_si.files.atomic import replacing
from onnx_si.files.images import Image, Origin, Read
from onnx_si.records.results import Record
from onnx_si.search.tracks import Progress
from onnx_si.views import page
from onnx_si.views.recording import Stretch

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
    origin: Origin
    covered: float = 0.0
    files: dict[str, bytes] = field(default_factory=dict)
    drawing: str = ""
    stretch: Stretch | None = None


@dataclass(frozen=True)
class Worker:
    """Tests an image and makes its files. `plot` and `region` are their suffixes, if wanted."""

    test: SelectiveTest
    plot: str | None
    region: str | None
    report: bool

    def __call__(self, job: Job, progress: Progress | None = None) -> Outcome:
        result, files = self._resumed(job) or self.test.attempt(job.image, progress), {}
        if self.region:
            masks = {"region": result.region, "anomaly": result.anomaly_mask}
            files = {n: _region_file(m, self.region) for n, m in masks.items() if m is not None}
        if self.plot and result.maps is not None:
            from onnx_si.views.figures import rendered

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
        image, earlier = job.image, job.earlier
        if earlier is None or not isinstance(image, Image) or _corrected_since(earlier):
            return None
        now = self.test.settings_of(image)
        if earlier.image_sha256 != digest(image.values) or any(
            earlier.settings.sha256(name) != now.sha256(name) for name in ("mask", "reference")
        ):
            return None
        try:
            result = self.test.analyse(image, search=False)
        except OnnxSiError:
            return None  # The full attempt reports it.
        if result.region_size != earlier.region_size:
            return None
        kept = {name: value for name, value in vars(earlier).items() if value is not None}
        kept.update(group=None, pvalue_group=None)
        return dataclasses.replace(result, **kept)


def _corrected_since(row: Record) -> bool:
    """Whether the release that wrote `row` could have got it wrong."""
    release, options = row.settings.release, row.settings.options
    smoothed = str(options.contrast).startswith("smoothed")
    if release < (0, 2) and (row.method == "sampled" or smoothed):
        return True
    return release < (0, 3) and row.pvalue_conformal is not None and options.mask is not None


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

    def write(self, image: Origin, files: dict[str, bytes], *also: str) -> None:
        """Write the image's file of this kind, and those of the kinds `also` beside it."""
        stem = base = (
            re.sub(r"[^\w.-]+", "_", formats.stem(image.name)).strip("_.")[-60:] or "image"
        )
        copy = 1
        while str(image.folder / stem).lower() in self.taken:
            stem = f"{base}-{(copy := copy + 1)}"
        self.taken.add(str(image.folder / stem).lower())
        for kind in files.keys() & {self.kind, *also}:
            target = self.path / image.folder / f"{stem}-{kind}{self.suffix}"
            if self.is_file:
                parts = [self.path.stem, *[stem] * (not self.single), *[kind] * (kind in also)]
                target = self.path.with_stem("-".join(parts))
                target = target if self.single else target.parent / image.folder / target.name
            self.inputs.protect(target)
            with replacing(target) as stream:
                stream.write(files[kind])
