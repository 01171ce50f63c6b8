"""What a test returns."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from onnx_si.base.messages import OptionError
from onnx_si.images.image import Origin
from onnx_si.records.results import Maps, Record, unlisted
from onnx_si.views import page, text
from onnx_si.views.scene import scene_of
from onnx_si.views.shapes import Scene

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Result(Record):
    """The test of one image.

    It has each key of the JSON as an attribute; `docs/reference.md` describes them.

    Attributes
    ----------
    region, core, anomaly_mask : ndarray of bool
        The pixels that reach the threshold, those of them that are real, and those of the findings.
    reconstruction, score : ndarray
        The model's output, and each pixel's score.
    map : ndarray
        The heat map of what gave the conformal p-value. All have the shape of the array given.

    Examples
    --------
    >>> import onnx_si
    >>> test = onnx_si.SelectiveTest(onnx_si.example("vae_torch.onnx"))
    >>> result = test.run(onnx_si.example("anomalous.npy"))
    >>> result.region.shape, result.to_dict()["significant"]
    ((16, 16), True)
    """

    maps: Maps | None = unlisted()
    origin: Origin | None = unlisted()

    @cached_property
    def reconstruction(self) -> np.ndarray | None:
        return self._restored(self.maps.output if self.maps else None)

    @cached_property
    def score(self) -> np.ndarray | None:
        return self._restored(self.maps.score if self.maps else None)

    @cached_property
    def core(self) -> np.ndarray | None:
        return self._restored(self.maps.core if self.maps else None)

    @cached_property
    def anomaly_mask(self) -> np.ndarray | None:
        verdict = self.maps and self.maps.verdict
        return self._restored(verdict.mask if verdict else None)

    @cached_property
    def map(self) -> np.ndarray | None:
        verdict = self.maps and self.maps.verdict
        return self._restored(verdict.heat.values if verdict else None)

    def _restored(self, values: np.ndarray | None) -> np.ndarray | None:
        return None if values is None or self.maps is None else self.maps.frame.restore(values)

    @property
    def scene(self) -> Scene | None:
        return scene_of(self, self.maps) if self.maps else None

    def plot(self) -> "Figure":
        """The picture that `--plot` draws, as a matplotlib figure."""
        from onnx_si.views.picture import picture

        if (scene := self.scene) is None:
            raise OptionError(f"a result with the status {self.status!r} has no picture")
        return picture(scene)

    def summary(self) -> str:
        """What the command prints for one image."""
        return text.detailed(self)

    def _repr_html_(self) -> str:
        """How Jupyter shows it."""
        return page.section(self, self.scene)
