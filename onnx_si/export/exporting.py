"""Write a profile and its model as one ONNX file, and check that against our own answer."""

import dataclasses
import json
import os
from typing import Any

import numpy as np
from onnx import ModelProto, helper

from onnx_si.api.selective import SelectiveTest
from onnx_si.base.arrays import AnyArray, namespace
from onnx_si.base.atomic import replacing
from onnx_si.base.layout import mask_on
from onnx_si.base.messages import ModelError, OptionError, VerificationError, reported_as, warn
from onnx_si.conformal.scan import Scan
from onnx_si.export import network
from onnx_si.export.assembly import assembled, tidied
from onnx_si.export.preparing import StoredForm
from onnx_si.export.score import score_of
from onnx_si.graph import runtime, walk
from onnx_si.graph.load import ModelSource
from onnx_si.graph.model import about
from onnx_si.images.image import Image
from onnx_si.inference.scale_advice import Candidate
from onnx_si.pipeline.setup import Setup
from onnx_si.profiles.profile import Profile
from onnx_si.records.options import refuse

# The file is tried on the profile's mean with so many times its noise.
TRIAL_NOISE = (0.5, 1.0, 1.0, 1.5, 4.0)

# Its statistic must be ours to within this share, or this many times the size of a tie.
SAME_SHARE = 5e-3
SAME_TIES = 10


def export(
    model: ModelSource | SelectiveTest, path: str | os.PathLike[str], **options: Any
) -> dict[str, object]:
    """Write one ONNX file that gives the conformal p-value and its map.

    Parameters
    ----------
    model : path, bytes, onnx.ModelProto or SelectiveTest
    path : path
        The file to write. Its input is `image`, and its outputs are `pvalue` and `map`.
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
    >>> profile = onnx_si.fit(model, np.random.default_rng(0).standard_normal((60, 16, 16)))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     onnx_si.export(model, os.path.join(folder, "detector.onnx"), profile=profile)["shape"]
    [16, 16]
    """
    test = SelectiveTest.of(model, options, "none")
    profile = _exportable(test)
    if test.options.patches:
        test = _for_single_patches(test)
    form, blank = _stored_form(test, profile)
    setup = test.setup(blank.layout)
    with about(test.model.label):
        core = network.core_of(setup.network.graph)
        with reported_as(ModelError, "it cannot be exported"):
            detector = assembled(*_traced(setup, form, blank, core))
    _check(detector, test, _trial_images(form, blank, profile))
    walk.refill(detector.graph.output, detector.graph.output[:2])  # The statistic served the check.
    ranking = test.ranking
    assert ranking is not None
    described = {
        "shape": list(form.shape),
        "type": form.scaling.kind,
        "columns": profile.header.get("columns"),
        "scan": test.options.scan,
        "least_pvalue": ranking.least,
        "model_sha256": test.model.sha256,
        "profile_sha256": profile.sha256,
    }
    helper.set_model_props(detector, {key: json.dumps(value) for key, value in described.items()})
    with replacing(path) as stream:
        stream.write(detector.SerializeToString())
    warn([*test.warnings, *setup.network.graph.warnings])
    return {"file": os.fspath(path), **described}


def _exportable(test: SelectiveTest) -> Profile:
    profile = test.profile
    if profile is None:
        raise OptionError("`export` needs the --profile that `onnx-si fit` wrote")
    options = test.options
    header = profile.header
    reshaped = options.resize or options.color or options.channel is not None
    too_old = not isinstance(profile.scan, Scan) or ("stored_shape" not in header and reshaped)
    refuse(
        {
            f"the profile {profile.name} is too old to export; run `onnx-si fit` again": too_old,
            "the profile is of another --score": test.assumptions.scan is None,
            "each normal image had its own mask, which one input cannot carry; fit with one mask "
            "for all": header.get("masks") == "own",
            "an export holds the profile's own mask; give --mask to `fit`": options.mask
            is not None,
            "each image has its own --input, which one input cannot carry; fit a profile for each "
            "value": test.reader.conditions,
            "an export takes single patches, and so cannot --resize what they are cut from": (
                options.patches and options.resize
            ),
            "the normal images were stored in several shapes or types, and an export takes one; "
            "fit on images of one camera": profile.scaling is None
            or header.get("stored_shape", True) is None,
        }
    )
    return profile


def _for_single_patches(test: SelectiveTest) -> SelectiveTest:
    """Its reader takes each array as one sample."""
    single = test.for_workers()
    preparation = test.reader.preparation
    options = dataclasses.replace(preparation.options, patches=None)
    preparation = dataclasses.replace(preparation, options=options)
    single.reader = dataclasses.replace(single.reader, preparation=preparation)
    return single


def _stored_form(test: SelectiveTest, profile: Profile) -> tuple[StoredForm, Image]:
    """How the normal images were stored, and an image of zeros that is stored so."""
    header = profile.header
    shape = tuple(header.get("stored_shape") or header["shape"])
    blank = test.reader.one(np.zeros(shape, header["stored_type"]))
    scaling = dataclasses.replace(
        blank.scaling, scale=test.options.scale or header["applied_scale"] or 1.0
    )
    return StoredForm(shape, test.reader.preparation, scaling, blank.frame), blank


def _traced(
    setup: Setup, form: StoredForm, blank: Image, core: ModelProto
) -> tuple[ModelProto, ModelProto, ModelProto]:
    """The graphs before and after the `core`, with that between them."""
    import ndonnx

    def argument(shape: tuple[int, ...], kind: str) -> AnyArray:
        return ndonnx.argument(shape=shape, dtype=getattr(ndonnx, kind))

    graph = setup.network.graph
    scan = setup.assumptions.scan
    assert scan is not None
    image = argument(form.shape, form.scaling.kind)
    prepared = form.prepared(image)
    shown = prepared if setup.assumptions.options.scan == "model" else scan.hidden(prepared, None)
    tiles = network.tiles_of(graph, shown)
    feeds = network.fed(graph, tiles)
    before = ndonnx.build({"image": image}, {"feeds": feeds, "shown": shown, "tiles": tiles})

    traced = graph.shaped.traced
    shown = argument(shown.shape, "float64")
    tiles = argument(tiles.shape, "float32")
    outputs = argument((tiles.shape[0], *traced.values[traced.output].shape), "float32")
    output = network.reconstruction(graph, tiles, outputs)
    statistic, heat = _statistic_and_heat(setup, blank, shown, output)
    ranking = setup.assumptions.ranking
    assert ranking is not None
    # A value that is not finite gives NaN, and no verdict.
    poison = 0.0 * (ndonnx.sum(shown) + ndonnx.astype(ndonnx.sum(output), ndonnx.float64))
    results = {
        "pvalue": ndonnx.reshape(ranking.pvalues(statistic), ()) + poison,
        "map": form.restored(ndonnx.astype(heat, ndonnx.float32)),
        "statistic": ndonnx.reshape(statistic, ()),
    }
    after = ndonnx.build({"shown": shown, "tiles": tiles, "outputs": outputs}, results)
    return tidied(before), core, tidied(after)


def _statistic_and_heat(
    setup: Setup, blank: Image, shown: AnyArray, output: AnyArray
) -> tuple[AnyArray, AnyArray]:
    xp = namespace(shown)
    options = setup.assumptions.options
    scan = setup.assumptions.scan
    assert scan is not None
    if options.scan == "all":
        reading = scan.read(shown, output, None, options.direction)
        return reading.statistic, reading.heat()
    score = score_of(shown, xp.astype(output, xp.float64), options, setup.selector.filters)
    visible = blank.eligible if scan.mask is None else blank.eligible & scan.mask
    if not visible.all():
        watched = xp.asarray(mask_on(visible, score.shape))
        score = xp.where(watched, score, xp.min(xp.where(watched, score, xp.max(score))))
    return xp.reshape(xp.max(score), (1,)), score


def _trial_images(form: StoredForm, blank: Image, profile: Profile) -> np.ndarray:
    """Like the normal images, and as those were stored."""
    rng = np.random.default_rng(0)
    given = Candidate.given(
        dataclasses.replace(blank, scaling=form.scaling), form.preparation.options
    )
    given = dataclasses.replace(given, bgr=False)  # The frame puts the channels back.
    images = []
    for times in TRIAL_NOISE:
        values = given.undo(profile.mean + times * profile.noise.draw(rng.standard_normal))
        stored = np.nan_to_num(form.frame.restore(values), nan=float(values.mean()))
        images.append(np.resize(stored, form.shape))
    kind = np.dtype(form.scaling.kind)
    if kind.kind in "iu":
        return np.rint(images).clip(np.iinfo(kind).min, np.iinfo(kind).max).astype(kind)
    return np.array(images).astype(kind)


def _check(detector: ModelProto, test: SelectiveTest, images: np.ndarray) -> None:
    ranking = test.ranking
    assert ranking is not None
    with about(f"the export of {test.model.label}"):
        pvalues, _, statistics = runtime.Session(detector).run(images)
    for image, pvalue, statistic in zip(images, pvalues.tolist(), statistics.tolist(), strict=True):
        ours = test.analyse(test.reader.one(image), search=False).anomaly_statistic
        assert ours is not None
        same = abs(statistic - ours) <= SAME_SHARE * abs(ours) + SAME_TIES * ranking.tie
        if not (same and pvalue == ranking.pvalue(statistic)):
            raise VerificationError(
                f"the export gives a trial image the statistic {statistic:.6g}, and onnx-si "
                f"{ours:.6g}, so nothing is written; please report this model and profile"
            )
