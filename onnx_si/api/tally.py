"""Run the test over a set of images, and keep what rates are made from."""

import contextlib
import functools
from collections import Counter
from collections.abc import Generator, Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from onnx_si.api.pipeline import Pipeline
from onnx_si.api.selective import SelectiveTest
from onnx_si.base.layout import any_channel
from onnx_si.base.words import Warnings, named
from onnx_si.batches.batch import Batch
from onnx_si.files.images import Image, Read
from onnx_si.records.options import Settings
from onnx_si.records.rates import METHODS
from onnx_si.stats.contrasts import within_steps


@dataclass(frozen=True)
class Trial:
    """One image's outcome. `hits` says, for its peak, region and score, if on the truth."""

    name: str
    share: float
    file: Path | None
    error: str | None = None
    pvalues: dict[str, float] = field(default_factory=dict)
    max_score: float | None = None
    hits: dict[str, bool] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    hashes: Settings = field(default_factory=dict)


@dataclass
class Tally:
    trials: list[Trial] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    warnings: Warnings = field(default_factory=Warnings)
    counts: Counter[str] = field(default_factory=Counter)

    def run(self, test: SelectiveTest, images: Iterable[Read]) -> Generator[Trial, None, None]:
        """Yields each trial once it is counted. Close it to stop early."""
        batch = Batch(functools.partial(_trial, test.pipeline), _failure, images, test.workers)
        with contextlib.closing(iter(batch)) as trials:
            for trial in trials:
                self.trials.append(trial)
                self.errors += [trial.error] if trial.error else []
                self.warnings.add(trial.name, [w for w in trial.warnings if w not in test.warnings])
                self.counts.update(trial.pvalues.keys())
                yield trial

    def settings(self, test: SelectiveTest) -> Settings:
        """The test's, with the hashes of a mask and a reference that all images share."""
        return test.settings | next((t.hashes for t in self.trials if not t.error), {})


def _trial(pipeline: Pipeline, image: Read) -> Trial:
    result = pipeline.attempt(image)
    if result.maps is None or not isinstance(image, Image):
        return _failure(image, result.message or "")
    pvalues = {name: p for name, key in METHODS.items() if (p := getattr(result, key)) is not None}
    hits = {}
    if image.truth:
        near, maps = within_steps(any_channel(image.truth.values), 1)[0], result.maps
        highest = np.unravel_index(
            np.where(maps.eligible, maps.score, -np.inf).argmax(), maps.region.shape
        )
        hits = {"region": bool((maps.region & near).any()), "score": bool(near[highest[1:]])}
        hits["peak"] = maps.peak is not None and bool(near[maps.peak[1:]])
    companions = {"mask_sha256": image.mask, "reference_sha256": image.reference}
    hashes = {key: given.sha256 for key, given in companions.items() if given and not given.own}
    file = image.files[0] if image.files else None
    return Trial(
        image.name,
        image.share,
        file,
        None,
        pvalues,
        result.max_score,
        hits,
        result.warnings,
        hashes,
    )


def _failure(image: Read, message: str) -> Trial:
    return Trial(image.name, image.share, Path(image.name), named(image.name, message))
