"""The test of one image that has been read and prepared: detect, rank, search, infer."""

import functools
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from onnx_si.base.arrays import digest
from onnx_si.base.layout import any_channel
from onnx_si.base.messages import InputError, Notice, VerificationError
from onnx_si.conformal.hiding import Hiding
from onnx_si.images.companions import Matched
from onnx_si.images.image import Image
from onnx_si.images.preparation import along_channels
from onnx_si.inference.hypothesis import Observation, components
from onnx_si.inference.regions import Selection
from onnx_si.inference.scale_advice import better, wrong_preparation
from onnx_si.pipeline.ranking import Ranker, Verdict
from onnx_si.pipeline.result import Result
from onnx_si.pipeline.setup import Setup
from onnx_si.records.options import Options, Settings
from onnx_si.records.results import Core, Maps, RegionResult, ScanFinding
from onnx_si.scan.feature_maps import WHOLE_ERROR
from onnx_si.search.tracks import Progress
from onnx_si.selection.selector import Detection

NO_OWN_MASK = Notice(
    "no_own_mask",
    "the profile's images each had a mask of their own, and this one has none: there is no "
    "conformal p-value; give --mask",
)
FURTHER_MASK = Notice(
    "further_mask",
    "the mask hides pixels that the profile's images showed: they are filled in, so the conformal "
    "p-value's level is approximate; for an exact one, give `fit` the same --mask",
)
NOISE_MISFIT = Notice(
    "not_gaussian",
    "the fitted noise model does not fit the normal images: the selective p-value and its interval "
    "are not valid, and give no verdict; read the model's p-value for the region, and save the "
    "time with --search none",
)


@dataclass(frozen=True)
class Inferred:
    """What is known of the `whole` region, and with `--per-component` of each of its `parts`."""

    whole: RegionResult
    parts: list[RegionResult] | None = None
    notices: tuple[Notice, ...] = ()


def analyse(
    setup: Setup,
    image: Image,
    settings: Settings,
    search: bool,
    progress: Progress | None,
    drawn: bool,
) -> Result:
    """Test an image. If a check fails, start again with fewer rewrites of the model."""
    try:
        return _steps(setup, image, settings, search, progress, drawn)
    except VerificationError as error:
        if not setup.network.may_explain(error):
            raise
    return analyse(setup.less_rewritten, image, settings, search, progress, drawn)


def _steps(
    setup: Setup,
    image: Image,
    settings: Settings,
    search: bool,
    progress: Progress | None,
    drawn: bool,
) -> Result:
    start = time.perf_counter()
    sha256 = digest(image.values)
    ranker = Ranker(setup, image)
    detection = ranker.detection
    selection = select(setup, image, detection, sha256)
    core = ranker.core(selection.choice.region)
    verdict = ranker.verdict(selection.choice.region, core, drawn)
    notices = [*image.warnings, *_notices(setup, image, detection, selection, sha256)]
    if search:
        inferred = infer(setup, image, selection, settings, progress)
    else:
        inferred = Inferred(_described(image, selection, selection.choice.region, settings))
    method, reason = setup.method
    return Result(
        **vars(inferred.whole),
        **_verdict_keys(image, verdict, settings.options),
        **_core_keys(image, core),
        pvalue_model=ranker.pvalue("model"),
        image=image.name,
        image_sha256=sha256,
        max_score=selection.choice.max_score,
        components=inferred.parts,
        noise_fits=setup.assumptions.noise_fits,
        method=method,
        method_reason=reason,
        search=settings.options.search,
        device=setup.network.device.name,
        warnings=[*notices, *inferred.notices],
        maps=_maps(image, selection, verdict, core),
        origin=image.origin,
        place=image.origin.place,
        seconds=time.perf_counter() - start,
    )


def without_place(result: Result) -> Result:
    """For a model with one score, which the steps above took as the same at every pixel."""
    assert result.maps is not None and result.region is not None
    return replace(
        result,
        status="no_region",
        message=result.core_reason,
        region=np.zeros_like(result.region),
        region_size=0,
        bounds=None,
        anomaly_peak=None,
        maps=replace(result.maps, region=np.zeros_like(result.maps.region)),
    )


def select(setup: Setup, image: Image, detection: Detection, sha256: str) -> Selection:
    """The region to test. With `--randomize`, it is chosen on the image plus seeded noise."""
    options = setup.assumptions.options
    seed = [options.seed or 0, int(sha256, 16)]
    reference = image.reference.values if image.reference else None
    observation = Observation.of(image.values, reference, setup.noise, options.randomize or 0, seed)
    if options.randomize:
        detection = setup.selector(observation.seen, image.eligible)
    return Selection(observation, detection.output, detection.choice, image.eligible)


def infer(
    setup: Setup, image: Image, selection: Selection, settings: Settings, progress: Progress | None
) -> Inferred:
    """Search and test the region, and with `--per-component` each of its parts."""
    notices: list[Notice] = []

    def tested(region: np.ndarray) -> RegionResult:
        found = _described(image, selection, region, settings)
        if found.region_size:
            found, of_search = setup.region_test(found, region, selection, progress)
            notices.extend(of_search)
        if found.status == "tested" and setup.assumptions.noise_fits is False:
            notices.append(NOISE_MISFIT)
            return replace(found, significant=None, interval_agrees=None)
        return found

    def part_tested(region: np.ndarray) -> RegionResult:
        try:
            return tested(region)
        except InputError as error:
            return RegionResult("error", str(error), settings=settings)

    setup.network.check(selection.observation.seen.reshape(1, -1), selection.output.reshape(1, -1))
    whole = tested(selection.choice.region)
    parts = None
    if settings.options.per_component:
        parts = [part_tested(part) for part in components(selection.choice.region)]
    return Inferred(whole, parts, tuple(dict.fromkeys(notices)))


def _described(
    image: Image, selection: Selection, region: np.ndarray, settings: Settings
) -> RegionResult:
    """The result of `region`, or of a part of it, before any test."""
    shown = image.frame.restore(region)
    size = int(np.count_nonzero(region))
    if size:
        bounds = image.frame.box([(int(at.min()), int(at.max())) for at in np.nonzero(region)])
        return RegionResult("detected", None, shown, size, bounds, settings=settings)
    largest = selection.choice.max_score
    if largest is None:
        message = "the mask leaves no pixel"
    else:
        reach = f"no pixel's score reaches the threshold {settings.options.threshold:g}"
        message = f"{reach}; the largest is {largest:.4g}"
    return RegionResult("no_region", message, shown, 0, settings=settings)


def _verdict_keys(image: Image, verdict: Verdict | None, options: Options) -> dict[str, Any]:
    if verdict is None:
        return {}
    return {
        "pvalue_conformal": verdict.pvalue,
        "anomalous": verdict.ranking.flags(verdict.pvalue, options.alpha),
        "anomaly_peak": image.frame.index(verdict.maps.peak),
        "anomaly_window": verdict.window,
        "anomaly_statistic": verdict.statistic,
        "normal_images": len(verdict.ranking.statistics),
        "normal_groups": len(sizes) if (sizes := verdict.ranking.sizes).max() > 1 else None,
        "findings": [as_stored(finding, image, options) for finding in verdict.maps.places],
    }


def _core_keys(image: Image, core: Core) -> dict[str, Any]:
    keys: dict[str, Any] = {"core_reason": core.reason, "spacing": image.spacing}
    if core.pixels is not None:
        keys |= {"core_basis": core.basis, "pvalue_core": core.pvalue}
        keys["core_size"] = int(np.count_nonzero(core.pixels))
        if image.spacing:
            keys["core_mm"] = int(any_channel(core.pixels).sum()) * math.prod(image.spacing)
    return keys


def as_stored(finding: ScanFinding, image: Image, options: Options) -> ScanFinding:
    """A finding on the model's pixels and scale, on those of the array that was given."""
    grid = image.values.shape
    deviations = np.broadcast_to(along_channels(options.std or [1.0], grid), grid)
    box = tuple(slice(first, last + 1) for first, last in finding.box)
    unit = float(deviations[box].mean()) / image.scaling.scale
    peak = image.frame.index(finding.peak)
    names = image.names if finding.layer != WHOLE_ERROR else None
    low = high = None
    if finding.excess_low is not None and finding.excess_high is not None:
        low, high = sorted((unit * finding.excess_low, unit * finding.excess_high))
    return replace(
        finding,
        peak=peak,
        column=names.columns[peak[-1]] if names and names.columns else None,
        time=names.rows[peak[0]] if names and names.rows else None,
        box=image.frame.box(finding.box),
        size=image.frame.pixels(finding.size),
        excess=unit * finding.excess,
        excess_low=low,
        excess_high=high,
    )


def _maps(image: Image, selection: Selection, verdict: Verdict | None, core: Core) -> Maps:
    choice = selection.choice
    arrays = image.values, selection.output, choice.score, choice.region, image.eligible
    truth = image.truth.values if image.truth else None
    return Maps(
        image.frame, *arrays, verdict.maps if verdict else None, image.names, core.pixels, truth
    )


def _notices(
    setup: Setup, image: Image, detection: Detection, selection: Selection, sha256: str
) -> Iterator[Notice]:
    options = setup.assumptions.options
    # Trying other preparations takes a dozen passes, which of a large model is left to `fit`.
    advice = functools.partial(better, [image], options, setup.selector.output)
    yield from wrong_preparation(image, detection.output, None if setup.large else advice, options)
    yield from setup.notices
    if profile := setup.assumptions.profile:
        yield from profile.of_spacing(image.spacing)
    yield from setup.diagnostics.of_scale(image, sha256)
    if options.search != "none" or setup.assumptions.core_basis[0] == "noise":
        yield from setup.diagnostics.of_noise(image, detection.output, selection.others)
    if statistic := setup.assumptions.verdict:
        yield from _of_mask(statistic.hiding, image.mask)


def _of_mask(hiding: Hiding, mask: Matched | None) -> Iterator[Notice]:
    if hiding.per_image:
        if mask is None:
            yield NO_OWN_MASK
    elif mask and not mask.values.all(where=True if hiding.mask is None else hiding.mask):
        yield FURTHER_MASK
