"""False alarms, detections and localisation, on images whose truth is known."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from onnx_si.api.selective import SelectiveTest
from onnx_si.api.tally import Tally, Trial
from onnx_si.base.errors import InputError
from onnx_si.files.companions import Masks
from onnx_si.files.groups import Groups
from onnx_si.files.listing import ImageSource, Sources
from onnx_si.graph.load import ModelSource
from onnx_si.records.rates import Evaluation, Performance
from onnx_si.stats.rates import rate, rejections, too_many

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
    progress: Callable[[float], None] | None = None,
    **options: Any,
) -> Evaluation:
    """Test `normal` images that the profile has not seen, and `anomalous` ones.

    `truth` holds the anomalies' masks. `groups` labels the normal images, as by patient.
    `anomalous_mask` takes the place of the option `mask` for the anomalous images.
    """
    test, labels = SelectiveTest.of(model, options), None if groups is None else Groups(groups)
    other = test.reader.with_companions(anomalous_mask, None)
    other = dataclasses.replace(other, truths=None if truth is None else Masks(truth, "true mask"))
    tally, kinds = Tally(), list[list[Trial]]()
    for done, images in enumerate([test.reader.many(normal), other.many(anomalous)]):
        kinds.append([])
        for trial in tally.run(test, images):
            kinds[-1].append(trial)
            if progress:
                progress((done + trial.share) / 2)
    group = labels.of([t.name for t in kinds[0]], [t.file for t in kinds[0]]) if labels else None
    group = None if group is None else group[np.array([not t.error for t in kinds[0]])]
    healthy, flawed = ([trial for trial in kind if not trial.error] for kind in kinds)
    if not (healthy and flawed):
        why = f": {tally.errors[0]}" if tally.errors else ""
        raise InputError(f"no {'anomalous' if healthy else 'normal'} image could be tested{why}")
    searched = ("selective", "naive") if test.options.search != "none" else ()
    pvalues = {
        name: [
            np.array([trial.pvalues.get(name, 1.0) for trial in kind]) for kind in (healthy, flawed)
        ]
        for name in (*["conformal"] * bool(tally.counts["conformal"]), *searched)
    }
    pvalues["score"], auroc = _of_score(healthy, flawed)
    alpha, methods = test.options.alpha, {}
    for name, (null, found) in pvalues.items():
        hits = np.array([trial.hits.get(PLACES[name], False) for trial in flawed])
        methods[name] = Performance(
            false_alarms=rate(null, alpha, group),
            detections=rate(found, alpha),
            located=None if truth is None else rate(np.where(hits, found, 1.0), alpha),
        )
    among = {"conformal": test.profile.header.get("ranked") if test.profile else None}
    invalid = {
        name
        for name, (null, _) in pvalues.items()
        if too_many(rejections(null.tolist(), alpha, group, among.get(name)))
    }
    limit, verdict = _verdict(methods, invalid)
    return Evaluation(
        normal=len(healthy),
        anomalous=len(flawed),
        alpha=alpha,
        methods=methods,
        auroc=auroc,
        limit=limit,
        verdict=verdict,
        errors=tally.errors,
        warnings=[*test.warnings, *tally.warnings.summary()],
        settings=tally.settings(test),
        pvalues={
            n: {"normal": a.tolist(), "anomalous": b.tolist()} for n, (a, b) in pvalues.items()
        },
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


def _verdict(methods: dict[str, Performance], invalid: set[str]) -> tuple[str | None, str]:
    """What limits detection, and a few sentences on it."""
    score, words = methods["score"]["detections"], []
    tests = {name: methods[name] for name in ("conformal", "selective") if name in methods}
    valid = {name: m["detections"] for name, m in tests.items() if name not in invalid}
    for name, method in tests.items():
        found, alarms = method["detections"]["rate"], method["false_alarms"]["rate"]
        words.append(
            f"The {name} p-value finds {found:.0%} of the anomalies, with {alarms:.1%} false alarms"
            + ("." if name in valid else ": too many, so do not report it.")
        )
    best = max((found["rate"] for found in valid.values()), default=0.0)
    alone = f"the model's score alone, cut at the same level, finds {score['rate']:.0%}"
    if best >= ENOUGH:
        return None, " ".join(
            [*words, f"Neither the test nor the model is much of a limit; {alone}."]
        )
    reach = max((found["high"] for found in valid.values()), default=0.0)
    if not valid or score["rate"] > max(reach, SOME):
        advice = (
            "try `fit` with more normal images, --direction or --windows"
            if "conformal" in methods
            else "fit a profile with `onnx-si fit`, for the conformal p-value"
        )
        return "test", " ".join([*words, f"The test is the limit: {alone}; {advice}."])
    advice = "the anomalies hardly stand out from its errors on normal images"
    return "model", " ".join([*words, f"The model is the limit: {alone}, so {advice}."])
