"""Fit a profile to normal images."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np

from onnx_si.base import __version__
from onnx_si.base.messages import InputError, ModelError, Notice, OptionError, warn
from onnx_si.conformal.hiding import Hiding
from onnx_si.conformal.normal_set import FEWEST_IMAGES, NormalSet, naming
from onnx_si.conformal.registry import STATISTICS, verdict_name
from onnx_si.conformal.scan import Scan
from onnx_si.conformal.split import Split
from onnx_si.conformal.statistic import Fitting, Scored
from onnx_si.fitting.columns import with_columns_decided
from onnx_si.fitting.labelled import Labelled
from onnx_si.fitting.noise import FittedNoise, fitted_noise
from onnx_si.fitting.notices import Review, reviewed
from onnx_si.graph.devices import blas_threads
from onnx_si.images.groups import Groups, is_mixed
from onnx_si.images.listing import ImageSource, Sources
from onnx_si.inference.scale_advice import wrong_preparation
from onnx_si.pipeline.pipeline import Pipeline, Testable
from onnx_si.profiles.profile import REMEMBERED, Profile
from onnx_si.profiles.storage import Header
from onnx_si.records.options import Options
from onnx_si.scan.feature_maps import usual_sizes
from onnx_si.selection.score import window_sizes
from onnx_si.stats.conformal import false_alarm_bound

# So many of the normal images are named as the most unusual.
MOST_NAMED = 10
# So many pixels beyond a true mask are not counted as false.
MARGIN = 2

Tell = Callable[[float], None]


def fit(
    model: Testable,
    normal: Sources,
    *,
    quantile: float = 0.95,
    shrinkage: float | None = None,
    groups: ImageSource | None = None,
    windows: str | Sequence[int] | None = None,
    anomalous: Sources | None = None,
    truth: ImageSource | None = None,
    anomalous_groups: ImageSource | None = None,
    anomalous_mask: ImageSource | None = None,
    margin: int = MARGIN,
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
    anomalous, truth, anomalous_groups, anomalous_mask : optional
        Labelled images, as for `evaluate`. With them, the core rests on the model's own score.
        With `truth` alone, they are those of `normal` whose mask is not empty.
    margin : int
        How many pixels the core may reach beyond a true mask.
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
    if not (isinstance(margin, int | np.integer) and margin >= 0):
        raise OptionError(f"--margin must be a whole number of pixels, from 0, not {margin!r}")
    mixed = is_mixed(anomalous, truth, anomalous_mask, anomalous_groups)
    sizes = None if windows is None else window_sizes(windows, f"--windows {windows}")
    remembered_search = options.pop("search", None)
    Options.of({"search": remembered_search})
    pipeline = Pipeline.of(model, options, "none")
    if pipeline.options.normalize:
        raise OptionError("every image's largest normalised score is 1; leave out --normalize")
    labels = None if groups is None else Groups(groups)
    seed = pipeline.options.seed or 0
    tell = progress or (lambda _: None)
    if anomalous is not None and truth is None:
        raise OptionError("labelled images need both --anomalous and their --truth")
    listing = pipeline.reader.with_companions(None, None, truth if mixed else None).listing(normal)
    pipeline, listing = with_columns_decided(pipeline, list(listing) if mixed else listing)
    reader = pipeline.reader.with_companions(None, None, truth if mixed else None)
    labelled = None
    if truth is not None:
        flawed = listing if anomalous is None else anomalous
        labelled = Labelled(flawed, truth, anomalous_mask, groups, anomalous_groups, margin, mixed)
    with NormalSet(pipeline.threads) as images, np.errstate(over="ignore"):
        images.read(reader, listing, labels is not None, _between(tell, 0.0, 0.2))
        _require_enough(images)
        setup = pipeline.setup(images.first.layout, images.first.inputs)
        with blas_threads(setup.network.device, 1):
            every = labels.of(images.every_origin) if labels else None
            split = Split.of(images, images.of_normal(every), seed)
            hiding = images.hiding(split.training)
            split, scores = _run_model(pipeline, images, split, hiding, _between(tell, 0.25, 0.6))
            scored = functools.partial(_scored, pipeline, images, hiding)
            beyond = functools.partial(labelled.scores, pipeline, images) if labelled else None
            fitting = Fitting(images, split, hiding, scored, pipeline.options, sizes, {}, beyond)
            for name, kind in STATISTICS.items():
                statistic, fitting.values[name] = kind.fit(fitting)
                fitting.statistics.update({name: statistic} if statistic else {})
            tell(0.8)
            fitted = fitted_noise(images, split, shrinkage)
            review = reviewed(pipeline, images, split, listing)
    header = {name: pipeline.settings[name] for name in REMEMBERED}
    header |= _about_images(images, split) | _about_fit(pipeline, fitting, fitted)
    header |= _about_verdict(fitting, review)
    threshold = _threshold(scores, quantile, pipeline.options.direction)
    header |= {"threshold": threshold, "quantile": quantile, "search": remembered_search}
    header["split_seed"] = seed
    header |= _about_labelled(fitting, int(margin))
    profile = Profile(
        mean=fitted.mean,
        noise=fitted.noise,
        header=cast(Header, header),
        statistics=fitting.statistics,
        fingerprints=np.array(images.fingerprints, np.uint64),
        suspected_groups=review.suspected_groups,
        inputs=pipeline.constants,
    )
    warn([*pipeline.warnings, *setup.notices, *review.notices, *profile.too_few(pipeline.options)])
    return profile


def _between(tell: Tell, start: float, end: float) -> Tell:
    """A `tell` for one step, which takes the work from the share `start` to `end`."""
    return lambda share: tell(start + share * (end - start))


def _require_enough(images: NormalSet) -> None:
    if len(images) < FEWEST_IMAGES:
        raise InputError(
            f"`fit` needs at least {FEWEST_IMAGES} normal images, and got {len(images)}"
        )
    if len(set(images.fingerprints)) == 1:
        raise InputError("the normal images are all the same, so they show no noise")


def _run_model(
    pipeline: Pipeline, images: NormalSet, split: Split, hiding: Hiding, tell: Tell
) -> tuple[Split, list[float]]:
    """Keep what the model is shown and gives. Return the split without the outliers that it fails
    on, and the largest scores that the threshold follows from."""

    def run(index: int) -> tuple[float | None, list[Notice]] | None:
        with naming(images.origins[index]):
            ranker = pipeline.ranker(images.image(index))
            try:
                largest = ranker.detection.choice.max_score
                scored = ranker.scored(hiding)
            except ModelError:
                if index in split.outliers:
                    return None
                raise
        images.outputs[index] = scored.output
        if len(images.masks):
            images.filled[index] = scored.shown
        if index in split.outliers:
            return None, []
        return largest, list(wrong_preparation(ranker.image, ranker.output, None, pipeline.options))

    scores = []
    failed = []
    kept = split.kept.tolist()
    for done, (index, found) in enumerate(zip(kept, images.each(run, kept))):
        if found is None:
            failed.append(index)
        else:
            scores += [] if found[0] is None else [found[0]]
            images.notices.add(images.origins[index].name, found[1])
        tell(done / len(kept))
    if not scores:
        raise InputError("the masks leave no pixel of any normal image")
    return split.without(failed), scores


def _scored(pipeline: Pipeline, images: NormalSet, hiding: Hiding, index: int) -> Scored:
    ranker = pipeline.ranker(images.image(index))
    return ranker.given(hiding, images.shown(index), images.outputs[index].astype(np.float64))


def _threshold(scores: list[float], quantile: float, direction: str) -> float:
    threshold = float(f"{np.quantile(scores, quantile):.4g}")
    if direction == "both" and not threshold > 0:
        raise InputError("the model reconstructs these images perfectly, so no threshold follows")
    return threshold


def _about_images(images: NormalSet, split: Split) -> dict[str, object]:
    first = images.first
    spacings = [f(images.spacings, 0).tolist() for f in (np.min, np.max) if images.spacings]
    scaling = images.scaling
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
        "spacing": spacings or None,
        "sample_rate": images.reader.sample_rate,
    }


def _about_fit(pipeline: Pipeline, fitting: Fitting, fitted: FittedNoise) -> dict[str, object]:
    masks = None if fitting.hiding.mask is None else "one"
    return {
        "model_sha256": pipeline.model.sha256,
        "decoder_sha256": pipeline.model.decoder_sha256,
        "columns_apart": pipeline.has_columns,
        "statistics": list(fitting.statistics),
        "layers": list(map(str, cast(Scan, fitting.statistics["scan"]).feature_maps)),
        "windows": list(fitting.windows or usual_sizes(fitting.images.first.layout.grid)),
        "masks": "own" if fitting.hiding.per_image else masks,
        "own_weight": 1.0,
        "shrinkage": fitted.shrinkage,
        "stationary": fitted.noise.correlation is not None,
        "noise_fits": fitted.fits,
        "written_by": __version__,
    }


def _about_verdict(fitting: Fitting, review: Review) -> dict[str, object]:
    name = verdict_name(fitting.options)
    values = fitting.values[name]
    ranking = fitting.statistics.get(name, fitting.statistics["scan"]).ranking(fitting.options)
    count = len(ranking.statistics)
    unusual = sorted(values, key=values.__getitem__, reverse=True)[:MOST_NAMED]
    return {
        "near_copies": review.near_copies,
        "ranked": count,
        "ranked_groups": len(ranking.sizes) if fitting.split.labelled else None,
        "false_alarm_bound": false_alarm_bound(count) if review.independent else None,
        "most_unusual": [fitting.images.origins[index].name for index in unusual],
    }


def _about_labelled(fitting: Fitting, margin: int) -> dict[str, object]:
    if (statistic := fitting.statistics.get("beyond truth")) is None:
        return dict.fromkeys(["labelled", "labelled_groups", "margin"])
    sizes = statistic.ranking(fitting.options).sizes
    return {"labelled": int(sizes.sum()), "labelled_groups": len(sizes), "margin": margin}
