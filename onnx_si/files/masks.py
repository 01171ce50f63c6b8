"""Which pixels a mask file marks."""

import numpy as np

from onnx_si.base.errors import InputError
from onnx_si.base.notices import Notice
from onnx_si.files.formats import real_array
from onnx_si.files.stored import LOSSY, Stored

LOSSY_MASK = Notice(
    "lossy_mask",
    "a JPEG mask has lost its exact outline: it is cut at half its brightest level; save it as PNG",
)


def marked(stored: Stored, what: str) -> tuple[np.ndarray, tuple[Notice, ...]]:
    """Values that are non-zero inside the mask, and any warning.

    In a picture any colour but black marks a whole pixel, unless it is transparent.
    """
    if not stored.picture:
        return stored.values, ()
    colours = real_array(stored.views()[0], what)
    painted = colours.any(axis=-1)
    lossy = LOSSY in stored.warnings
    if lossy:  # Brightness is all that JPEG keeps at full resolution.
        grey = colours @ [0.299, 0.587, 0.114] if colours.shape[-1] == 3 else colours[..., 0]
        black = colours[np.unravel_index(grey.argmin(), grey.shape)].max() <= colours.max() / 8
        painted = grey > grey.max() / 2 if black else np.ones_like(painted)
    opaque = stored.values[..., -1] != 0 if stored.alpha else np.ones_like(painted)
    if not opaque.all() and not (painted & opaque).any():
        return opaque, ()  # Drawn in black on a clear ground.
    if (painted & opaque).all() and (colours != colours.reshape(-1, colours.shape[-1])[0]).any():
        raise InputError(
            f"{what} has several colours and no black, so it would leave nothing out; if it was "
            "saved through a colour map, save it again with black outside"
        )
    return painted & opaque, (LOSSY_MASK,) * lossy
