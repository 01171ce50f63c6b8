"""What a format's reader returns."""

import importlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from onnx_si.base.messages import InputError, Notice

LOSSY = Notice(
    "lossy", "JPEG compression changes an image's noise, which the noise model must describe"
)


@dataclass(frozen=True)
class Geometry:
    """`affine` maps an index of the three axes `shape` to millimetres right, forward and up.

    DICOM's frames each have an affine of their own, in `planes`. Unless they are `even`ly spaced,
    `affine` holds only roughly.
    """

    affine: np.ndarray
    shape: tuple[int, ...]
    planes: np.ndarray | None = None
    even: bool = True


@dataclass(frozen=True)
class Stored:
    """Values as a file holds them.

    `picture` means the axes are ([pages,] height, width, channels). Dividing by `full_scale`
    brings an integer picture to [0, 1]. `slices_last` means that the axes are NIfTI's. `series` is
    the DICOM series that it is a part of. A `table` may have names for its `columns` and `ids` for
    its rows. `spacing` is the millimetres between rows and columns, where no `geometry` tells.
    """

    values: np.ndarray
    label: str = ""
    picture: bool = False
    alpha: bool = False
    full_scale: float = 1.0
    slices_last: bool = False
    warnings: tuple[Notice, ...] = ()
    geometry: Geometry | None = None
    series: str | None = None
    table: bool = False
    columns: tuple[str, ...] | None = None
    ids: tuple[str, ...] | None = None
    spacing: tuple[float, ...] | None = None
    sample_rate: int | None = None

    def having(self, values: np.ndarray) -> "Stored":
        return replace(self, values=values)

    def as_grey_picture(self) -> "Stored | None":
        """If it is an array of grey that was saved as RGB or RGBA."""
        values = self.values
        if self.picture or values.ndim not in (3, 4) or values.shape[-1] not in (3, 4):
            return None
        if not (values[..., :3] == values[..., :1]).all():
            return None
        return replace(self, picture=True, alpha=values.shape[-1] == 4)

    def views(self) -> list[np.ndarray]:
        """A picture's channels, from the fewest that lose nothing to all of them."""
        colour = self.values[..., :-1] if self.alpha else self.values
        grey = [colour[..., :1]] if (colour == colour[..., :1]).all() else []
        return [*grey, colour, self.values]


def extra_library(name: str, extra: str, path: Path) -> Any:
    """The module `name`, which the `extra` brings."""
    try:
        return importlib.import_module(name)
    except ImportError:
        needed = name.partition(".")[0]
        raise InputError(
            f"{path} needs {needed}; install onnx-si with the extra `{extra}`"
        ) from None


def medical_library(name: str, path: Path) -> Any:
    return extra_library(name, "medical", path)
