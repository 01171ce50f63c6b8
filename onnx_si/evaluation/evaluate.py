"""False alarms, detections and localisation, on images whose truth is known."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from onnx_si.base.arrays import numbered
from onnx_si.base.messages import InputError, Notice, counted
from onnx_si.conformal.registry import model_decides
from onnx_si.evaluation.trials import (
    DOES_NOT_APPLY,
    NOT_LIKE_THE_PROFILE,
    Tally,
    Trial,
    core_rates,
    given,
)
from onnx_si.images.groups import Groups, blocks
from onnx_si.images.listing import Entry, ImageSource, Sources
from onnx_si.inference.assumptions import Assumptions
from onnx_si.pipeline.batch import group_pvalue
from onnx_si.pipeline.pipeline import Pipeline, Testable
from onnx_si.records.summaries import Evaluation, FolderRates, GroupRates, Performance
from onnx_si.stats.rates import Rate, rate, rejections, too_many

# Each method, and what of it must lie on the true anomaly.
PLACES = {
    "conformal": "peak",
    "selective": "region",
    "naive": "region",
    "model": "score",
    "score": "score",
}

# Nothing limits a test that finds the first share of the anomalies. A model whose score finds less
# than the second leaves little for any test to lose.
ENOUGH = 0.8
SOME = 0.25


@dataclass(frozen=True)
class Tested:
    """The `trials` of one kind of image that could be tested, and their groups' `labels`."""

    trials: list[Trial]
    labels: list[object] | None

    @classmethod
    def of(cls, trials: list[Trial], groups: Groups | None, by_name: bool = False) -> "Tested":
        """With `by_name`, the `groups` may name none of the images, which then have no labels."""
        origins = [trial.origin for trial in trials]
        every: Sequence[object] | None
        try:
            every = groups.of(origins, by_name) if groups else blocks(origins)
        except InputError:
            if not by_name:
                raise
            every = None
        kept = [i for i, trial in enumerate(trials) if not trial.error]
        return cls([trials[i] for i in kept], [every[i] for i in kept] if every else None)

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


def evaluate(
    model: Testable,
    normal: Sources,
    anomalous: Sources,
    *,
    truth: ImageSource | None = None,
    groups: ImageSource | None = None,
    anomalous_mask: ImageSource | None = None,
    anomalous_groups: ImageSource | None = None,
    progress: Callable[[float], None] | None = None,
    **options: Any,
) -> Evaluation:
    """Measure false alarms, detections and localisation, and say what limits them.

    Parameters
    ----------
    model : path, onnx.ModelProto or SelectiveTest
    normal, anomalous : array, path or iterable of them
        Normal images other than the profile's, and known anomalies.
    truth : array or path, optional
        The anomalies' true masks.
    groups : labels, path, "folder" or "file", optional
        Which images belong together. Whole groups are then rated too.
    anomalous_mask, anomalous_groups : optional
        The option `mask` and the groups of the anomalous images, where they differ.
    progress : callable, optional
        It is told the share of the work that is done.
    **options
        As for `Pipeline`.

    Returns
    -------
    Evaluation

    Examples
    --------
    >>> import numpy as np, onnx_si
    >>> model = onnx_si.example("vae_torch.onnx")
    >>> known, normal, flawed = np.random.default_rng(0).standard_normal((3, 60, 16, 16))
    >>> flawed[:, 4:8, 4:8] += 4
    >>> test = onnx_si.SelectiveTest(model, profile=onnx_si.fit(model, known), search="none")
    >>> onnx_si.evaluate(test, normal, flawed).methods["conformal"]["detections"]["rate"]
    1.0
    """
    pipeline = Pipeline.of(model, options)
    labels = None if groups is None else Groups(groups)
    anomalous_labels = labels if anomalous_groups is None else Groups(anomalous_groups)
    reader = pipeline.reader.with_companions(anomalous_mask, None, truth)
    normal_entries = list(pipeline.reader.listing(normal))
    anomalous_entries, notices = _without(list(reader.listing(anomalous)), normal_entries)
    tally = Tally()
    kinds: list[list[Trial]] = [[], []]
    for done, images in enumerate(
        [pipeline.reader.many(normal_entries), reader.many(anomalous_entries)]
    ):
        for trial in tally.run(pipeline, images):
            kinds[done].append(trial)
            if progress:
                progress((done + trial.origin.share) / 2)
    for name, trials in zip(("normal", "anomalous"), kinds):
        if all(trial.error for trial in trials):
            why = f": {tally.errors[0]}" if tally.errors else ""
            raise InputError(f"no {name} image could be tested{why}")
    healthy = Tested.of(kinds[0], labels)
    flawed = Tested.of(kinds[1], anomalous_labels, by_name=anomalous_groups is None)
    alpha = pipeline.options.alpha
    tests = [name for name in ("conformal", "model") if tally.counts[name]]
    if pipeline.options.search != "none":
        tests += ["selective", "naive"]
    pvalues = {name: (healthy.pvalues(name), flawed.pvalues(name)) for name in tests}
    pvalues["score"] = _cut(healthy.values("max_score"), flawed.values("max_score"))
    if pipeline.options.score != "output":
        errors = healthy.values("squared_error"), flawed.values("squared_error")
        pvalues["squared_error"] = _cut(*errors)
    methods = {
        name: _performance(name, *values, healthy, flawed, alpha, truth is not None)
        for name, values in pvalues.items()
    }
    limit, verdict = _verdict(methods, _invalid(pipeline, healthy), pipeline.assumptions)
    notices += pipeline.warnings
    notices += [notice for notice in tally.notices.summary() if notice.code != "not_gaussian"]
    if pipeline.profile:
        ranks = [trial.pvalues.get("conformal") for trial in healthy.trials]
        notices += pipeline.profile.unlike(ranks, healthy.groups)
    by_group = None
    if labels and (alarms := _of_groups(pipeline.assumptions, healthy)):
        by_group = GroupRates(
            false_alarms=alarms, detections=_of_groups(pipeline.assumptions, flawed)
        )
    folders = []
    if tests:
        folders = _by_folder([healthy.trials, flawed.trials], tests[0], alpha, truth is not None)
    return Evaluation(
        normal=len(healthy.trials),
        anomalous=len(flawed.trials),
        alpha=alpha,
        methods=methods,
        auroc=_auroc(healthy.values("max_score"), flawed.values("max_score")),
        limit=limit,
        verdict=verdict,
        errors=tally.errors,
        warnings=notices,
        settings=tally.settings(pipeline),
        pvalues={
            n: {"normal": a.tolist(), "anomalous": b.tolist()} for n, (a, b) in pvalues.items()
        },
        groups=by_group,
        folders=folders,
        dice=_dice(flawed.trials),
        core=core_rates(healthy.trials, flawed.trials, [healthy.groups, flawed.groups]),
    )


def _without(anomalous: list[Entry], normal: list[Entry]) -> tuple[list[Entry], list[Notice]]:
    """The `anomalous` files less the `normal` ones, which a data set's folder often holds too."""
    known = {os.path.realpath(entry.name) for entry in normal if entry.array is None}
    kept = [e for e in anomalous if e.array is not None or os.path.realpath(e.name) not in known]
    left_out = {e.name for e in anomalous} - {e.name for e in kept}
    if set(map(os.path.dirname, left_out)).isdisjoint(os.path.dirname(e.name) for e in kept):
        return kept, []
    text = f"files given as normal are left out of the anomalous ones: {len(left_out):,} of them"
    return kept, [Notice("normal_left_out", text)]


def _performance(
    name: str,
    null: np.ndarray,
    found: np.ndarray,
    healthy: Tested,
    flawed: Tested,
    alpha: float,
    placed: bool,
) -> Performance:
    """`null` and `found` are the method's p-values on the `healthy` and the `flawed` images."""
    tested, groups = given(healthy.trials, healthy.groups, name)
    if name in ("score", "squared_error"):
        tested = null.tolist()
        groups = healthy.groups
    located = None
    if placed and name in PLACES:
        hits = [trial.hits.get(PLACES[name], False) for trial in flawed.trials]
        located = rate(np.where(hits, found, 1.0), alpha, flawed.groups)
    return Performance(
        false_alarms=rate(null, alpha, healthy.groups),
        false_rejections=rate(np.array(tested), alpha, groups) if tested else None,
        detections=rate(found, alpha, flawed.groups),
        located=located,
    )


def _invalid(pipeline: Pipeline, healthy: Tested) -> set[str]:
    """The p-values that must not be reported."""
    invalid = {"selective"} if pipeline.assumptions.noise_fits is False else set()
    ranked = len(pipeline.ranking.sizes) if pipeline.ranking else None
    for name, among in ("conformal", ranked), ("selective", None):
        tested, groups = given(healthy.trials, healthy.groups, name)
        if tested and too_many(rejections(tested, pipeline.options.alpha, groups, among)):
            invalid.add(name)
    return invalid


def _dice(trials: list[Trial]) -> dict[str, float]:
    names = "findings", "region"
    overlaps = {name: [t.dice[name] for t in trials if name in t.dice] for name in names}
    return {name: float(np.mean(values)) for name, values in overlaps.items() if values}


def _by_folder(
    kinds: Sequence[list[Trial]], method: str, alpha: float, placed: bool
) -> list[FolderRates]:
    """The leading p-value's rates in each folder, if either kind has several."""
    rows = []
    for anomalous, trials in enumerate(kinds):
        folders: dict[str, list[Trial]] = {}
        for trial in (trial for trial in trials if trial.origin.file):
            folders.setdefault(os.path.dirname(str(trial.origin.file)), []).append(trial)
        for folder, own in folders.items():
            pvalues = np.array([trial.pvalues.get(method, 1.0) for trial in own])
            hits = [trial.hits.get(PLACES[method], False) for trial in own]
            located = rate(np.where(hits, pvalues, 1.0), alpha) if placed and anomalous else None
            row: Any = {"folder": folder, "anomalous": bool(anomalous)}
            rows.append(row | {"flagged": rate(pvalues, alpha), "located": located})
    return rows if len(rows) > len({row["anomalous"] for row in rows}) else []


def _of_groups(assumptions: Assumptions, tested: Tested) -> Rate | None:
    statistics: dict[str, list[float]] = {}
    for label, trial in zip(tested.labels or (), tested.trials):
        if trial.statistic is not None:
            statistics.setdefault(str(label), []).append(trial.statistic)
    pvalues = [group_pvalue(assumptions, label, values) for label, values in statistics.items()]
    return rate(np.array(pvalues), assumptions.options.alpha) if pvalues else None


def _cut(normal: np.ndarray, anomalous: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value as the share of the `normal` values that are at least as high."""
    ordered = np.sort(normal)
    count = len(normal)
    return 1 - ordered.searchsorted(normal) / count, 1 - ordered.searchsorted(anomalous) / count


def _auroc(normal: np.ndarray, anomalous: np.ndarray) -> float:
    ordered = np.sort(normal)
    below = [ordered.searchsorted(anomalous, side).mean() for side in ("left", "right")]
    return float(np.mean(below)) / len(normal)


def _verdict(
    methods: dict[str, Performance], invalid: set[str], assumptions: Assumptions
) -> tuple[str | None, str]:
    """What limits detection, and a line on that after one on each p-value."""
    lines = []
    valid: dict[str, Rate] = {}
    for name, noun in ("conformal", "image"), ("selective", "region"):
        if name not in methods:
            continue
        wrong = f"none of the normal images has a {noun}"
        if alarms := methods[name]["false_rejections"]:
            wrong = f"it flags {alarms['count']:,} of {counted(alarms['of'], f'normal {noun}')}"
            wrong += f" ({alarms['rate']:.1%})"
        if name not in invalid:
            valid[name] = methods[name]["detections"]
            lines.append(
                f"The {name} p-value finds {valid[name]['rate']:.0%} of the anomalies; {wrong}."
            )
        elif name == "selective" and assumptions.noise_fits is False:
            lines.append(DOES_NOT_APPLY)
        else:
            lines.append(
                f"The {name} p-value fails: {wrong}, which is too many, so do not report it."
            )
    ranked = "conformal" in methods
    score = methods.get("model", methods["score"])["detections"]
    limit, why = _limit(valid, score, ranked)
    if ranked and limit != "profile" and not model_decides(assumptions.options):
        why += " Credit the model with that share only: the scan finds much without any model."
    return limit, "\n".join([*lines, why])


def _limit(valid: dict[str, Rate], score: Rate, ranked: bool) -> tuple[str | None, str]:
    """`valid` has what each valid p-value finds, and `score` what the model's own score does."""
    if ranked and "conformal" not in valid:
        return "profile", f"The profile is the limit. {NOT_LIKE_THE_PROFILE}"
    alone = f"At the same level, the model's own score finds {score['rate']:.0%}."
    if max((found["rate"] for found in valid.values()), default=0.0) >= ENOUGH:
        return None, f"The test is not much of a limit. {alone}"
    if not valid or score["rate"] > max(SOME, *(found["high"] for found in valid.values())):
        advice = "fit a profile with `onnx-si fit`, for the conformal p-value"
        if ranked:
            advice = "try --scan model, or `fit` with more normal images, --direction or --windows"
        return "test", f"The test is the limit: {advice}. {alone}"
    advice = "the anomalies hardly stand out from its errors on normal images"
    return "model", f"The model is the limit: {advice}. {alone}"
