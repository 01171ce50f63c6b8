"""What `test` writes for each image: made in a worker, written by the main process."""

import io
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from onnx_si.cli.common import Inputs
from onnx_si.errors import InputError, OnnxSiError
from onnx_si.files.atomic import replacing
from onnx_si.files.images import Image
from onnx_si.search.truncation import Progress
from onnx_si.selective import SelectiveTest

Row = dict[str, Any]
PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
REGION_SUFFIXES = (".npy", ".png", ".tif", ".tiff")
REPORT_DPI = 80


@dataclass(frozen=True)
class Job:
    """`earlier` is the image's row from the run that is being resumed."""

    image: Image
    earlier: Row | None
    plot: str | None
    region: str | None
    report: bool


@dataclass(frozen=True)
class Outcome:
    row: Row
    share: float
    reused: bool = False
    plot: bytes | None = None
    region: bytes | None = None
    thumbnail: bytes | None = None


def work(test: SelectiveTest, job: Job, progress: Progress | None = None) -> Outcome:
    """Test an image, unless it is as an earlier run saw it, and make its files."""
    row, result = job.earlier, None
    try:
        if row is not None:
            result = test.test(job.image, search=False)
    except OnnxSiError:
        pass  # The full attempt below reports it.
    if row is None or result is None or result.image_sha256 != row["image_sha256"]:
        result = test.attempt(job.image, progress)
        row = result.to_dict()
    plot = region = thumbnail = None
    if result.region is not None and job.region:
        region = _region_file(result.region, job.region)
    if result.region is not None and (job.plot or job.report):
        from onnx_si.views.figures import rendered
        from onnx_si.views.picture import picture

        engine, image = test.standard(job.image)
        arrays: Any = result.reconstruction, result.score, result.region
        figure = picture(row, image, *map(engine.layout.standard, arrays))
        plot = rendered(figure, job.plot[1:]) if job.plot else None
        thumbnail = rendered(figure, dpi=REPORT_DPI) if job.report else None
    return Outcome(row, job.image.share, row is job.earlier, plot, region, thumbnail)


def failure(test: SelectiveTest, job: Job, message: str) -> Outcome:
    return Outcome(test.failure(job.image, message).to_dict(), job.image.share)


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

    def write(self, image: str, content: bytes | None) -> None:
        name = re.sub(r"\.(nii\.gz|[a-z]+)(?=$|[\[:#])", "", Path(image).name, flags=re.IGNORECASE)
        stem = base = re.sub(r"[^\w.-]+", "_", name).strip("_.")[-60:] or "image"
        copy = 1
        while stem.lower() in self.taken:
            stem = f"{base}-{(copy := copy + 1)}"
        self.taken.add(stem.lower())
        if not self.is_file:
            target = self.path / f"{stem}-{self.kind}{self.suffix}"
        else:
            target = self.path if self.single else self.path.with_stem(f"{self.path.stem}-{stem}")
        if content is not None:
            self.inputs.protect(target)
            with replacing(target) as stream:
                stream.write(content)
