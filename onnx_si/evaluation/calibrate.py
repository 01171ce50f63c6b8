"""How often each p-value rejects normal or simulated images, or finds a planted signal."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from onnx_si.base.arrays import numbered
from onnx_si.base.layout import Layout
from onnx_si.base.messages import InputError, OptionError, counted
from onnx_si.evaluation.trials import DOES_NOT_APPLY, NOT_LIKE_THE_PROFILE, Tally, core_rates, given
from onnx_si.images.companions import Matched
from onnx_si.images.groups import Groups, blocks
from onnx_si.images.image import Image, Origin, Read
from onnx_si.images.listing import ImageSource, Sources
from onnx_si.pipeline.pipeline import Pipeline, Testable
from onnx_si.records.options import new_seed
from onnx_si.records.summaries import METHODS, Calibration
from onnx_si.stats.noise import Innovations
from onnx_si.stats.rates import FALSE_ALARM, Rejections, most_by_chance, rejections, too_many

# Simulation stops if fewer than one image in this many has a region.
RAREST_REGION = 500

# Where fewer rejections than these are due, even a rate of three times the level, or of twice,
# would usually go unnoticed.
TOO_THIN = 2.5
THIN = 5.0

NOISE_ADVICE = (
    "Fit a noise model to other normal images with `onnx-si fit` and pass it as --profile; if you "
    "did, fit it on more images, align them, leave out borders with --mask, and leave out "
    "--randomize and --select peak."
)


def calibrate(
    model: Testable,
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
    """Check how often each p-value rejects normal images, or finds a planted signal.

    Parameters
    ----------
    model : path, onnx.ModelProto or SelectiveTest
    normal : array, path or iterable of them, optional
        Normal images other than the profile's. Without them, images are simulated.
    count : int
        How many simulated images with a region to test.
    signal : float
        Added to a square of a third of each side, to measure power.
    family : str, optional
    distance : float, optional
        Simulate this non-Gaussian noise, at this Wasserstein distance from the normal.
    shape : tuple of int, optional
        An image's shape, where neither the model nor the profile fixes it.
    groups : labels, path, "folder" or "file", optional
        Which images belong together. The uncertainty then comes from whole groups.
    progress : callable, optional
        It is told the share of the work that is done.
    **options
        As for `Pipeline`.

    Returns
    -------
    Calibration

    Examples
    --------
    >>> import onnx_si
    >>> model = onnx_si.example("vae_torch.onnx")
    >>> found = onnx_si.calibrate(model, count=60, threshold=0.8, seed=0)
    >>> found.tested, found.fits
    (60, True)
    """
    if count < 1 or not math.isfinite(signal):
        raise OptionError("--count must be positive, and --signal finite")
    if (family is None) != (distance is None) or family not in (None, *FAMILIES):
        raise OptionError(f"--distance goes with a --family among {', '.join(FAMILIES)}")
    if normal is not None and (family or shape):
        raise OptionError("--family and --shape are for simulated images; leave out the files")
    pipeline = Pipeline.of(model, options)
    labels = None if groups is None else Groups(groups)
    if normal is None and (labels or pipeline.options.search == "none"):
        raise OptionError("--groups and --search none are for normal images of your own; give some")
    seed = new_seed() if pipeline.options.seed is None else pipeline.options.seed
    images: Iterable[Read]
    if normal is None:
        images = simulated(pipeline, pipeline.typical_layout(shape), seed, family, distance)
    else:
        images = pipeline.reader.many(normal)
    images = with_signal(images, signal, seed) if signal else images
    tally = _tally(pipeline, images, count if normal is None else None, progress)
    trials = tally.trials
    alpha = pipeline.options.alpha
    origins = [trial.origin for trial in trials]
    together = labels.of(origins) if labels else blocks(origins)
    group = None if together is None else numbered(together)
    # Simulated images are not exchangeable with real ones, so their rank would say nothing.
    ranks = normal is not None and tally.counts["conformal"] > 0
    found = {n: given(trials, group, n) for n in METHODS if ranks or n != "conformal"}
    ranked = len(pipeline.ranking.sizes) if pipeline.ranking else None
    methods = {
        name: rejections(values, alpha, own, ranked if name == "conformal" else None)
        for name, (values, own) in found.items()
        if values
    }
    if not methods:
        why = tally.errors[0] if tally.errors else "lower --threshold, or check the noise level"
        notices = "".join(f"; {warning}" for warning in tally.notices.summary()[:1])
        raise InputError(
            f"none of {counted(len(trials), 'image')} had a region to test: {why}{notices}"
        )
    fits, verdict = _of_noise(methods.get("selective"), pipeline, signal, normal is None)
    conformal_fits, lead = _of_ranks(methods.get("conformal"), alpha, signal, ranked)
    simulation = {"seed": seed, "signal": signal, "family": family, "distance": distance}
    # Simulated noise is as assumed, whatever it looks like, and its scale is the options'.
    own = [n for n in tally.notices.summary() if normal is not None or n.code == "wrong_scale"]
    if pipeline.profile and ranks and not signal:
        own += pipeline.profile.unlike([t.pvalues.get("conformal") for t in trials], group)
    kinds = ([], trials) if signal else (trials, [])
    core = None if pipeline.profile and normal is None else core_rates(*kinds, [group, group])
    return Calibration(
        images=len(trials),
        tested=tally.counts["selective"],
        alpha=alpha,
        methods=methods,
        fits=fits,
        verdict=f"{lead}\n{verdict}".strip(),
        errors=tally.errors,
        settings=tally.settings(pipeline).having(**simulation, shape=shape),
        pvalues={name: values for name, (values, _) in found.items()},
        conformal_fits=conformal_fits,
        groups=len(set(together or ())) if labels else None,
        warnings=[n for n in (*pipeline.warnings, *own) if n.code != "not_gaussian"],
        core=core,
    )


def _tally(
    pipeline: Pipeline,
    images: Iterable[Read],
    wanted: int | None,
    progress: Callable[[float], None] | None,
) -> Tally:
    """Test all the images, or as many as it takes for the number `wanted` to have a region."""
    tally = Tally()
    with contextlib.closing(tally.run(pipeline, images)) as trials:
        for seen, trial in enumerate(trials, 1):
            tested = tally.counts["selective"]
            if progress:
                progress(tested / wanted if wanted else trial.origin.share)
            hopeless = seen > RAREST_REGION * (tested + 1) or len(tally.errors) > tested + 10
            if wanted and (tested == wanted or hopeless):
                break
    return tally


def _fits(found: Rejections, alpha: float) -> bool | None:
    if too_many(found):
        return False
    return None if found["effective"] * alpha < TOO_THIN else True


def _count(found: Rejections, noun: str) -> str:
    return f"{found['rejected']:,} of {counted(found['tested'], noun)} ({found['rate']:.1%})"


def _against(found: Rejections, alpha: float, ranked: int | None = None) -> str:
    """The rest of a sentence that has given the count."""
    most = most_by_chance(found, alpha, ranked)
    if too_many(found) and found["excess_pvalue"] >= FALSE_ALARM:
        return ", and far too many of its p-values are tiny."
    return f". At the level {alpha:g}, chance explains up to {most:.1%} with so many images."


def _of_noise(
    found: Rejections | None, pipeline: Pipeline, signal: float, drawn: bool
) -> tuple[bool | None, str]:
    """Whether the noise model fits, and a paragraph on the selective p-value."""
    alpha = pipeline.options.alpha
    lead = "The selective p-value"
    if pipeline.options.search == "none":
        return None, ""
    if pipeline.assumptions.noise_fits is False and not drawn:
        return False, DOES_NOT_APPLY
    if found is None:
        return None, f"{lead} is unchecked: no image has a region; lower --threshold."
    rate = f"it rejects {_count(found, 'region')}"
    if signal:
        return None, f"{lead}'s power: {rate} at a signal of {signal:g}."
    if (fits := _fits(found, alpha)) is None:
        return None, (
            f"{lead} is unchecked: {rate}, which are too few to tell. Use more images, of more "
            "groups, or a lower --threshold."
        )
    if not fits:
        return False, (
            f"{lead} fails, since the noise model does not fit: {rate}{_against(found, alpha)} Do "
            "not report it." + ("" if drawn else f" {NOISE_ADVICE}")
        )
    verdict = f"{lead} passes: {rate}{_against(found, alpha)}"
    if found["uniformity_pvalue"] < FALSE_ALARM:
        verdict += " The p-values are not uniform, though, so the noise model is only approximate."
    if found["effective"] * alpha < THIN:
        verdict += " So few regions can hide a misfit; use more images or a lower --threshold."
    if drawn:
        verdict += " These images are simulated: give normal images of your own to check the model."
    return True, verdict


def _of_ranks(
    found: Rejections | None, alpha: float, signal: float, ranked: int | None
) -> tuple[bool | None, str]:
    """Whether the profile's images are like these, and a paragraph on the conformal p-value."""
    if found is None:
        return None, ""
    lead = "The conformal p-value"
    if signal:
        return None, f"{lead}'s power: it flags {_count(found, 'image')} at a signal of {signal:g}."
    rate = f"it flags {_count(found, 'normal image')}"
    if (fits := _fits(found, alpha)) is None:
        return None, f"{lead} is unchecked: {rate}, which are too few to tell."
    if not fits:
        return False, f"{lead} fails: {rate}{_against(found, alpha, ranked)} {NOT_LIKE_THE_PROFILE}"
    return True, f"{lead} passes: {rate}{_against(found, alpha, ranked)}"


# SciPy's name for each, and its shape parameter from nearly normal to far from it.
FAMILIES = {
    "skewnorm": ("skewnorm", 0.0, 50.0),
    "exponnorm": ("exponnorm", 0.02, 50.0),
    "gennormsteep": ("gennorm", 2.0, 0.6),
    "gennormflat": ("gennorm", 2.0, 50.0),
    "t": ("t", 1e4, 3.0),
}


@functools.cache
def standardised_family(
    family: str, distance: float
) -> Callable[[np.random.Generator], Innovations]:
    """The member that, with mean 0 and variance 1, is `distance` from N(0, 1) by 1-Wasserstein."""
    from scipy import integrate, optimize, stats

    name, near, far = FAMILIES[family]
    grid = np.linspace(-30, 30, 12_001)

    def excess(shape: float) -> float:
        distribution = getattr(stats, name)(shape)
        # Summing the density is a thousand times faster than SciPy's skew-normal distribution.
        cdf = integrate.cumulative_trapezoid(
            distribution.pdf(distribution.mean() + distribution.std() * grid),
            distribution.std() * grid,
            initial=0,
        )
        return float(np.trapezoid(np.abs(cdf / cdf[-1] - stats.norm.cdf(grid)), grid)) - distance

    if not excess(near) < 0 < excess(far):
        least = excess(near) + distance
        most = excess(far) + distance
        raise OptionError(f"--distance for {family} must be between {least:.2g} and {most:.2g}")
    distribution = getattr(stats, name)(optimize.brentq(excess, near, far))
    mean = distribution.mean()
    sd = distribution.std()
    return lambda rng: lambda shape: (distribution.rvs(shape, random_state=rng) - mean) / sd


def simulated(
    pipeline: Pipeline, layout: Layout, seed: int, family: str | None, distance: float | None
) -> Iterator[Image]:
    """Draws from the noise model, around the reference, or else the profile's mean or zero."""
    setup = pipeline.setup(layout)
    blank = pipeline.reader.blank(layout)
    if any(given and given.own for given in (blank.mask, blank.reference)):
        raise OptionError("simulated images need one --mask and one --reference for all")
    mean = blank.reference.values if blank.reference else setup.mean
    for index in itertools.count():
        rng = np.random.default_rng([seed, index])
        draws = standardised_family(family, distance)(rng) if family else rng.standard_normal
        values = mean + setup.noise.draw(draws)
        reference = blank.reference
        if reference:
            reference = replace(reference, values=mean + setup.noise.draw(draws))
        yield replace(
            blank, origin=Origin(f"simulated[{index}]"), values=values, reference=reference
        )


def square(grid: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Where the paper's signal is: a third of each side, with its corner in the first third."""
    inside = np.zeros(grid, bool)
    corners = [(int(rng.integers(n // 3 + 1)), max(n // 3, 1)) for n in grid[1:]]
    inside[:, *(slice(corner, corner + side) for corner, side in corners)] = True
    return inside


def with_signal(images: Iterable[Read], signal: float, seed: int) -> Iterator[Read]:
    for index, image in enumerate(images):
        if isinstance(image, Image):
            where = square(image.layout.grid, np.random.default_rng([seed, index, 1]))
            image = replace(
                image, values=image.values + signal * where, truth=Matched(where, "", True)
            )
        yield image
