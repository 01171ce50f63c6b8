"""The test of one image that has been read and prepared: detect, rank, search, infer."""

import functools
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from onnx_si.api.result import Result
from onnx_si.api.setup import Setup
from onnx_si.base.errors import InputError, VerificationError
from onnx_si.base.notices import Notice
from onnx_si.files.arrays import digest
from onnx_si.files.images import Image
from onnx_si.inference.hypothesis import Observation
from onnx_si.inference.preparing import better, wrong_preparation
from onnx_si.inference.regions import Selection
from onnx_si.records.results import Maps, RegionResult
from onnx_si.records.settings import Settings
from onnx_si.scan.findings import Scanned
from onnx_si.search.tracks import Progress
from onnx_si.selection.selector import Detection
from onnx_si.stats.contrasts import components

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
NOT_GAUSSIAN = Notice(
    "not_gaussian",
    "the normal images' noise is not Gaussian: the selective p-value and its interval are not "
    "valid, and give no verdict; read the conformal p-value and the findings, and save the time "
    "with --search none",
)


def analyse(
    setup: Setup, image: Image, settings: Settings, search: bool, progress: Progress | None
) -> Result:
    """Where a check fails, it starts again with fewer rewrites, if one could be the cause."""
    try:
        return _steps(setup, image, settings, search, progress)
    except VerificationError as error:
        if not setup.network.may_explain(error):
            raise
    return analyse(setup.plainer, image, settings, search, progress)


def _steps(
    setup: Setup, image: Image, settings: Settings, search: bool, progress: Progress | None
) -> Result:
    start, sha256 = time.perf_counter(), digest(image.values)
    detection = setup.selector(image.values, image.eligible)
    scanned = rank(setup, image, detection)
    selection = select(setup, image, detection, sha256)
    notices = [*image.warnings, *_notices(setup, image, detection, selection, sha256)]
    found, parts = _described(image, selection, selection.choice.region, settings), None
    if search:
        found, parts, more = infer(setup, image, selection, settings, progress)
        notices += more
    choice, (method, reason) = selection.choice, setup.method
    where = (
        (scanned.mask, scanned.peak, scanned.ranking.statistics, scanned.findings)
        if scanned
        else ()
    )
    return Result(
        **vars(found),
        **_conformal_keys(image, scanned, settings.options.alpha),
        image=image.name,
        image_sha256=sha256,
        max_score=choice.max_score,
        components=parts,
        noise_fits=setup.assumptions.noise_fits,
        method=method,
        method_reason=reason,
        search=settings.options.search,
        device=setup.network.device.name,
        warnings=notices,
        maps=Maps(
            image.frame,
            image.values,
            selection.output,
            choice.score,
            choice.region,
            image.eligible,
            *where,
        ),
        place=image.origin.place,
        seconds=time.perf_counter() - start,
    )


def rank(setup: Setup, image: Image, detection: Detection) -> Scanned | None:
    """The image among the profile's normal ones. The model does not see what a mask hides."""
    options, profile = setup.assumptions.options, setup.assumptions.profile
    scan, mask = profile and profile.scan, image.mask.values if image.mask else None
    if not scan or scan.is_map != (options.score == "output") or (scan.own_masks and mask is None):
        return None
    shown = scan.hidden(image.values, mask)
    output = detection.output if shown is image.values else setup.selector.output(shown)
    return scan(shown, output, mask, options.direction, options.alpha)


def select(setup: Setup, image: Image, detection: Detection, sha256: str) -> Selection:
    """With `--randomize`, on the image plus noise that follows from the seed and the image."""
    options, reference = setup.assumptions.options, image.reference
    seed, other = [options.seed or 0, int(sha256, 16)], reference.values if reference else None
    observation = Observation.of(image.values, other, setup.noise, options.randomize or 0, seed)
    if options.randomize:
        detection = setup.selector(observation.seen, image.eligible)
    return Selection(observation, detection.output, detection.choice, image.eligible)


def infer(
    setup: Setup, image: Image, selection: Selection, settings: Settings, progress: Progress | None
) -> tuple[RegionResult, list[RegionResult] | None, list[Notice]]:
    """Search and test the region, and with `--per-component` each of its parts."""
    notices: dict[Notice, None] = {}

    def tested(region: np.ndarray) -> RegionResult:
        found = _described(image, selection, region, settings)
        if found.region_size:
            found, more = setup.region_test(found, region, selection, progress)
            notices.update(dict.fromkeys(more))
        if found.status == "tested" and setup.assumptions.noise_fits is False:
            notices[NOT_GAUSSIAN] = None
            return replace(found, significant=None, interval_agrees=None)
        return found

    def part_tested(region: np.ndarray) -> RegionResult:
        try:
            return tested(region)
        except InputError as error:
            return RegionResult("error", str(error), settings=settings)

    setup.network.check(selection.observation.seen.reshape(1, -1), selection.output.reshape(1, -1))
    whole, parts = tested(selection.choice.region), None
    if settings.options.per_component:
        parts = [part_tested(part) for part in components(selection.choice.region)]
    return whole, parts, list(notices)


def _described(
    image: Image, selection: Selection, region: np.ndarray, settings: Settings
) -> RegionResult:
    """`region` is the selected one, or a part of it."""
    shown, size = image.frame.restore(region), int(np.count_nonzero(region))
    if size:
        bounds = image.frame.box([(int(at.min()), int(at.max())) for at in np.nonzero(region)])
        return RegionResult("detected", None, shown, size, bounds, settings=settings)
    message, most = "the mask leaves no pixel", selection.choice.max_score
    if most is not None:
        threshold = settings.options.threshold
        message = f"no pixel's score reaches the threshold {threshold:g}; the largest is {most:.4g}"
    return RegionResult("no_region", message, shown, 0, settings=settings)


def _conformal_keys(image: Image, scanned: Scanned | None, alpha: float) -> dict[str, Any]:
    if scanned is None:
        return {}
    frame = image.frame
    findings = [
        replace(p, peak=frame.index(p.peak), box=frame.box(p.box), size=frame.pixels(p.size))
        for p in scanned.findings
    ]
    return {
        "pvalue_conformal": scanned.pvalue,
        "anomalous": scanned.pvalue <= alpha,
        "anomaly_peak": frame.index(scanned.peak),
        "anomaly_window": scanned.window,
        "anomaly_statistic": scanned.statistic,
        "normal_images": len(scanned.ranking.statistics),
        "findings": findings,
    }


def _notices(
    setup: Setup, image: Image, detection: Detection, selection: Selection, sha256: str
) -> Iterator[Notice]:
    options, profile = setup.assumptions.options, setup.assumptions.profile
    if options.score != "output":
        # Trying other preparations takes a dozen passes, which of a large model is left to `fit`.
        advice = functools.partial(better, [image], options, setup.selector.output)
        yield from wrong_preparation(
            image, detection.output, (lambda: None) if setup.large else advice
        )
    yield from setup.notices
    yield from setup.diagnostics.of_scale(image, sha256)
    if options.search != "none":
        yield from setup.diagnostics.of_noise(image, detection.output, selection.others)
    if scan := profile and profile.scan:
        if scan.own_masks:
            yield from [NO_OWN_MASK] * (image.mask is None)
        elif image.mask and not image.eligible.all(where=True if scan.mask is None else scan.mask):
            yield FURTHER_MASK
