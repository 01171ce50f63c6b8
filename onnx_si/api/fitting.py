"""Fit a profile to normal images."""

import dataclasses
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import numpy as np

from onnx_si.api.normal_set import NormalSet, naming, overlapping_patches
from onnx_si.api.selective import SelectiveTest
from onnx_si.base.errors import InputError, OptionError
from onnx_si.base.notices import Notice, warn
from onnx_si.base.version import __version__
from onnx_si.base.words import counted, listed
from onnx_si.files.groups import Groups, numbered
from onnx_si.files.listing import ImageSource, Sources
from onnx_si.graph.devices import blas_threads
from onnx_si.graph.load import ModelSource
from onnx_si.inference.preparing import better, wrong_preparation
from onnx_si.profiles.header import Header
from onnx_si.profiles.profile import READING, SCORING, Profile
from onnx_si.scan import hiding, teaching
from onnx_si.scan.layers import Layer, layers_for, usual_sizes
from onnx_si.scan.scan import Scan, sides
from onnx_si.selection.filters import window_sizes
from onnx_si.selection.selector import Selector
from onnx_si.stats import conformal, normality
from onnx_si.stats.duplicates import Distinct, distinct
from onnx_si.stats.estimation import shrunk_covariance
from onnx_si.stats.noise import LowRank, float64_blocks

FEWEST_IMAGES, FEW_IMAGES, MOST_NAMED = 3, 50, 10

# Other preparations are tried on so many images.
TRIED = 4

# No more images than this teach the scan, and no more values than this give the noise model.
MOST_TEACHING_IMAGES, MOST_NOISE_VALUES = 400, 2**26

NOT_NORMAL = re.compile(
    r"ground.?truth|mask|defect|(?<![a-z])(bad|ng|anomal|abnormal|broken)", re.I
)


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
        The normal images. Copies and overlapping windows among them count once.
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
        As for `SelectiveTest`. The profile keeps those of the files and of the score.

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
    test, labels = (
        SelectiveTest.of(model, options, "none"),
        None if groups is None else Groups(groups),
    )
    if test.options.normalize:
        raise OptionError("every image's largest normalised score is 1; leave out --normalize")
    tell = progress or (lambda _: None)
    with NormalSet(test.threads) as images:
        reader = images.read(test.reader, normal, lambda share: tell(0.2 * share))
        _require_variety(images)
        setup = test.setup(images.first.layout)
        with blas_threads(setup.network.device, 1):
            group = numbered(labels.of(images.origins)) if labels else np.arange(len(images))
            single = distinct(images, group, overlapping_patches(images.origins))
            kept, folds = single.kept, _teaching_folds(single.kept, group)
            usual = _usual(images, folds)
            scores = _run_model(test, images, kept, usual, lambda share: tell(0.25 + 0.35 * share))
            advice = list(_advice(test, images, kept))
            scan, statistics = _scan(test, images, kept, group, folds, sizes, usual)
            tell(0.8)
            mean, noise, shrinkage, fits = _noise(images, kept, group, shrinkage, scan.mask)
    first, ranked = images.first, len(scan.groups)
    scaling = first.scaling if len(images.scalings) == 1 else None
    header = Header(
        threshold=float(f"{np.quantile(scores, quantile):.4g}"),
        model_sha256=test.model.sha256,
        decoder_sha256=test.model.decoder_sha256,
        quantile=quantile,
        shrinkage=shrinkage,
        stationary=noise.correlation is not None,
        noise_fits=fits,
        images=len(images),
        copies=len(single.copies),
        overlapping=len(single.overlapping),
        groups=int(group.max()) + 1 if labels else None,
        ranked=ranked,
        ranked_groups=int(scan.groups.max()) + 1 if labels else None,
        false_alarm_bound=None if labels else conformal.false_alarm_bound(ranked),
        own_weight=1.0,
        windows=list(sizes or usual_sizes(first.layout.grid)),
        layers=list(map(str, scan.layers)),
        most_unusual=[images.origins[i].name for i, _ in statistics.most_common(MOST_NAMED)],
        columns=list(reader.columns.expected or ()) or None,
        orientation=reader.preparation.orientation,
        masks="own" if scan.own_masks else None if scan.mask is None else "one",
        applied_scale=scaling.scale if scaling else None,
        stored_type=scaling.kind if scaling else None,
        shape=list(first.layout.shape),
        layout=first.layout.name,
        written_by=__version__,
    )
    if test.options.direction == "both" and not header["threshold"] > 0:
        raise InputError("the model reconstructs these images perfectly, so no threshold follows")
    header = cast(Header, {n: test.settings[n] for n in (*SCORING, "select", *READING)} | header)
    profile = Profile(
        mean, noise, header, scan=scan, fingerprints=np.array(images.fingerprints, np.uint64)
    )
    own = [
        *setup.notices,
        *advice,
        *_notices(images, single, header),
        *profile.too_few(test.options.alpha),
    ]
    # Advice that names the options takes the place of the general one.
    of_images = [n for n in images.notices.summary() if not (advice and n.code == "wrong_scale")]
    warn([*test.warnings, *of_images, *own])
    return profile


def _require_variety(images: NormalSet) -> None:
    if len(images) < FEWEST_IMAGES:
        raise InputError(
            f"`fit` needs at least {FEWEST_IMAGES} normal images, and got {len(images)}"
        )
    if len(set(images.fingerprints)) == 1:
        raise InputError("the normal images are all the same, so they show no noise")


def _teaching_folds(kept: np.ndarray, group: np.ndarray) -> list[np.ndarray]:
    """The images of the groups that teach, in folds of whole groups if there are several."""
    present = np.unique(group[kept])
    members = [kept[group[kept] == g] for g in present[conformal.teaching_groups(len(present))]]
    if sum(map(len, members)) < conformal.FEWEST_TEACHING:
        return []
    most = max(MOST_TEACHING_IMAGES // len(members), 1)
    members = [own[:: -(-len(own) // most)] for own in members]
    units = members if len(members) > 1 else list(members[0][:, None])
    return [
        np.concatenate(units[i :: teaching.FOLDS]) for i in range(min(teaching.FOLDS, len(units)))
    ]


def _usual(images: NormalSet, folds: list[np.ndarray]) -> np.ndarray | None:
    """What stands in for hidden pixels: the teaching images' mean, of those that show a pixel."""
    if not len(images.masks):
        return None
    plain, seen, counts = np.zeros((3, *images.first.values.shape))
    for i in (taught := [i for fold in folds for i in fold]):
        values, visible = images[i], images.masks[i]
        plain, seen, counts = plain + values, seen + values * visible, counts + visible
    return np.where(counts > 0, seen / counts.clip(1), plain / max(len(taught), 1)).astype(
        np.float32
    )


def _run_model(
    test: SelectiveTest,
    images: NormalSet,
    kept: np.ndarray,
    usual: np.ndarray | None,
    tell: Callable[[float], None],
) -> list[float]:
    """Keep the model's outputs, and return each image's largest score."""
    selector: Selector = test.setup(images.first.layout).selector

    def run(i: int) -> tuple[float | None, list[Notice]]:
        with naming(images.origins[i]):
            image, eligible = (
                dataclasses.replace(images.first, values=images[i]),
                images.eligible(i),
            )
            detection = selector(image.values, eligible)
            output, is_map = detection.output, test.options.score == "output"
            notices = [] if is_map else list(wrong_preparation(image, output, lambda: None))
            if usual is not None:
                images.shown[i] = shown = hiding.filled(image.values, eligible, usual)
                output = selector.output(shown)
            images.outputs[i] = output
            return detection.choice.max_score, notices

    scores = []
    for done, (i, (score, notices)) in enumerate(zip(kept, images.each(run, kept.tolist()))):
        scores += [] if score is None else [score]
        images.notices.add(images.origins[i].name, notices)
        tell(done / len(kept))
    if not scores:
        raise InputError("the masks leave no pixel of any normal image")
    return scores


def _advice(test: SelectiveTest, images: NormalSet, kept: np.ndarray) -> Iterator[Notice]:
    """A notice if a usual preparation suits the model clearly better than the one given."""
    if test.options.score == "output" or len(images.scalings) > 1:
        return
    some = [
        dataclasses.replace(images.first, values=images[i]) for i in kept[:: -(-len(kept) // TRIED)]
    ]
    if advice := better(some, test.options, test.setup(images.first.layout).selector.output):
        yield Notice(
            "better_preparation",
            "the model reconstructs these images clearly better with another preparation: "
            f"{advice}",
        )


def _scan(
    test: SelectiveTest,
    images: NormalSet,
    kept: np.ndarray,
    group: np.ndarray,
    folds: list[np.ndarray],
    sizes: tuple[int, ...] | None,
    usual: np.ndarray | None,
) -> tuple[Scan, Counter[int]]:
    """Some groups teach the scan, and the others are ranked by it. Also each image's statistic."""
    grid, is_map = images.first.layout.grid, test.options.score == "output"
    taught = np.concatenate([kept[:0], *folds])
    ranked = kept[~np.isin(group[kept], group[taught])]
    if folds:
        layers = layers_for(grid, is_map, sizes)
        boxes = [Layer("image", size) for size in sorted({1, *(sizes or usual_sizes(grid))})]
        baseline, own = teaching.taught(layers, boxes, is_map, images, folds)
        excesses = np.vstack(list(images(lambda s: baseline.features(boxes, s), ranked))).max(
            axis=1
        )
    else:
        layers, boxes = (
            [Layer("residual", n) for n in sizes or usual_sizes(grid)],
            [Layer("image", 1)],
        )
        mean = np.asarray(sum(images[i] for i in kept)) / len(kept)
        baseline = teaching.untaught(layers, is_map, mean, images.outputs.shape)
        own, excesses = np.zeros((0, 2 * len(layers))), None
    scan = Scan(
        layers=tuple(layers),
        boxes=tuple(boxes),
        baseline=baseline,
        standardisation=conformal.Standardisation.of(
            own, sides(layers, "both"), layers[0].name == "texture"
        ),
        features=np.vstack(list(images(lambda s: baseline.features(layers, s), ranked))),
        groups=numbered(group[ranked].tolist()),
        excesses=excesses,
        usual=baseline.centres["image"] if usual is None else usual,
        mask=images.masks[0] if len(images.masks) and not images.own_masks else None,
        own_masks=images.own_masks,
    )
    used = sides(layers, test.options.direction)
    statistics = scan.standardisation.statistics(np.vstack([own, scan.features]), used)
    return scan, Counter(dict(zip([*taught.tolist(), *ranked.tolist()], statistics.tolist())))


def _noise(
    images: NormalSet,
    kept: np.ndarray,
    group: np.ndarray,
    shrinkage: float | None,
    mask: np.ndarray | None,
) -> tuple[np.ndarray, LowRank, float, bool | None]:
    """The mean, the noise model, its shrinkage, and whether the images bear it out."""
    if len(kept) < FEWEST_IMAGES:  # The repeats are all that shows any noise.
        kept = np.arange(len(images))
    most = max(MOST_NOISE_VALUES // images.first.values.size, FEWEST_IMAGES)
    kept = np.sort(np.random.default_rng(0).permutation(kept)[:most])
    centred, labels = images.rows.take(kept), numbered(group[kept].tolist())
    total = sum(block.sum(axis=0) for block in float64_blocks(centred))
    shift = np.reshape(total, centred.shape[1:]) / len(centred)
    centred -= shift.astype(np.float32)
    noise, weight = shrunk_covariance(centred, shrinkage, labels)
    fits = normality.noise_fits(
        lambda i: images.rows.take(kept[i]) - shift, labels, noise, weight, mask
    )
    return images.first.values + shift, noise, weight, fits


def _notices(images: NormalSet, single: Distinct, header: Header) -> Iterator[Notice]:
    count, origins = len(single.kept), images.origins
    if count < FEW_IMAGES:
        yield Notice(
            "rough_noise_model",
            f"{counted(count, 'image')} give only a rough noise model; check it with `onnx-si "
            "calibrate`",
        )
    if len(single.overlapping):
        yield Notice(
            "overlapping",
            f"some normal images overlap: they are windows of one series or picture, and are not "
            f"independent, so {len(single.overlapping):,} of {len(images):,} are left out",
        )
    if len(single.copies):
        yield Notice(
            "copies",
            f"some normal images are copies or near copies of others: each counts once, so "
            f"{len(single.copies):,} of {len(images):,} are left out, such as "
            f"{origins[single.copies[0]].name}",
        )
    if header["groups"] is None:
        if single.clustered:
            yield Notice(
                "clusters",
                "the normal images fall into a few tight clusters: if each is one part or patient, "
                "new ones will look anomalous, so give --groups and more of them; if they are "
                "kinds that all recur, the level holds",
            )
        if max(Counter(o.source for o in origins if o.sliced).values(), default=1) > 1:
            yield Notice(
                "slices_ungrouped",
                "slices or frames of one file are fitted as if they were independent: a new "
                "patient or part will be anomalous too often; give --groups file",
            )
    folders = sorted({str(origin.folder) for origin in origins})
    if any(NOT_NORMAL.search(folder) for folder in folders):
        yield Notice(
            "mixed_folders",
            "the normal images come from folders that may hold defects or masks: "
            f"{listed(folders)}; give only those of normal images",
        )
    if len({scaling.scale for scaling in images.scalings}) > 1:
        yield Notice(
            "mixed_scales",
            "the normal images were scaled in different ways: check that they are on one scale",
        )
