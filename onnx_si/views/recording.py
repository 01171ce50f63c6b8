"""A long signal, put together again from its patches, with their findings along it."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from onnx_si.records.results import Maps
from onnx_si.views.scene import MOST_CHANNELS, channel_names, curves, edges_of, padded
from onnx_si.views.shapes import ANOMALY, NEUTRAL, Mark, Plot


@dataclass(frozen=True)
class Stretch:
    """A patch of the signal `whole`: its `values` at the places `x`, in channels of these `names`.

    Each of its `spans` has a finding's channel, start and end. `times` are its first and last.
    """

    whole: str
    x: np.ndarray
    values: np.ndarray
    spans: list[tuple[int, float, float]]
    names: list[str]
    times: tuple[str, str] | None

    @classmethod
    def of(cls, whole: str | None, maps: Maps | None) -> "Stretch | None":
        if whole is None or maps is None or maps.image.ndim != 2:
            return None
        (edges,) = edges_of(maps)
        x = (edges[1:] + edges[:-1]) / 2
        places = maps.verdict.places if maps.verdict else ()
        spans = [(p.box[0][0], edges[p.box[1][0]], edges[p.box[1][1] + 1]) for p in places]
        rows = maps.names.rows if maps.names else None
        times = (rows[int(x[0])], rows[int(x[-1])]) if rows else None
        return cls(whole, x, maps.image.astype(np.float32), spans, channel_names(maps), times)


@dataclass
class Recording:
    """Of patches that overlap, it keeps only what is new."""

    x: list[np.ndarray] = field(default_factory=list)
    values: list[np.ndarray] = field(default_factory=list)
    findings: list[tuple[int, float, float]] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    times: tuple[str, str] | None = None

    def add(self, stretch: Stretch) -> None:
        new = stretch.x > (self.x[-1][-1] if self.x else -np.inf)
        if new.any():
            self.x.append(stretch.x[new])
            self.values.append(stretch.values[:, new])
        self.findings += stretch.spans
        self.names = stretch.names
        if stretch.times:
            self.times = (self.times or stretch.times)[0], stretch.times[1]

    def plots(self) -> list[Plot]:
        """A trace for each sensor; of many, for those with the most findings."""
        x = np.concatenate(self.x)
        values = np.concatenate(self.values, axis=1)
        # A line breaks where patches are missing.
        after_gaps = 1 + np.flatnonzero(np.diff(x) > 1.5 * np.diff(x).min(initial=np.inf))
        broken_x = np.insert(x, after_gaps, x[after_gaps])
        broken = np.insert(values, after_gaps, np.nan, axis=1)
        counts = Counter(channel for channel, _, _ in self.findings)
        shown = sorted(sorted(range(len(values)), key=lambda k: -counts[k])[:MOST_CHANNELS])
        xlabel = "sample, from {} to {}".format(*self.times) if self.times else "sample"
        plots = []
        for channel in shown:
            marks = curves(broken[channel : channel + 1], broken_x, NEUTRAL, None)
            if spans := [ends for found_in, *ends in self.findings if found_in == channel]:
                marks.append(Mark("spans", ANOMALY, "findings", spans, opacity=0.5))
            title = self.names[channel] if len(values) > 1 else ""
            label = xlabel if channel == shown[-1] else ""
            plots.append(
                Plot(title, label, marks, (x[0] - 0.5, x[-1] + 0.5), padded(values[channel]), True)
            )
        return plots
