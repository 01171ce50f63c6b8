"""How often each p-value rejects normal images, or finds a planted signal."""

import contextlib
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from onnx_si.api.selective import FITTED_PEAK, SelectiveTest
from onnx_si.api.simulation import simulated, with_signal
from onnx_si.api.tally import Tally
from onnx_si.base.errors import InputError, OptionError
from onnx_si.base.words import counted
from onnx_si.files.groups import Groups
from onnx_si.files.images import Read
from onnx_si.files.listing import ImageSource, Sources
from onnx_si.graph.load import ModelSource
from onnx_si.records.options import new_seed
from onnx_si.records.rates import METHODS, Calibration
from onnx_si.stats import families
from onnx_si.stats.rates import FALSE_ALARM, Rejections, rejections, too_many

# Simulation stops if fewer than one image in this many has a region.
RAREST_REGION = 500

# Where fewer rejections than these are due, even a rate of three times the level, or of twice,
# would usually go unnoticed.
TOO_THIN, THIN = 2.5, 5.0

NOISE_ADVICE = (
    "Fit a noise model to other normal images with `onnx-si fit` and pass it as --profile; if you "
    "did, fit it on more images, align them, leave out borders with --mask, and leave out "
    "--randomize and --select peak."
)
CONFORMAL_ADVICE = (
    "These images are not like the profile's. Fit it on images that the VAE was not trained on, "
    "taken as these were, and give --groups where images share a patient or a batch."
)


def calibrate(
    model: ModelSource | SelectiveTest,
    normal: Sources | None = None,
    *,
    count: int = 1000,
    signal: float = 0.0,
    family: str | None = None,
    distance: float | None = None,
    shape: tuple[int, ...] | None = None,
    groups: ImageSource | None = None,
    progress: Callable[[float], None] | None = None,
    **options: Any,
) -> Calibration:
    """Test the `normal` images, or else `count` simulated ones that have a region.

    `signal` is added to a square of a third of each side. `family` and `distance` make the
    simulated noise non-Gaussian. `shape` is needed if the model does not fix it. `groups` labels
    the normal images, as by patient, and the uncertainty then comes from whole groups.
    """
    if count < 1 or not math.isfinite(signal):
        raise OptionError("--count must be positive, and --signal finite")
    if (family is None) != (distance is None) or family not in (None, *families.FAMILIES):
        raise OptionError(f"--distance goes with a --family among {', '.join(families.FAMILIES)}")
    if normal is not None and (family or shape):
        raise OptionError("--family and --shape are for simulated images; leave out the files")
    test, labels = SelectiveTest.of(model, options), None if groups is None else Groups(groups)
    if normal is None and (labels or test.options.search == "none"):
        raise OptionError("--groups and --search none are for normal images of your own; give some")
    seed = new_seed() if test.options.seed is None else test.options.seed
    images: Iterable[Read] = (
        simulated(test, test.typical_layout(shape), seed, family, distance)
        if normal is None
        else test.reader.many(normal)
    )
    images = with_signal(images, signal, seed) if signal else images
    tally = _tally(test, images, count if normal is None else None, progress)
    trials, alpha = tally.trials, test.options.alpha
    group = labels.of([t.name for t in trials], [t.file for t in trials]) if labels else None
    # Simulated images are not exchangeable with real ones, so their rank would say nothing.
    names = [
        name
        for name in METHODS
        if name != "conformal" or (normal is not None and tally.counts[name])
    ]
    pvalues = {name: [t.pvalues[name] for t in trials if name in t.pvalues] for name in names}
    ranked = test.profile.header.get("ranked") if test.profile else None
    methods = {
        name: rejections(
            values,
            alpha,
            None if group is None else group[np.array([name in t.pvalues for t in trials])],
            ranked if name == "conformal" else None,
        )
        for name, values in pvalues.items()
        if values
    }
    if not methods:
        why = tally.errors[0] if tally.errors else "lower --threshold, or check the noise level"
        doubts = "".join(f"; {warning}" for warning in tally.warnings.summary()[:1])
        raise InputError(
            f"none of {counted(len(trials), 'image')} had a region to test: {why}{doubts}"
        )
    fits, verdict = _of_noise(methods.get("selective"), test, signal, normal is None)
    conformal_fits, lead = _of_ranks(methods.get("conformal"), alpha, signal)
    simulation = {"seed": seed, "signal": signal, "family": family, "distance": distance}
    own = [warning for warning in test.warnings if warning != FITTED_PEAK]
    return Calibration(
        images=len(trials),
        tested=tally.counts["selective"],
        alpha=alpha,
        methods=methods,
        fits=fits,
        verdict=f"{verdict} {lead}".strip(),
        errors=tally.errors,
        settings=tally.settings(test) | simulation | {"shape": shape},
        pvalues=pvalues,
        conformal_fits=conformal_fits,
        groups=None if group is None else int(group.max()) + 1,
        # Simulated noise is as assumed, whatever it looks like, and its scale is the options'.
        warnings=[
            *own,
            *(w for w in tally.warnings.summary() if normal is not None or "nowhere near" in w),
        ],
    )


def _tally(
    test: SelectiveTest,
    images: Iterable[Read],
    wanted: int | None,
    progress: Callable[[float], None] | None,
) -> Tally:
    """Of all the images, or of as many as it takes to test the number `wanted`."""
    tally = Tally()
    with contextlib.closing(tally.run(test, images)) as trials:
        for seen, trial in enumerate(trials, 1):
            tested = tally.counts["selective"]
            if progress:
                progress(tested / wanted if wanted else trial.share)
            hopeless = seen > RAREST_REGION * (tested + 1) or len(tally.errors) > tested + 10
            if wanted and (tested == wanted or hopeless):
                break
    return tally


def _fits(found: Rejections, alpha: float) -> bool | None:
    if too_many(found):
        return False
    return None if found["effective"] * alpha < TOO_THIN else True


def _share(found: Rejections) -> str:
    return f"{found['rate']:.1%} of the {counted(found['tested'], 'image')}"


def _excess(found: Rejections, rate: str, alpha: float) -> str:
    if found["excess_pvalue"] < FALSE_ALARM:
        return f"{rate}, where {alpha:.1%} is due"
    return f"{rate}, and far too many of its p-values are tiny"


def _of_noise(
    found: Rejections | None, test: SelectiveTest, signal: float, drawn: bool
) -> tuple[bool | None, str]:
    alpha = test.options.alpha
    if found is None:
        searched = test.options.search != "none"
        return (
            None,
            searched * "No image has a region, so the noise model is unchecked; lower --threshold.",
        )
    rate = f"the test rejects {_share(found)} with a region"
    if signal:
        return None, f"Power: {rate} at a signal of {signal:g}."
    if (fits := _fits(found, alpha)) is None:
        return None, (
            f"Too few regions to check the noise model: {rate}. Use more images, of more groups, "
            "or a lower --threshold."
        )
    if not fits:
        return False, (
            f"The noise model does not fit: {_excess(found, rate, alpha)}. Its selective p-values "
            "are too small, so do not report them." + ("" if drawn else f" {NOISE_ADVICE}")
        )
    verdict = f"No sign of too many rejections: {rate}, where {alpha:.1%} is due."
    if found["uniformity_pvalue"] < FALSE_ALARM:
        verdict += " The p-values are not uniform, though, so the noise model is only approximate."
    if found["effective"] * alpha < THIN:
        verdict += " So few regions can hide a misfit; use more images or a lower --threshold."
    if drawn:
        verdict += " These images are simulated: give normal images of your own to check the model."
    return True, verdict


def _of_ranks(found: Rejections | None, alpha: float, signal: float) -> tuple[bool | None, str]:
    if found is None:
        return None, ""
    rate = f"it calls {_share(found)} anomalous"
    if signal:
        return None, f"The conformal p-value's power: {rate}."
    if (fits := _fits(found, alpha)) is None:
        return None, f"Too few images to check the conformal p-value: {rate}."
    if not fits:
        return (
            False,
            f"The conformal p-value fails: {_excess(found, rate, alpha)}. {CONFORMAL_ADVICE}",
        )
    return True, f"The conformal p-value holds: {rate}, where at most {alpha:.1%} is due."
