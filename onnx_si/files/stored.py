"""What a format's reader returns."""

import importlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from onnx_si.base.errors import InputError
from onnx_si.base.notices import Notice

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
    its rows.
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

    def views(self) -> list[np.ndarray]:
        """A picture's channels, from the fewest that lose nothing to all of them."""
        colour = self.values[..., :-1] if self.alpha else self.values
        grey = [colour[..., :1]] if (colour == colour[..., :1]).all() else []
        return [*grey, colour, self.values]


def medical_library(name: str, path: Path) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f"{path} needs {name}; install onnx-si with the extra `medical`") from None
