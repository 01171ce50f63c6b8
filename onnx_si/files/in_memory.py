"""Images as a service holds them: a file's bytes, or a Pillow image. Each is read as a file is."""

import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from onnx_si.base.errors import InputError, reported_as
from onnx_si.files import formats, pictures
from onnx_si.files.listing import Entry
from onnx_si.files.stored import Stored

BYTES = bytes | bytearray | memoryview


def _is_pillow(image: object) -> bool:
    return hasattr(image, "getbands") and hasattr(image, "mode")


def as_source(image: Any, name: str = "<image>") -> Any:
    """Anything else is returned as it is."""
    if isinstance(image, BYTES):
        return Entry(name, _of_bytes(image, name))
    if _is_pillow(image):
        with reported_as(InputError, f"{name} cannot be read"):
            return Entry(name, pictures.of_pillow(image))
    return image


def as_sources(images: Any) -> Any:
    if isinstance(images, BYTES) or _is_pillow(images):
        return [as_source(images)]
    if isinstance(images, str | os.PathLike) or hasattr(images, "__array__"):
        return images
    return [as_source(image, f"<image {number}>") for number, image in enumerate(images)]


def _of_bytes(content: BYTES, name: str) -> Stored:
    """The readers take files, since some of their libraries do."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "image")
        path.write_bytes(content)
        try:
            stored, *others = formats.read(str(path))
        except InputError as error:
            raise InputError(str(error).replace(str(path), name)) from error
        if others:
            raise InputError(f"{name} holds several arrays, where one image is expected")
        return stored.having(np.array(stored.values))  # An array may be mapped from the file.
