"""Fit a profile to normal images."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from onnx_si.api.selective import SelectiveTest
from onnx_si.base import __version__
from onnx_si.base.arrays import numbered
from onnx_si.base.messages import InputError, Notice, OptionError, warn
from onnx_si.conformal import hiding
from onnx_si.conformal.model_score import NormalScores
from onnx_si.conformal.scan import Scan
from onnx_si.fitting.columns import with_columns_decided
from onnx_si.fitting.normal_set import FEWEST_IMAGES, NormalSet, naming
from onnx_si.fitting.notices import reviewed
from onnx_si.fitting.splits import Split, fitted_scan, usual_image
from onnx_si.graph.devices import blas_threads
from onnx_si.graph.load import ModelSource
from onnx_si.images.groups import Groups
from onnx_si.images.listing import ImageSource, Sources
from onnx_si.inference.scale_advice import wrong_preparation
from onnx_si.profiles.profile import REMEMBERED, Profile
from onnx_si.profiles.storage import Header
from onnx_si.scan.feature_maps import usual_sizes
from onnx_si.selection.score import window_sizes
from onnx_si.stats import normality
from onnx_si.stats.conformal import false_alarm_bound
from onnx_si.stats.estimation import shrunk_covariance
from onnx_si.stats.noise import LowRank, float64_blocks

# So many of the normal images are named as the most unusual.
MOST_NAMED = 10

Tell = Callable[[float], None]


def fit(
    model: ModelSource | SelectiveTest,
    normal: Sources,
    *,
    quantile: float = 0.95,
    shrinkage: float | None = None,
    groups: ImageSource | None = None,
    windows: str | Sequence[int] | None = None,
    progress: Callable[[float], None] | None = None,
    **options: Any,
) -> Profile:
    """Learn a profile from normal images that the model was not trained on.

    Parameters
    ----------
    model : path, onnx.ModelProto or SelectiveTest
    normal : array, path or iterable of them
        The normal images. Exact copies and overlapping windows among them count once.
    quantile : float
        The threshold is this quantile of the images' largest scores.
    shrinkage : float, optional
        The weight of the covariance's diagonal. By default cross-validation chooses the estimate.
    groups : labels, path, "folder" or "file", optional
        Which images belong together, such as the slices of a patient.
    windows : sequence of int, optional
        Scan only plain windows of these odd sizes.
    progress : callable, optional
        It is told the share of the work that is done.
    **options
        As for `SelectiveTest`. The profile keeps those of the files and of the score, and `search`.

    Returns
    -------
    Profile

    Examples
    --------
    >>> import numpy as np, onnx_si
    >>> normal = np.random.default_rng(0).standard_normal((90, 16, 16))
    >>> profile = onnx_si.fit(onnx_si.example("vae_torch.onnx"), normal)
    >>> profile.header["ranked"], profile.header["noise_fits"]
    (59, True)
    """
    if not 0 <= quantile <= 1 or not (shrinkage is None or 0 <= shrinkage <= 1):
        raise OptionError("--quantile and --shrinkage must be from 0 to 1")
    sizes = None if windows is None else window_sizes(windows, f"--windows {windows}")
    remembered_search = options.pop("search", None)
    if remembered_search not in (None, "none", "guided", "exhaustive"):
        raise OptionError(
            f"--search must be one of guided, exhaustive, none, not {remembered_search!r}"
        )
    test = SelectiveTest.of(model, options, "none")
    if test.options.normalize:
        raise OptionError("every image's largest normalised score is 1; leave out --normalize")
    labels = None if groups is None else Groups(groups)
    tell = progress or (lambda _: None)
    test, listing = with_columns_decided(test, test.reader.listing(normal))
    with NormalSet(test.threads) as images:
        images.read(test.reader, listing, labels is not None, _between(tell, 0.0, 0.2))
        _require_variety(images)
        setup = test.setup(images.first.layout, images.first.inputs)
        with blas_threads(setup.network.device, 1):
            split = Split.of(images, labels)
            usual = usual_image(images, split)
            scores = _run_model(test, images, split, usual, _between(tell, 0.25, 0.6))
            scan, statistics = fitted_scan(test.options, images, split, sizes, usual)
            tell(0.8)
            noise = fitted_noise(images, split, shrinkage, _tested_pixels(images, scan))
            review = reviewed(test, images, split, listing)
    normal_scores = NormalScores(np.array([*scores.values()]), numbered(split.groups[[*scores]]))
    threshold = _threshold(normal_scores, quantile, test.options.direction)
    deciding = scores if test.options.scan == "model" else statistics
    unusual = sorted(deciding, key=deciding.__getitem__, reverse=True)[:MOST_NAMED]
    ranked = normal_scores.groups if test.options.scan == "model" else scan.groups
    header = {name: test.settings[name] for name in REMEMBERED}
    header["search"] = remembered_search
    header |= _about_images(images, split) | _about_fit(test, scan, noise)
    header |= {
        "threshold": threshold,
        "quantile": quantile,
        "windows": list(sizes or usual_sizes(images.first.layout.grid)),
        "near_copies": review.near_copies,
        "ranked": len(ranked),
        "ranked_groups": int(ranked.max()) + 1 if labels else None,
        "false_alarm_bound": false_alarm_bound(len(ranked)) if review.independent else None,
        "most_unusual": [images.origins[i].name for i in unusual],
    }
    profile = Profile(
        mean=noise.mean,
        noise=noise.law,
        header=cast(Header, header),
        scan=scan,
        fingerprints=np.array(images.fingerprints, np.uint64),
        scores=normal_scores,
        suspected_groups=review.suspected_groups,
        inputs=test.constants,
    )
    warn([*test.warnings, *setup.notices, *review.notices, *profile.too_few(test.options)])
    return profile


def _between(tell: Tell, start: float, end: float) -> Tell:
    """For a step that takes the work from the share `start` to `end`."""
    return lambda share: tell(start + share * (end - start))


def _require_variety(images: NormalSet) -> None:
    if len(images) < FEWEST_IMAGES:
        raise InputError(
            f"`fit` needs at least {FEWEST_IMAGES} normal images, and got {len(images)}"
        )
    if len(set(images.fingerprints)) == 1:
        raise InputError("the normal images are all the same, so they show no noise")


def _run_model(
    test: SelectiveTest, images: NormalSet, split: Split, usual: np.ndarray | None, tell: Tell
) -> dict[int, float]:
    """Keep the model's outputs, and return the largest score of each image that has one."""

    def run(index: int) -> tuple[float | None, list[Notice]]:
        image = dataclasses.replace(images.first, values=images[index])
        eligible = images.eligible(index)
        notices = []
        with naming(images.origins[index]):
            selector = test.setup(image.layout, images.inputs[index]).selector
            detection = selector(image.values, eligible)
            output = detection.output
            if test.options.score != "output":
                notices = list(wrong_preparation(image, output, None, test.options))
            if usual is not None:
                shown = hiding.filled(image.values, images.masks[index], usual)
                images.shown[index] = shown
                output = selector.output(shown)
        images.outputs[index] = output
        return detection.choice.max_score, notices

    scores = {}
    kept = split.kept.tolist()
    for done, (score, notices) in enumerate(images.each(run, kept)):
        if score is not None:
            scores[kept[done]] = score
        images.notices.add(images.origins[kept[done]].name, notices)
        tell(done / len(kept))
    if not scores:
        raise InputError("the masks leave no pixel of any normal image")
    return scores


def _tested_pixels(images: NormalSet, scan: Scan) -> np.ndarray | None:
    """Those that the selective test may use in every image, if that is not all."""
    if scan.mask is not None:
        return images.eligible(0)
    return images.first.eligible if images.first.context and not scan.own_masks else None


def _threshold(normal: NormalScores, quantile: float, direction: str) -> float:
    threshold = float(f"{np.quantile(normal.scores, quantile):.4g}")
    if direction == "both" and not threshold > 0:
        raise InputError("the model reconstructs these images perfectly, so no threshold follows")
    return threshold


def _about_images(images: NormalSet, split: Split) -> dict[str, object]:
    first = images.first
    scaling = first.scaling if len(images.scalings) == 1 else None
    return {
        "images": len(images),
        "copies": len(split.distinct.copies),
        "overlapping": len(split.distinct.overlapping),
        "groups": int(split.groups.max()) + 1 if split.labelled else None,
        "columns": list(images.reader.columns.expected or ()) or None,
        "orientation": images.reader.preparation.orientation,
        "applied_scale": scaling.scale if scaling else None,
        "stored_type": scaling.kind if scaling else None,
        "stored_shape": list(first.stored_shape) if len(images.stored_shapes) == 1 else None,
        "shape": list(first.layout.shape),
        "layout": first.layout.name,
        "spacing": [f(images.spacings, 0).tolist() for f in (np.min, np.max)]
        if images.spacings
        else None,
    }


def _about_fit(test: SelectiveTest, scan: Scan, noise: FittedNoise) -> dict[str, object]:
    masks = None if scan.mask is None else "one"
    return {
        "model_sha256": test.model.sha256,
        "decoder_sha256": test.model.decoder_sha256,
        "columns_apart": test.takes_columns,
        "layers": [str(layer) for layer in scan.layers],
        "masks": "own" if scan.own_masks else masks,
        "own_weight": 1.0,
        "shrinkage": noise.shrinkage,
        "stationary": noise.law.correlation is not None,
        "noise_fits": noise.fits,
        "written_by": __version__,
    }


# No more values than this give the noise model.
MOST_VALUES = 2**26


@dataclass(frozen=True)
class FittedNoise:
    """`fits` says whether the images bear the `law` out, and is None on too little evidence."""

    mean: np.ndarray
    law: LowRank
    shrinkage: float
    fits: bool | None


def fitted_noise(
    images: NormalSet, split: Split, shrinkage: float | None, mask: np.ndarray | None
) -> FittedNoise:
    chosen = split.kept
    if len(chosen) < FEWEST_IMAGES:  # The repeats are all that shows any noise.
        chosen = np.arange(len(images))
    most = max(MOST_VALUES // images.first.values.size, FEWEST_IMAGES)
    chosen = np.sort(np.random.default_rng(0).permutation(chosen)[:most])
    groups = numbered(split.groups[chosen])
    rows = images.rows.take(chosen)
    total = sum(block.sum(axis=0) for block in float64_blocks(rows))
    mean_row = np.reshape(total, rows.shape[1:]) / len(rows)
    rows -= mean_row.astype(np.float32)
    estimate = shrunk_covariance(rows, shrinkage, groups, mask)

    def centred(indices: np.ndarray) -> np.ndarray:
        return images.rows.take(chosen[indices]) - mean_row

    fits = estimate.covers_windows and normality.noise_fits(
        centred, groups, estimate.law, estimate.shrinkage, mask
    )
    return FittedNoise(images.first.values + mean_row, estimate.law, estimate.shrinkage, fits)
