"""The normal and the anomalous images of an evaluation, tested, each with its group."""

import contextlib
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from onnx_si.base.arrays import numbered
from onnx_si.base.messages import InputError, Notice
from onnx_si.evaluation.trials import Tally, Trial
from onnx_si.images.groups import Groups, blocks
from onnx_si.images.image import Origin
from onnx_si.images.listing import Entry, ImageSource, Sources
from onnx_si.pipeline.pipeline import Pipeline

Tell = Callable[[float], None]


@dataclass(frozen=True)
class Tested:
    """The `trials` of one kind of image that could be tested, and their groups' `labels`."""

    trials: list[Trial]
    labels: list[object] | None

    def units(self, kind: str) -> Sequence[object]:
        """What a bootstrap draws whole: each image's group, or else the image itself."""
        return self.labels or [(kind, number) for number in range(len(self.trials))]

    @property
    def groups(self) -> np.ndarray | None:
        return None if self.labels is None else numbered(self.labels)

    def pvalues(self, method: str) -> np.ndarray:
        """With 1 for an image that `method` did not test."""
        return np.array([trial.pvalues.get(method, 1.0) for trial in self.trials])

    def values(self, name: str) -> np.ndarray:
        """An attribute of each trial. One that lacks it is as low as can be."""
        found = [getattr(trial, name) for trial in self.trials]
        return np.array([-np.inf if value is None else value for value in found])


@dataclass(frozen=True)
class Study:
    """The arguments of `evaluate` of these names."""

    normal: Sources
    anomalous: Sources | None
    truth: ImageSource | None
    groups: ImageSource | None
    anomalous_mask: ImageSource | None
    anomalous_groups: ImageSource | None

    def run(self, pipeline: Pipeline, tell: Tell) -> tuple[Tested, Tested, Tally]:
        """The normal images, the anomalous ones, and the count of both."""
        reader = pipeline.reader.with_companions(self.anomalous_mask, None, self.truth)
        tally = Tally(counts_pixels=True)
        if self.anomalous is None:
            runs = [reader.many(self.normal)]
        else:
            normal = list(pipeline.reader.listing(self.normal))
            anomalous, tally.general = _without(list(reader.listing(self.anomalous)), normal)
            runs = [pipeline.reader.many(normal), reader.many(anomalous)]
        is_anomalous = []
        for done, images in enumerate(runs):
            for trial in tally.run(pipeline, images):
                is_anomalous.append(bool(done) or trial.is_anomalous)
                tell((done + trial.origin.share) / len(runs))
        labels = self._labels([trial.origin for trial in tally.trials], is_anomalous)
        kinds = []
        for kind, name in enumerate(["normal", "anomalous"]):
            chosen = [
                i
                for i, trial in enumerate(tally.trials)
                if is_anomalous[i] == kind and not trial.error
            ]
            if not chosen:
                why = f": {tally.errors[0]}" if tally.errors else ""
                raise InputError(f"no {name} image could be tested{why}")
            own = [labels[i] for i in chosen]
            kinds.append(Tested([tally.trials[i] for i in chosen], None if None in own else own))
        return kinds[0], kinds[1], tally

    def _labels(self, origins: list[Origin], is_anomalous: list[bool]) -> Sequence[object]:
        """Each image's group, or None. The anomalous ones may have none where the others do."""
        groups = None if self.groups is None else Groups(self.groups)
        by_path = groups and groups.name in ("folder", "file") and self.anomalous_groups is None
        if groups and (self.anomalous is None or by_path):
            return groups.of(origins)
        if self.anomalous is None:
            return blocks(origins) or [None] * len(origins)
        normal = origins[: is_anomalous.count(False)]
        anomalous = origins[len(normal) :]
        second: Sequence[object] | None = None
        if self.anomalous_groups is not None:
            second = Groups(self.anomalous_groups).of(anomalous)
        elif groups:
            with contextlib.suppress(InputError):
                second = groups.of(anomalous, by_name=True)
        elif found := blocks(anomalous):
            second = [("anomalous", block) for block in found]
        first = groups.of(normal) if groups else blocks(normal)
        return [*(first or [None] * len(normal)), *(second or [None] * len(anomalous))]


def _without(anomalous: list[Entry], normal: list[Entry]) -> tuple[list[Entry], list[Notice]]:
    """The `anomalous` files less the `normal` ones, which a data set's folder often holds too."""
    known = {os.path.realpath(entry.name) for entry in normal if entry.array is None}
    kept = [e for e in anomalous if e.array is not None or os.path.realpath(e.name) not in known]
    left_out = {e.name for e in anomalous} - {e.name for e in kept}
    if set(map(os.path.dirname, left_out)).isdisjoint(os.path.dirname(e.name) for e in kept):
        return kept, []
    text = f"files given as normal are left out of the anomalous ones: {len(left_out):,} of them"
    return kept, [Notice("normal_left_out", text)]
