"""False alarms, detections and localisation, on images whose truth is known."""

import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from onnx_si.base.messages import InputError, OptionError, counted
from onnx_si.conformal.registry import model_decides
from onnx_si.evaluation.figures import Resampler, lesion_figures, pixel_figures, with_interval
from onnx_si.evaluation.study import Study, Tested
from onnx_si.evaluation.trials import (
    DOES_NOT_APPLY,
    NOT_LIKE_THE_PROFILE,
    Trial,
    core_rates,
    given,
)
from onnx_si.graph.load import ModelSource
from onnx_si.images.groups import is_mixed
from onnx_si.images.listing import ImageSource, Sources
from onnx_si.inference.assumptions import Assumptions
from onnx_si.pipeline.batch import group_pvalue
from onnx_si.pipeline.pipeline import Pipeline, Testable
from onnx_si.records.options import Options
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
# A method's AUROC is of this value, where it has one. Ranks would tie all that pass the normal
# images.
ORDERED_BY = {"conformal": "statistic", "model": "max_score", "score": "max_score"}
ORDERED_BY["squared_error"] = "squared_error"

# Nothing limits a test that finds the first share of the anomalies. A model whose score finds less
# than the second leaves little for any test to lose.
ENOUGH = 0.8
SOME = 0.25


def evaluate(
    model: Testable,
    normal: Sources,
    anomalous: Sources | None = None,
    *,
    truth: ImageSource | None = None,
    groups: ImageSource | None = None,
    anomalous_mask: ImageSource | None = None,
    anomalous_groups: ImageSource | None = None,
    versus: tuple[ModelSource, Any] | None = None,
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
        The anomalies' true masks. Without `anomalous`, they are those of all images in `normal`,
        and an empty one means a normal image.
    groups : labels, path, "folder" or "file", optional
        Which images belong together. Whole groups are then rated too.
    anomalous_mask, anomalous_groups : optional
        The option `mask` and the groups of the anomalous images, where they differ.
    versus : (model, profile), optional
        A second model, whose largest scores on the same images are compared by their AUROC.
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
    if not is_mixed(anomalous, truth, anomalous_mask, anomalous_groups) and anomalous is None:
        raise OptionError("give --anomalous images, or the --truth that tells them from the normal")
    sources: list[Any] = [list(x) if isinstance(x, Iterator) else x for x in (normal, anomalous)]
    study = Study(sources[0], sources[1], truth, groups, anomalous_mask, anomalous_groups)
    tell = progress or (lambda _: None)
    runs = 1 if versus is None else 2
    healthy, flawed, tally = study.run(pipeline, lambda share: tell(share / runs))
    notices = list(tally.general)
    resampler = Resampler(
        healthy.units("normal"), flawed.units("anomalous"), pipeline.options.seed or 0
    )
    areas = resampler.aurocs(healthy.values("max_score"), flawed.values("max_score"))
    auroc, low, high = with_interval(areas)
    compared = None
    if versus is not None:
        other = Pipeline.of(versus[0], _of_second(pipeline.options, versus[1]), "none")
        *kinds, second = study.run(other, lambda share: tell((1 + share) / 2))
        if [t.error is None for t in second.trials] != [t.error is None for t in tally.trials]:
            why = f": {second.errors[0]}" if second.errors else ""
            raise InputError(f"--versus needs both models to test the same images{why}")
        theirs = resampler.aurocs(*(kind.values("max_score") for kind in kinds))
        keys = "auroc_difference", "auroc_low", "auroc_high"
        figures: Any = dict(zip(keys, with_interval(areas - theirs)))
        compared = figures | {"model": other.model.name, "auroc": float(theirs[0])}
        notices += [n.reworded("--versus: ") for n in (*other.warnings, *second.notices.summary())]
    counted_pixels = [trial.pixels for trial in flawed.trials if trial.pixels]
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
        name: _performance(name, *values, healthy, flawed, alpha, truth is not None, resampler)
        for name, values in pvalues.items()
    }
    limit, verdict = _verdict(methods, _invalid(pipeline, healthy), pipeline.assumptions)
    notices += pipeline.warnings
    notices += [notice for notice in tally.notices.summary() if notice.code != "not_gaussian"]
    if pipeline.profile:
        ranks = [trial.pvalues.get("conformal") for trial in healthy.trials]
        notices += pipeline.profile.unlike(ranks, healthy.groups)
    by_group = None
    if groups is not None and (alarms := _of_groups(pipeline.assumptions, healthy)):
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
        auroc=auroc,
        auroc_low=low,
        auroc_high=high,
        pixels=pixel_figures(counted_pixels),
        lesions=lesion_figures(counted_pixels),
        versus=compared,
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


def _performance(
    name: str,
    null: np.ndarray,
    found: np.ndarray,
    healthy: Tested,
    flawed: Tested,
    alpha: float,
    placed: bool,
    resampler: Resampler,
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
    ordered = -null, -found
    if name in ORDERED_BY:
        ordered = healthy.values(ORDERED_BY[name]), flawed.values(ORDERED_BY[name])
    auroc, low, high = with_interval(resampler.aurocs(*ordered))
    return Performance(
        false_alarms=rate(null, alpha, healthy.groups),
        false_rejections=rate(np.array(tested), alpha, groups) if tested else None,
        detections=rate(found, alpha, flawed.groups),
        located=located,
        auroc=auroc,
        auroc_low=low,
        auroc_high=high,
    )


def _of_second(options: Options, profile: Any) -> dict[str, Any]:
    """The second model takes its preparation and its score from its own profile."""
    return {
        "profile": profile,
        "mask": options.mask,
        "jobs": options.jobs,
        "device": options.device,
    }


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
