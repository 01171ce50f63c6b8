"""False alarms, detections and localisation, on images whose truth is known."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from onnx_si.api.selective import SelectiveTest
from onnx_si.api.tally import DOES_NOT_APPLY, NOT_LIKE_THE_PROFILE, Tally, Trial, given
from onnx_si.base.errors import InputError
from onnx_si.base.notices import Notice
from onnx_si.base.words import counted
from onnx_si.files.groups import Groups, blocks, numbered
from onnx_si.files.listing import Entry, ImageSource, Sources
from onnx_si.graph.load import ModelSource
from onnx_si.records.rates import Evaluation, FolderRates, GroupRates, Performance
from onnx_si.stats.conformal import Ranking
from onnx_si.stats.rates import Rate, rate, rejections, too_many

# Each method, and what of it must lie on the true anomaly.
PLACES = {"conformal": "peak", "selective": "region", "naive": "region", "score": "score"}

# Nothing limits a test that finds the first share of the anomalies. A model whose score finds less
# than the second leaves little for any test to lose.
ENOUGH, SOME = 0.8, 0.25


def evaluate(
    model: ModelSource | SelectiveTest,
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
        As for `SelectiveTest`.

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
    test = SelectiveTest.of(model, options)
    labels, others = (None if g is None else Groups(g) for g in (groups, anomalous_groups))
    reader, known = (
        test.reader.with_companions(anomalous_mask, None, truth),
        list(test.reader.listing(normal)),
    )
    others_listed, notices = _without(list(reader.listing(anomalous)), known)
    tally, kinds = Tally(), list[list[Trial]]()
    for done, images in enumerate([test.reader.many(known), reader.many(others_listed)]):
        kinds.append([])
        for trial in tally.run(test, images):
            kinds[-1].append(trial)
            if progress:
                progress((done + trial.origin.share) / 2)
    healthy, flawed = ([trial for trial in kind if not trial.error] for kind in kinds)
    if not (healthy and flawed):
        why = f": {tally.errors[0]}" if tally.errors else ""
        raise InputError(f"no {'anomalous' if healthy else 'normal'} image could be tested{why}")
    group = _groups(labels, kinds[0])
    other = _groups(others, kinds[1]) if others else _groups(labels, kinds[1], by_name=True)
    alpha, ranking = test.options.alpha, test.ranking if tally.counts["conformal"] else None
    names = [
        *["conformal"] * bool(ranking),
        *("selective", "naive") * (test.options.search != "none"),
    ]
    pvalues = {
        name: [np.array([t.pvalues.get(name, 1.0) for t in kind]) for kind in (healthy, flawed)]
        for name in names
    }
    pvalues["score"], auroc = _of_score(healthy, flawed)
    methods, invalid = {}, {"selective"} if test.assumptions.noise_fits is False else set()
    for name, (null, found) in pvalues.items():
        hits = np.array([trial.hits.get(PLACES[name], False) for trial in flawed])
        tested, own = (null.tolist(), group) if name == "score" else given(healthy, group, name)
        methods[name] = Performance(
            false_alarms=rate(null, alpha, group),
            false_rejections=rate(np.array(tested), alpha, own) if tested else None,
            detections=rate(found, alpha, other),
            located=None if truth is None else rate(np.where(hits, found, 1.0), alpha, other),
        )
        among = len(ranking.sizes) if ranking and name == "conformal" else None
        invalid |= {name} if tested and too_many(rejections(tested, alpha, own, among)) else set()
    limit, verdict = _verdict(methods, invalid, test.assumptions.noise_fits)
    notices += [*test.warnings, *(n for n in tally.notices.summary() if n.code != "not_gaussian")]
    if test.profile:
        notices += test.profile.unlike([t.pvalues.get("conformal") for t in healthy], group)
    by_group = None
    if ranking and labels and (alarms := _of_groups(ranking, healthy, group, alpha)):
        by_group = GroupRates(
            false_alarms=alarms, detections=_of_groups(ranking, flawed, other, alpha)
        )
    return Evaluation(
        normal=len(healthy),
        anomalous=len(flawed),
        alpha=alpha,
        methods=methods,
        auroc=auroc,
        limit=limit,
        verdict=verdict,
        errors=tally.errors,
        warnings=notices,
        settings=tally.settings(test),
        pvalues={
            n: {"normal": a.tolist(), "anomalous": b.tolist()} for n, (a, b) in pvalues.items()
        },
        groups=by_group,
        folders=_by_folder([healthy, flawed], names[0], alpha, truth is not None) if names else [],
    )


def _without(anomalous: list[Entry], normal: list[Entry]) -> tuple[list[Entry], list[Notice]]:
    """A data set's folder of test images holds the good ones too."""
    known = {os.path.realpath(entry.name) for entry in normal if entry.array is None}
    kept = [e for e in anomalous if e.array is not None or os.path.realpath(e.name) not in known]
    text = (
        "files given as normal are left out of the anomalous ones: "
        f"{len(anomalous) - len(kept):,} of them"
    )
    return kept, [Notice("normal_left_out", text)] * (len(kept) < len(anomalous))


def _groups(labels: Groups | None, trials: list[Trial], by_name: bool = False) -> np.ndarray | None:
    """Of the images that could be tested. With `by_name`, the labels need not cover them."""
    origins = [trial.origin for trial in trials]
    try:
        every = labels.of(origins, by_name) if labels else blocks(origins)
    except InputError:
        if not by_name:
            raise
        return None
    return numbered([label for label, t in zip(every, trials) if not t.error]) if every else None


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
            rows.append(
                FolderRates(
                    folder=folder,
                    anomalous=bool(anomalous),
                    flagged=rate(pvalues, alpha),
                    located=located,
                )
            )
    return rows if len(rows) > len({row["anomalous"] for row in rows}) else []


def _of_groups(
    ranking: Ranking, trials: list[Trial], groups: np.ndarray | None, alpha: float
) -> Rate | None:
    statistics: dict[int, list[float]] = {}
    for group, trial in zip(() if groups is None else groups, trials):
        if trial.statistic is not None:
            statistics.setdefault(group, []).append(trial.statistic)
    return (
        rate(np.array([*map(ranking.of_group, statistics.values())]), alpha) if statistics else None
    )


def _of_score(normal: list[Trial], anomalous: list[Trial]) -> tuple[list[np.ndarray], float]:
    """The share of the normal images that score as high as each image, and the area under ROC."""
    null, found = (
        np.array([-np.inf if t.max_score is None else t.max_score for t in kind])
        for kind in (normal, anomalous)
    )
    ordered = np.sort(null)
    below = [ordered.searchsorted(found, side).mean() / len(null) for side in ("left", "right")]
    return [1 - ordered.searchsorted(v) / len(null) for v in (null, found)], float(np.mean(below))


def _verdict(
    methods: dict[str, Performance], invalid: set[str], noise_fits: bool | None
) -> tuple[str | None, str]:
    """What limits detection, and a line on that after one on each p-value."""
    score, words = methods["score"]["detections"], []
    tests = {name: methods[name] for name in ("conformal", "selective") if name in methods}
    valid: dict[str, Rate] = {
        name: m["detections"] for name, m in tests.items() if name not in invalid
    }
    for name, method in tests.items():
        alarms, noun = method["false_rejections"], "image" if name == "conformal" else "region"
        wrong = f"none of the normal images has a {noun}"
        if alarms:
            wrong = f"it flags {alarms['count']:,} of {counted(alarms['of'], f'normal {noun}')}"
            wrong += f" ({alarms['rate']:.1%})"
        if name in valid:
            words.append(
                f"The {name} p-value finds {valid[name]['rate']:.0%} of the anomalies; {wrong}."
            )
        elif name == "selective" and noise_fits is False:
            words.append(DOES_NOT_APPLY)
        else:
            words.append(
                f"The {name} p-value fails: {wrong}, which is too many, so do not report it."
            )
    limit, why = _limit(valid, score, "conformal" in methods)
    return limit, "\n".join([*words, why])


def _limit(valid: dict[str, Rate], score: Rate, ranked: bool) -> tuple[str | None, str]:
    if ranked and "conformal" not in valid:
        return "profile", f"The profile is the limit. {NOT_LIKE_THE_PROFILE}"
    alone = f"the model's score alone, cut at the same level, finds {score['rate']:.0%}"
    if max((found["rate"] for found in valid.values()), default=0.0) >= ENOUGH:
        return None, f"Neither the test nor the model is much of a limit; {alone}."
    if not valid or score["rate"] > max(SOME, *(found["high"] for found in valid.values())):
        advice = (
            "try `fit` with more normal images, --direction or --windows"
            if ranked
            else "fit a profile with `onnx-si fit`, for the conformal p-value"
        )
        return "test", f"The test is the limit: {alone}; {advice}."
    advice = "the anomalies hardly stand out from its errors on normal images"
    return "model", f"The model is the limit: {alone}, so {advice}."
