"""PNG, JPEG, BMP, WebP, GIF, PGM, PPM, PBM, and TIFF."""

import logging
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from onnx_si.base import limits
from onnx_si.base.messages import Notice
from onnx_si.formats.stored import LOSSY, Stored

ORIENTATION = 274  # The tag in both EXIF and TIFF.

# WebP has no grey, and its lossy form tints that by up to so many levels.
GREY_TINT = 2

# TIFF's codes for JPEG, of which 7 also has a lossless mode that a page's stream names.
JPEG_IN_TIFF = (6, 7, 33007, 34892)


def read_picture(path: Path) -> list[Stored]:
    from PIL import Image

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of odd metadata, and of a size that our limit covers.
        with Image.open(path, formats=["PNG", "JPEG", "BMP", "WEBP", "GIF", "PPM"]) as picture:
            limits.IMAGE_ELEMENTS.check(
                picture.width * picture.height * len(picture.getbands()), str(path)
            )
            if picture.format == "PNG":
                with Image.open(path) as again:
                    again.verify()  # Decoding alone skips the checksums of the pixel data.
            if picture.format in ("PNG", "GIF", "WEBP") and getattr(picture, "n_frames", 1) > 1:
                raise ValueError("it is animated; save its frames as files or as a TIFF")
            notes = (LOSSY,) if _has_lost(picture.format, path) else ()
            deep = picture.format == "PNG" and ";16" in str(picture.tile[0].args)
            if deep and picture.mode != "I;16":
                import imagecodecs  # Pillow would keep only 8 of these 16 bits.

                return [_stored(picture, imagecodecs.png_decode(path.read_bytes()), notes)]
            return [of_pillow(picture, notes)]


def of_pillow(picture: Any, notes: tuple[Notice, ...] = ()) -> Stored:
    palette = "RGBA" if picture.has_transparency_data else "RGB"
    modes = {"P": palette, "PA": "RGBA"} | dict.fromkeys(("CMYK", "YCbCr", "HSV"), "RGB")
    values = np.asarray(picture.convert(modes.get(picture.mode, picture.mode)))
    if picture.format == "PPM" and picture.mode == "I":  # Pillow scales it to 16 bits.
        values = values.astype(np.uint16)
    if picture.format == "WEBP" and notes and np.ptp(values[..., :3], axis=-1).max() <= GREY_TINT:
        values = values[..., [1, 1, 1, 3][: values.shape[-1]]]
    return _stored(picture, values, notes)


def _stored(picture: Any, values: np.ndarray, notes: tuple[Notice, ...]) -> Stored:
    values = values.reshape(picture.height, picture.width, -1)
    upright = _upright(values, picture.getexif().get(ORIENTATION, 1))
    return Stored(
        upright, "", True, values.shape[-1] in (2, 4), _full_scale(values), warnings=notes
    )


def _has_lost(kind: str | None, path: Path) -> bool:
    if kind == "WEBP":
        return b"VP8 " in path.read_bytes()[:4096]  # The lossless chunk is VP8L.
    return kind in ("JPEG", "MPO")


def read_tiff(path: Path) -> list[Stored]:
    import tifffile

    # tifffile logs damage and reads on, which would drop pages or blank them without a word.
    damage: list[logging.LogRecord] = []
    logger = logging.getLogger("tifffile")
    logger.addFilter(damage.append)  # type: ignore[arg-type]
    try:
        with tifffile.TiffFile(path, _multifile=False) as tiff:
            full = {i: s for i, s in enumerate(tiff.series) if not _is_preview(s)}
            full = full or dict(enumerate(tiff.series))
            limits.DECOMPRESSED_BYTES.check(sum(s.nbytes for s in full.values()), str(path))
            found = [_series(s, path, f"#{i}" if len(full) > 1 else "") for i, s in full.items()]
    finally:
        logger.removeFilter(damage.append)  # type: ignore[arg-type]
    if errors := [record for record in damage if record.levelno >= logging.ERROR]:
        raise ValueError(errors[0].getMessage())
    return found


def _is_preview(series: Any) -> bool:
    """A thumbnail, a transparency mask, or a slide scanner's picture of the label."""
    named = str(series.name).lower() in ("thumbnail", "label", "macro")
    return bool(series.keyframe.is_reduced or series.keyframe.is_mask or named)


def _series(series: Any, path: Path, label: str) -> Stored:
    page = series.keyframe
    limits.IMAGE_ELEMENTS.check(max(page.size, math.prod(page.chunks)), str(path))
    if len(page.dataoffsets) < math.prod(page.chunked) or not all(page.databytecounts):
        raise ValueError("some of its pixel data are missing")
    values = series.asarray(maxworkers=1)
    axes = series.axes
    kind = int(page.photometric)
    channel = next((axes.index(letter) for letter in "SC" if letter in axes), None)
    values = values[..., None] if channel is None else np.moveaxis(values, channel, -1)
    scale = float(2**page.bitspersample - 1) if values.dtype.kind == "u" else _full_scale(values)
    if kind == 3:  # A palette.
        values = page.colormap.T[values[..., 0]]
        scale = 65535.0
        if not (page.colormap % 256).any():  # Eight-bit colours, shifted rather than scaled.
            scale = 255.0 * 256
    elif kind == 0 and values.dtype.kind in "ub":  # Zero is white.
        values = int(scale) - values
    elif kind not in (0, 1, 2) and not (kind == 6 and page.compression == 7):
        raise ValueError("its colours are neither grey nor RGB; convert it to one of those")
    alpha = bool(page.extrasamples) and int(page.extrasamples[-1]) != 0
    turned = _upright(values, int(page.tags.valueof(ORIENTATION, 1)))
    return Stored(turned, label, True, alpha, scale, warnings=(LOSSY,) * _is_lossy(page))


def _is_lossy(page: Any) -> bool:
    if int(page.compression) not in JPEG_IN_TIFF:
        return False
    stream = page.parent.filehandle
    stream.seek(page.dataoffsets[0])
    start = stream.read(min(page.databytecounts[0], 4096))
    return b"\xff\xc3" not in start.split(b"\xff\xda")[0]  # A lossless frame, before the scan.


def _full_scale(values: np.ndarray) -> float:
    return float(np.iinfo(values.dtype).max) if values.dtype.kind in "iu" else 1.0


def _upright(values: np.ndarray, orientation: int) -> np.ndarray:
    """Turn (..., height, width, channels) as the orientation tag tells a viewer to."""
    if orientation in (5, 6, 7, 8):
        values = values.swapaxes(-3, -2)
    flips = {2: (-2,), 3: (-3, -2), 4: (-3,), 6: (-2,), 7: (-3, -2), 8: (-3,)}
    return np.flip(values, flips.get(orientation, ()))
