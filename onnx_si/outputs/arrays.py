"""A mask or a heat map as a file: NumPy's, a picture, or NIfTI on the grid of its volume."""

import gzip
import io
from dataclasses import replace

import numpy as np

from onnx_si.base.messages import InputError
from onnx_si.formats import nifti
from onnx_si.images.image import Origin
from onnx_si.images.preparation import Preparation

MASK_SUFFIXES = (".npy", ".png", ".tif", ".tiff", *nifti.SINGLE)
MAP_SUFFIXES = (".npy", ".tif", ".tiff", *nifti.SINGLE)


def encoded(values: np.ndarray, suffix: str) -> bytes:
    """In a picture, a mask is black and white."""
    stream = io.BytesIO()
    is_mask = values.dtype == bool
    values = values if is_mask else values.astype(np.float32)
    levels = np.atleast_2d(np.squeeze(values * np.uint8(255) if is_mask else values))
    if suffix == ".npy":
        np.save(stream, values)
    elif suffix == ".png":
        _save_png(stream, levels)
    else:
        import tifffile

        colour = levels.ndim == 3 and levels.shape[-1] == 3
        tifffile.imwrite(stream, levels, photometric="rgb" if colour else "minisblack")
    return stream.getvalue()


def _save_png(stream: io.BytesIO, levels: np.ndarray) -> None:
    from PIL import Image

    if levels.ndim == 3 and levels.shape[-1] != 3 == levels.shape[0]:
        levels = np.moveaxis(levels, 0, -1)
    if levels.ndim > 2 and levels.shape[2:] != (3,):
        raise InputError(
            "a PNG cannot hold this region's axes; give --save-region a .npy or .tif name"
        )
    Image.fromarray(levels).save(stream, "PNG")


class Volume:
    """Arrays on the grid of the NIfTI file of `origin`, put together from those of its images.

    A voxel of no tested image is 0 in a mask, and NaN in a map.
    """

    def __init__(self, origin: Origin, preparation: Preparation) -> None:
        assert origin.file is not None
        self.origin = origin
        self.file = origin.file
        (stored,) = nifti.read_nifti(origin.file)
        self.shape = stored.values.shape
        numbers = np.arange(stored.values.size).reshape(self.shape)
        # The voxels' own numbers, read as the values were, tell where each image lies.
        self.voxels = preparation.unpack(replace(stored, values=numbers), "").values
        self.arrays: dict[str, np.ndarray] = {}

    def add(self, kind: str, image: Origin, values: np.ndarray) -> None:
        """Where patches overlap, the larger value stays."""
        if kind not in self.arrays:
            is_mask = values.dtype == bool
            blank = np.uint8(0) if is_mask else np.float32(np.nan)
            self.arrays[kind] = np.full(self.shape, blank)
        voxels = self.voxels[image.index]
        if image.place:
            voxels = voxels[tuple(slice(first, last + 1) for first, last in image.place)]
        whole = self.arrays[kind]
        whole.put(voxels, np.fmax(whole.take(voxels), values.reshape(voxels.shape)))

    def encoded(self, suffix: str) -> dict[str, bytes]:
        """The file of each kind."""
        contents = {kind: nifti.on_grid_of(self.file, v) for kind, v in self.arrays.items()}
        if suffix.endswith(".gz"):
            return {kind: gzip.compress(content, mtime=0) for kind, content in contents.items()}
        return contents
