"""A prepared image, and where it comes from."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from onnx_si.base.frame import Frame, Names
from onnx_si.base.layout import Layout
from onnx_si.base.messages import InputError, Notice, OnnxSiError
from onnx_si.images.companions import Matched
from onnx_si.images.unpacking import Scaling

UNSCALED = Scaling(1.0, 0.0, "float64")


@dataclass(frozen=True)
class Origin:
    """Where an image comes from. `share` is how much of all input ends with it.

    `source` is the same for the images of one file or DICOM series, and `sliced` says that those
    are the slices or frames of one subject. `folder` is below the one that was given. A table's row
    has an `id`. A patch has the name of the `whole`, and its `place` in that. `index` is the
    image's place in its file's stack.
    """

    name: str
    file: Path | None = None
    source: str = ""
    sliced: bool = False
    share: float = 1.0
    folder: Path = Path()
    id: str | None = None
    whole: str | None = None
    place: list[list[int]] | None = None
    index: int = 0


@dataclass(frozen=True)
class Image:
    """`values` is finite float64, as (channels, *spatial) of `layout`, and as the model gets it.

    `truth` is where it is really anomalous. `inputs` has its own values of the model's further
    inputs. Its `context` channels are not reconstructed. An image from a sheet has `names`.
    `spacing` is the millimetres between the model's pixels, and `stored_shape` the array's own.
    """

    origin: Origin
    values: np.ndarray
    layout: Layout
    frame: Frame
    scaling: Scaling = UNSCALED
    mask: Matched | None = None
    reference: Matched | None = None
    truth: Matched | None = None
    warnings: tuple[Notice, ...] = ()
    inputs: Mapping[str, np.ndarray] = field(default_factory=dict)
    context: tuple[int, ...] = ()
    names: Names | None = None
    is_picture: bool = False
    stored_shape: tuple[int, ...] = ()
    spacing: list[float] | None = None

    @property
    def name(self) -> str:
        return self.origin.name

    @property
    def is_anomalous(self) -> bool:
        """Whether it has a true mask that marks a pixel."""
        return self.truth is not None and bool(self.truth.values.any())

    @functools.cached_property
    def eligible(self) -> np.ndarray:
        """The pixels that may be in a region."""
        eligible = self.mask.values if self.mask else np.ones(self.values.shape, bool)
        if self.context:
            eligible = eligible.copy()
            eligible[list(self.context)] = False
        return eligible


class Gap(InputError):
    """A row or a patch lacks a value. That costs only itself."""


@dataclass(frozen=True)
class Unread:
    """The error in an image's place."""

    origin: Origin
    error: OnnxSiError

    @property
    def name(self) -> str:
        return self.origin.name


Read = Image | Unread
