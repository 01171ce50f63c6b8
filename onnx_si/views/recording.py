"""A long signal, put together again from its patches, with their findings along it."""

from dataclasses import dataclass, field

import numpy as np

from onnx_si.records.results import Maps
from onnx_si.views.scene import curves, edges_of, padded
from onnx_si.views.shapes import ANOMALY, NEUTRAL, Mark, Plot


@dataclass(frozen=True)
class Stretch:
    """A patch of the signal `whole`: its `values` at the places `x`, and its anomalous spans."""

    whole: str
    x: np.ndarray
    values: np.ndarray
    spans: list[tuple[float, float]]

    @classmethod
    def of(cls, whole: str | None, maps: Maps | None) -> "Stretch | None":
        if whole is None or maps is None or maps.image.ndim != 2:
            return None
        (edges,) = edges_of(maps)
        places = maps.verdict.places if maps.verdict else ()
        spans = [(edges[place.box[1][0]], edges[place.box[1][1] + 1]) for place in places]
        return cls(whole, (edges[1:] + edges[:-1]) / 2, maps.image.astype(np.float32), spans)


@dataclass
class Recording:
    """Of patches that overlap, it keeps only what is new."""

    x: list[np.ndarray] = field(default_factory=list)
    values: list[np.ndarray] = field(default_factory=list)
    findings: list[tuple[float, float]] = field(default_factory=list)

    def add(self, stretch: Stretch) -> None:
        new = stretch.x > (self.x[-1][-1] if self.x else -np.inf)
        if new.any():
            self.x.append(stretch.x[new])
            self.values.append(stretch.values[:, new])
        self.findings += stretch.spans

    def plot(self) -> Plot:
        x = np.concatenate(self.x)
        values = np.concatenate(self.values, axis=1)
        marks = curves(values, x, NEUTRAL, "signal")
        if self.findings:
            marks.append(Mark("spans", ANOMALY, "findings", self.findings, opacity=0.5))
        return Plot("", "sample", marks, (x[0] - 0.5, x[-1] + 0.5), padded(values), True)
