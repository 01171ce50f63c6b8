"""The example models and images that come with the package."""

import importlib.resources
import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from onnx_si.base.messages import InputError

EXAMPLES = ("vae_torch.onnx", "vae_keras.onnx", "normal.npy", "anomalous.npy", "vae_washers.onnx")

# Pictures of washers for `vae_washers.onnx`: each folder's seed, count and number of flawed ones.
WASHERS = {
    "good": (1, 300, 0),
    "more-good": (2, 200, 0),
    "to-test": (3, 12, 6),
    "flawed": (4, 60, 60),
}


def example(name: str) -> Path:
    """Find an example that comes with the package.

    Parameters
    ----------
    name : str
        "vae_torch.onnx", "vae_keras.onnx", "vae_washers.onnx", "normal.npy" or "anomalous.npy".

    Returns
    -------
    pathlib.Path

    Examples
    --------
    >>> import numpy as np, onnx_si
    >>> np.load(onnx_si.example("normal.npy")).shape
    (16, 16)
    """
    if name not in EXAMPLES:
        raise InputError(f"there is no example {name!r}; there are {', '.join(EXAMPLES)}")
    return Path(str(importlib.resources.files("onnx_si.models") / name))


def example_files() -> Iterator[tuple[str, bytes]]:
    """The name and the content of every example, be it stored or drawn."""
    from onnx_si.models.washers import washers

    yield from ((name, example(name).read_bytes()) for name in EXAMPLES)
    for folder, (seed, count, flawed) in WASHERS.items():
        images, flaws = washers(count, seed, flawed)
        for i, (image, flaw) in enumerate(zip(images, flaws)):
            yield f"{folder}/{i:03}.png", _png(image)
            if flawed == count:
                yield f"{folder}-masks/{i:03}_mask.png", _png(255 * flaw)


def _png(levels: np.ndarray) -> bytes:
    from PIL import Image

    stream = io.BytesIO()
    Image.fromarray(levels.astype(np.uint8)).save(stream, "PNG")
    return stream.getvalue()
