"""What a test returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from onnx_si.base.errors import OptionError
from onnx_si.records.finding import Maps, Record, unlisted
from onnx_si.views import text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Result(Record):
    """The test of one image. Its arrays have the shape of the array that was given."""

    reconstruction: np.ndarray | None = unlisted()
    score: np.ndarray | None = unlisted()
    anomaly_mask: np.ndarray | None = unlisted()
    maps: Maps | None = unlisted()

    def plot(self) -> "Figure":
        """The picture that `--plot` draws, as a matplotlib figure."""
        from onnx_si.views.picture import picture

        if self.maps is None:
            raise OptionError(f"a result with the status {self.status!r} has no picture")
        return picture(self, self.maps)

    def _repr_html_(self) -> str:
        """How Jupyter shows it."""
        from onnx_si.views import report

        return report.section(self, None if self.maps is None else report.thumbnail(self.plot()))

    def summary(self) -> str:
        """What the command prints for one image."""
        return text.detailed(self)
