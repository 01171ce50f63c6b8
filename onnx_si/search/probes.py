"""Probes: forward passes at random points of a set, where the event should hold."""

import zlib

import numpy as np

from onnx_si.graph.network import Reconstruct
from onnx_si.search.tracks import Track
from onnx_si.stats.intervals import IntervalSet
from onnx_si.stats.truncated import TruncatedNormal

# So many probes are always run, spread over the mass.
FIRST_PROBES = 4

# A probe fails if the event is missed by this many times float32's noise.
TOLERATED = 8.0

# About so many pixels go to onnxruntime in one call, which costs a pass of its own, and so many are
# scored at a time, which keeps their scores in the cache.
AT_ONCE = 2**17
SCORED_AT_ONCE = 2**15


class Prober:
    """Its draws follow from the line alone: they repeat, and know nothing of the statistic."""

    def __init__(self, track: Track) -> None:
        self.track = track
        # The line's last bits do depend on the statistic, so it is rounded far above them.
        some = slice(None, None, len(track.line.origin) // 256 + 1)
        coarse = np.round(
            np.array([track.line.origin[some], track.line.step[some]]) * (37 / track.line.speed)
        )
        self.rng = np.random.default_rng([track.plan.seed, zlib.crc32((coarse + 0.0).tobytes())])

    def failures(self, trusted: IntervalSet, count: int, all_needed: bool) -> np.ndarray:
        """Those of `count` draws from the null law on `trusted` at which the event fails.

        There is one draw in each equal part of the mass, which misses a hole less often than
        independent draws do. Unless `all_needed`, a few that hold stand for them all.
        """
        line = self.track.line
        shares = (np.arange(count) + self.rng.random(count)) / count
        z = TruncatedNormal(trusted.parts[0][0], line.sd, trusted).quantiles(shares, line.null)
        first = (np.arange(FIRST_PROBES) + self.rng.random(FIRST_PROBES)) * count // FIRST_PROBES
        few = z[np.unique(first).astype(int)]
        if not all_needed:
            self.track.work.probes += len(few)
            if self.holds(few)[:, 1].all():
                return few[:0]
        self.track.work.probes += count
        return z[~self.holds(z)[:, 1]]

    def holds(self, z: np.ndarray) -> np.ndarray:
        """Two columns: whether the event holds at each of `z`, and whether it nearly does."""
        return self.track.plan.network.by_rows(self._holds, z)

    def _holds(self, z: np.ndarray, reconstruct: Reconstruct) -> np.ndarray:
        track = self.track
        found = np.empty((len(z), 2), bool)
        for batch in self._slices(len(z), AT_ONCE):
            images, outputs = track.passes(z[batch], reconstruct)
            for part in self._slices(len(images), SCORED_AT_ONCE):
                scores = track.scored(images[part], outputs[part])
                held = loosely = track.event.at(scores)
                if not held.all():
                    far = float(np.abs(z[batch][part] - track.line.null).max()) / track.line.sd
                    loosely = track.event.at(scores, TOLERATED * track.noise(far, scores))
                found[batch][part] = np.transpose([held, loosely])
        return found

    def _slices(self, count: int, pixels: int) -> list[slice]:
        step = max(pixels // len(self.track.line.origin), 1)
        return [slice(start, start + step) for start in range(0, count, step)]
