"""Run the test over a set of images, and keep what rates are made from."""

import contextlib
import functools
from collections import Counter
from collections.abc import Generator, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, cast

import numpy as np

from onnx_si.base.layout import any_channel
from onnx_si.base.messages import Notice, NoticeCounts, named
from onnx_si.base.morphology import within_steps
from onnx_si.conformal.core_statistics import near_truth
from onnx_si.evaluation.figures import PixelCounts
from onnx_si.images.image import Image, Origin, Read
from onnx_si.pipeline.batch import BatchRun
from onnx_si.pipeline.pipeline import Pipeline
from onnx_si.pipeline.result import Result
from onnx_si.records.options import Settings
from onnx_si.records.results import Maps
from onnx_si.records.summaries import METHODS, CoreRates
from onnx_si.selection.selector import core_taps
from onnx_si.stats.rates import Rate, rate

DOES_NOT_APPLY = "The selective p-value does not apply: the fitted noise model does not fit."
NOT_LIKE_THE_PROFILE = (
    "These normal images are not like the profile's. Fit it on images that the VAE was not trained "
    "on, taken and prepared as these were, and give --groups where images share a patient or a "
    "part."
)


class CoreTrial(NamedTuple):
    """With a true mask of `true` pixels, the core has `covered` some, and may stray past
    `margin`."""

    basis: str
    margin: int
    size: int
    strays: bool | None = None
    covered: int = 0
    true: int = 0


@dataclass(frozen=True)
class Trial:
    """One image's p-values and measures. `hits` says whether its peak, its region and its largest
    score lie on the true mask. `dice` has the overlaps of its findings and its region."""

    origin: Origin
    error: str | None = None
    pvalues: dict[str, float] = field(default_factory=dict)
    statistic: float | None = None
    max_score: float | None = None
    hits: dict[str, bool] = field(default_factory=dict)
    hashes: dict[str, str] = field(default_factory=dict)
    squared_error: float | None = None
    dice: dict[str, float] = field(default_factory=dict)
    core: CoreTrial | None = None
    pixels: PixelCounts | None = None
    is_anomalous: bool = False


@dataclass
class Tally:
    counts_pixels: bool = False
    trials: list[Trial] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    notices: NoticeCounts = field(default_factory=NoticeCounts)
    counts: Counter[str] = field(default_factory=Counter)
    general: list[Notice] = field(default_factory=list)

    def run(self, pipeline: Pipeline, images: Iterable[Read]) -> Generator[Trial, None, None]:
        """Yields each trial once it is counted. Close it to stop early."""
        margin = pipeline.profile.header.get("margin") if pipeline.profile else None
        run = BatchRun(pipeline, functools.partial(_trial, margin, self.counts_pixels))
        with contextlib.closing(run(images)) as outcomes:
            for outcome in outcomes:
                name = outcome.origin.name
                trial = outcome.extra or Trial(
                    outcome.origin, named(name, str(outcome.record.message))
                )
                self.trials.append(trial)
                self.errors += [trial.error] if trial.error else []
                self.notices.add(name, outcome.record.warnings[len(pipeline.warnings) :])
                self.counts.update(trial.pvalues.keys())
                yield trial

    def settings(self, pipeline: Pipeline) -> Settings:
        """The test's, with the hashes of a mask and a reference that all images share."""
        return pipeline.settings.having(**next((t.hashes for t in self.trials if not t.error), {}))


def given(
    trials: Sequence[Trial], groups: np.ndarray | None, method: str
) -> tuple[list[float], np.ndarray | None]:
    """The p-values that `method` gave, and the groups of their images."""
    chosen = [i for i, trial in enumerate(trials) if method in trial.pvalues]
    return [trials[i].pvalues[method] for i in chosen], None if groups is None else groups[chosen]


def _trial(margin: int | None, counts_pixels: bool, image: Image, result: Result) -> Trial:
    maps = cast(Maps, result.maps)
    keys = METHODS | {"model": "pvalue_model"}
    pvalues = {name: getattr(result, key) for name, key in keys.items()}
    companions = {"mask_sha256": image.mask, "reference_sha256": image.reference}
    truth = any_channel(image.truth.values) if image.truth else None
    return Trial(
        origin=image.origin,
        pvalues={name: pvalue for name, pvalue in pvalues.items() if pvalue is not None},
        statistic=result.anomaly_statistic,
        max_score=result.max_score,
        hits={} if truth is None else _hits(maps, truth),
        hashes={key: given.sha256 for key, given in companions.items() if given and not given.own},
        squared_error=None if result.settings.options.score == "output" else _squared_error(maps),
        dice={} if truth is None else _overlaps(maps, truth),
        core=_of_core(result, maps, margin),
        pixels=PixelCounts.of(maps, truth) if counts_pixels and truth is not None else None,
        is_anomalous=image.is_anomalous,
    )


def _squared_error(maps: Maps) -> float | None:
    visible = (maps.image - maps.output)[maps.eligible]
    return float(np.square(visible).mean()) if visible.size else None


def _hits(maps: Maps, truth: np.ndarray) -> dict[str, bool]:
    near = within_steps(truth, 1)[0]
    scores = np.where(maps.eligible, maps.score, -np.inf)
    highest = np.unravel_index(scores.argmax(), scores.shape)
    return {
        "region": bool((maps.region & near).any()),
        "score": bool(near[highest[1:]]),
        "peak": maps.verdict is not None and bool(near[maps.verdict.peak[1:]]),
    }


def _overlaps(maps: Maps, truth: np.ndarray) -> dict[str, float]:
    """Dice's coefficient of each mask that marks anything."""
    masks = {"findings": maps.verdict.mask} if maps.verdict else {}
    masks["region"] = maps.region
    planes = {name: any_channel(mask) for name, mask in masks.items() if mask.any()}
    return {
        name: float(2 * (plane & truth).sum() / (plane.sum() + truth.sum()))
        for name, plane in planes.items()
    }


def _of_core(result: Result, maps: Maps, margin: int | None) -> CoreTrial | None:
    """`margin` is the labelled basis's. On the others, a window may hold an anomaly at its edge."""
    if maps.core is None or result.core_basis is None:
        return None
    if margin is None or result.core_basis != "labelled":
        margin = len(core_taps(result.settings.options, maps.core.shape)) // 2
    found = CoreTrial(result.core_basis, margin, result.core_size or 0)
    if maps.truth is None:
        return found
    strays = bool((maps.core & ~near_truth(maps.truth, margin, maps.core.shape)).any())
    truth = any_channel(maps.truth)
    covered = int((any_channel(maps.core) & truth).sum())
    return found._replace(strays=strays, covered=covered, true=int(truth.sum()))


def core_rates(
    normal: Sequence[Trial], anomalous: Sequence[Trial], groups: Sequence[np.ndarray | None]
) -> CoreRates | None:
    """`groups` has those of the `normal` images, and those of the `anomalous` ones."""
    cores = [trial.core for trial in (*normal, *anomalous) if trial.core]
    if not cores:
        return None

    def share(trials: Sequence[Trial], name: str, among: np.ndarray | None) -> Rate | None:
        values = [trial.core and getattr(trial.core, name) for trial in trials]
        if all(value is None for value in values):
            return None
        return rate(np.array([0.0 if value else 1.0 for value in values]), 0.5, among)

    true = sum(core.true for core in cores)
    return CoreRates(
        basis=cores[0].basis,
        margin=cores[0].margin,
        false_alarms=share(normal, "size", groups[0]),
        detections=share(anomalous, "size", groups[1]),
        strays=share(anomalous, "strays", groups[1]),
        covered=sum(core.covered for core in cores) / true if true else None,
    )
