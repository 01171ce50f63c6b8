"""Write a profile and its model as one ONNX file, and check that against our own answer."""

import json
import math
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from onnx import ModelProto, helper

from onnx_si.base.arrays import AnyArray, taken
from onnx_si.base.atomic import replacing
from onnx_si.base.frame import Frame
from onnx_si.base.messages import ModelError, OptionError, VerificationError, reported_as, warn
from onnx_si.conformal.registry import verdict_name
from onnx_si.conformal.scan import Scan
from onnx_si.conformal.statistic import Measure, Statistic
from onnx_si.exporting.assembly import StandIn, assembled, runnable
from onnx_si.formats.stored import Stored
from onnx_si.graph import runtime, walk
from onnx_si.graph.model import about
from onnx_si.images.image import Image
from onnx_si.images.preparation import Draft
from onnx_si.inference.scale_advice import Candidate
from onnx_si.pipeline.pipeline import Pipeline, Testable
from onnx_si.pipeline.ranking import Ranker
from onnx_si.profiles.profile import Profile
from onnx_si.records.options import refuse
from onnx_si.stats.conformal import Ranking

# The file is tried on the profile's mean with so many times its noise.
TRIAL_NOISE = (0.5, 1.0, 1.0, 1.5, 4.0)

# Its statistic must be ours to within this share, or this many times the size of a tie.
SAME_SHARE = 5e-3
SAME_TIES = 10
OUTPUTS = ("pvalue", "map", "anomalous", "core")


def export(
    model: Testable,
    path: str | os.PathLike[str],
    *,
    outputs: str | Sequence[str] | None = None,
    **options: Any,
) -> dict[str, object]:
    """Write one ONNX file that gives the conformal p-value and its map.

    Parameters
    ----------
    model : path, bytes, onnx.ModelProto or SelectiveTest
    path : path
        The file to write. Its input is `image`.
    outputs : sequence of str, optional
        Among `pvalue`, `map`, the verdict `anomalous` and `core`. By default the first two.
    **options
        As for `SelectiveTest`. `profile` is needed.

    Returns
    -------
    dict
        What `onnx-si export --json` prints.

    Examples
    --------
    >>> import os, tempfile, numpy as np, onnx_si
    >>> model = onnx_si.example("vae_torch.onnx")
    >>> normal = np.random.default_rng(0).standard_normal((60, 16, 16))
    >>> profile = onnx_si.fit(model, normal, scan="model")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     onnx_si.export(model, os.path.join(folder, "detector.onnx"), profile=profile)["shape"]
    [16, 16]
    """
    pipeline = Pipeline.of(model, options, "none")
    given = outputs.split(",") if isinstance(outputs, str) else outputs or OUTPUTS[:2]
    names = list(dict.fromkeys(name.strip() for name in given))
    profile, ranking = _exportable(pipeline, names)
    blank = _blank(pipeline, profile)
    with about(pipeline.model.label), reported_as(ModelError, "it cannot be exported"):
        detector = _traced(pipeline, blank, names)
    _check(detector, pipeline, _trial_images(pipeline, blank, profile))
    walk.refill(detector.graph.output, detector.graph.output[: len(names)])
    described = {
        "shape": list(blank.stored_shape),
        "type": blank.scaling.kind,
        "columns": profile.header.get("columns"),
        "scan": verdict_name(pipeline.options),
        "outputs": names,
        "alpha": pipeline.options.alpha,
        "least_pvalue": ranking.least,
        "model_sha256": pipeline.model.sha256,
        "profile_sha256": profile.sha256,
    }
    helper.set_model_props(detector, {key: json.dumps(value) for key, value in described.items()})
    with replacing(path) as stream:
        stream.write(detector.SerializeToString())
    warn([*pipeline.warnings, *pipeline.setup(blank.layout).network.graph.warnings])
    return {"file": os.fspath(path), **described}


def _exportable(pipeline: Pipeline, outputs: list[str]) -> tuple[Profile, Ranking]:
    profile = pipeline.profile
    if profile is None:
        raise OptionError("`export` needs the --profile that `onnx-si fit` wrote")
    options = pipeline.options
    header = profile.header
    reshaped = options.resize or options.color or options.channel is not None
    if not isinstance(profile.scan, Scan) or ("stored_shape" not in header and reshaped):
        raise OptionError(f"the profile {profile.name} is too old to export; run `fit` again")
    if (ranking := pipeline.ranking) is None:
        raise OptionError("the profile is of another --score")
    mixed = profile.scaling is None or header.get("stored_shape", True) is None
    conflicts = {
        f"--outputs must be among {', '.join(OUTPUTS)}": set(outputs) - set(OUTPUTS),
        f"the profile has too few images for the verdict `anomalous` at {options.alpha:g}": (
            "anomalous" in outputs and ranking.least > options.alpha
        ),
        f"there is no core: {pipeline.assumptions.core_basis[1]}": (
            "core" in outputs and pipeline.assumptions.core_basis[0] is None
        ),
        "a core is of the plain region; leave out --normalize and --randomize": (
            "core" in outputs and (options.normalize or options.randomize)
        ),
        "each normal image had its own mask; fit with one for all": header["masks"] == "own",
        "an export holds the profile's own mask; give --mask to `fit`": options.mask is not None,
        "each image has its own --input; fit a profile for each value": pipeline.reader.conditions,
        "an export takes single patches, and so cannot --resize what they are cut from": (
            options.patches and options.resize
        ),
        "the normal images have several shapes or types; fit on images of one camera": mixed,
    }
    refuse(conflicts)
    return profile, ranking


def _read(pipeline: Pipeline, stored: np.ndarray) -> Image:
    """With `--patches`, an export takes single patches."""
    preparation = pipeline.reader.preparation
    preparation = replace(preparation, options=replace(preparation.options, patches=None))
    return replace(pipeline.reader, preparation=preparation).one(stored)


def _blank(pipeline: Pipeline, profile: Profile) -> Image:
    """An image of zeros, which is stored as the normal images were."""
    header = profile.header
    shape = tuple(header.get("stored_shape") or header["shape"])
    blank = _read(pipeline, np.zeros(shape, header["stored_type"]))
    scale = pipeline.options.scale or header["applied_scale"] or 1.0
    return replace(blank, scaling=replace(blank.scaling, scale=scale), stored_shape=shape)


def _traced(pipeline: Pipeline, blank: Image, names: list[str]) -> ModelProto:
    """The pipeline's own steps, on traced arrays. Two further outputs serve the check."""
    import ndonnx as xp

    stored = xp.argument(shape=blank.stored_shape, dtype=getattr(xp, blank.scaling.kind))
    preparation = pipeline.reader.preparation
    layout = blank.frame.layout
    pixels = stored
    if blank.stored_shape != layout.shape:  # The pixels' own numbers show which --channel picks.
        numbers = np.arange(math.prod(blank.stored_shape)).reshape(blank.stored_shape)
        picked = preparation.unpack(Stored(numbers), "").values[0]
        pixels = taken(xp.reshape(stored, (-1,)), picked.ravel(), 0)
    draft = preparation(Draft(layout.standard(pixels), Frame.of(layout), blank.scaling, None))
    setup = pipeline.setup(blank.layout)
    model = StandIn(setup.network.graph)
    ranker = Ranker(setup, replace(blank, values=draft.values), model)
    measure = cast(Measure, ranker.measure(verdict_name(pipeline.options)))
    image = ranker.scored(cast(Statistic, setup.assumptions.verdict).hiding)
    statistic = xp.astype(xp.reshape(measure.statistic, ()), xp.float64)
    # A value that is not finite turns the p-value into NaN, which is above no level.
    broken = 0.0 * (xp.sum(image.shown) + xp.sum(image.output) + statistic)
    pvalue = xp.reshape(measure.ranking.pvalues(measure.statistic), ()) + broken

    def core() -> AnyArray:
        region = setup.selector.region(draft.values, ranker.output, blank.eligible)
        pixels = ranker.core_pixels(str(setup.assumptions.core_basis[0]), region)
        return blank.frame.restore(pixels)

    makers = {
        "pvalue": lambda: pvalue,
        "map": lambda: blank.frame.restore(xp.astype(measure.heat(), xp.float32)),
        "anomalous": lambda: ~(pvalue > pipeline.options.alpha),
        "core": core,
    }
    results = {name: makers[name]() for name in names}
    results |= {"checked pvalue": pvalue.copy(), "checked statistic": statistic}
    around = xp.build({"image": stored, **model.outputs}, results | model.feeds)
    return assembled(around, runnable(setup.network.graph), model.tiled)


def _trial_images(pipeline: Pipeline, blank: Image, profile: Profile) -> np.ndarray:
    """Like the normal images, and as those were stored."""
    rng = np.random.default_rng(0)
    given = Candidate.given(blank, pipeline.options)
    given = replace(given, bgr=False)  # The frame puts the channels back.
    images = []
    for times in TRIAL_NOISE:
        values = given.undo(profile.mean + times * profile.noise.draw(rng.standard_normal))
        stored = np.nan_to_num(blank.frame.restore(values), nan=float(values.mean()))
        images.append(np.resize(stored, blank.stored_shape))
    kind = np.dtype(blank.scaling.kind)
    if kind.kind in "iu":
        return np.rint(images).clip(np.iinfo(kind).min, np.iinfo(kind).max).astype(kind)
    return np.array(images).astype(kind)


def _check(detector: ModelProto, pipeline: Pipeline, images: np.ndarray) -> None:
    ranking = cast(Ranking, pipeline.ranking)
    with about(f"the export of {pipeline.model.label}"):
        *_, pvalues, statistics = runtime.Session(detector).run(images)
    for image, pvalue, statistic in zip(images, pvalues.tolist(), statistics.tolist(), strict=True):
        ours = cast(float, pipeline.analyse(_read(pipeline, image), search=False).anomaly_statistic)
        same = abs(statistic - ours) <= SAME_SHARE * abs(ours) + SAME_TIES * ranking.tie
        if not (same and pvalue == ranking.pvalue(statistic)):
            raise VerificationError(
                f"the export gives a trial image the statistic {statistic:.6g}, and onnx-si "
                f"{ours:.6g}, so nothing is written; please report this model and profile"
            )
