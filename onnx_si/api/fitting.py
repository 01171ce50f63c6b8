"""Fit a profile to normal images."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from onnx_si.api.selective import SelectiveTest
from onnx_si.base import limits
from onnx_si.base.errors import InputError, OnnxSiError, OnnxSiWarning, OptionError
from onnx_si.base.version import __version__
from onnx_si.base.words import Warnings, counted, describe_shape, named
from onnx_si.files.arrays import digest
from onnx_si.files.groups import Groups
from onnx_si.files.images import Image, Read, Unread
from onnx_si.files.listing import ImageSource, Sources
from onnx_si.files.unpacking import Scaling
from onnx_si.graph.load import ModelSource
from onnx_si.profiles.profile import FITTED, RECORDED, Profile, fingerprint
from onnx_si.scan import scan
from onnx_si.selection.filters import window_sizes
from onnx_si.stats import conformal
from onnx_si.stats.estimation import shrunk_covariance
from onnx_si.stats.noise import float64_blocks

FEWEST_IMAGES, FEW_IMAGES, FEW_GROUPS = 3, 50, 20


@dataclass
class Collection:
    """The normal images. Each row is an image less the first, so an offset costs no precision."""

    first: Image | None = None
    rows: list[np.ndarray] = field(default_factory=list)
    outputs: list[np.ndarray] = field(default_factory=list)
    masks: list[np.ndarray | None] = field(default_factory=list)
    scores: list[float] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    files: list[Path | None] = field(default_factory=list)
    fingerprints: list[int] = field(default_factory=list)
    scalings: set[Scaling] = field(default_factory=set)
    doubts: Warnings = field(default_factory=Warnings)

    def add(self, test: SelectiveTest, image: Read) -> None:
        if isinstance(image, Unread):
            raise image.error
        first = self.first = self.first or image
        if image.values.shape != first.values.shape:
            raise InputError(
                f"a profile is for one size: expected {describe_shape(first.layout.shape)}, "
                f"received {describe_shape(image.layout.shape)}"
            )
        limits.FIT_VALUES.check((len(self.rows) + 1) * image.values.size, "the normal images")
        detection, doubts = test.pipeline.engine(image.layout).look(image)
        self.rows.append((image.values - first.values).astype(np.float32))
        self.outputs.append(detection.output.astype(np.float32))
        self.masks.append(image.mask.values if image.mask else None)
        self.scores += [] if (most := detection.choice.max_score) is None else [most]
        self.names.append(image.name)
        self.files.append(image.files[0] if image.files else None)
        self.fingerprints.append(fingerprint(digest(image.values)))
        self.scalings.add(image.scaling)
        self.doubts.add(image.name, [*image.warnings, *doubts])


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
    """Learn from normal images that the model was not trained on.

    The profile holds their mean and covariance, a threshold, and what the conformal p-value needs.
    The threshold is the `quantile` of the images' largest scores, so that share of them has no
    region. `shrinkage` is the weight of the covariance's diagonal; by default cross-validation
    chooses the estimate. `groups` labels the images, as by patient. `windows` are the scan's sizes.
    """
    if not 0 <= quantile <= 1 or not (shrinkage is None or 0 <= shrinkage <= 1):
        raise OptionError("--quantile and --shrinkage must be from 0 to 1")
    sizes = None if windows is None else window_sizes(windows, f"--windows {windows}")
    test, labels = SelectiveTest.of(model, options), None if groups is None else Groups(groups)
    if test.options.normalize:
        raise OptionError("every image's largest normalised score is 1; leave out --normalize")
    seen = Collection()
    for image in test.reader.many(normal):
        try:
            seen.add(test, image)
        except OnnxSiError as error:
            raise type(error)(named(image.name, str(error))) from error
        if progress:
            progress(image.share * 0.7)
    count, first = len(seen.rows), seen.first
    if first is None or count < FEWEST_IMAGES:
        raise InputError(f"`fit` needs at least {FEWEST_IMAGES} normal images, and got {count}")
    if not any(row.any() for row in seen.rows):
        raise InputError("the normal images are all the same, so they show no noise")
    if not seen.scores:
        raise InputError("the masks leave no pixel of any normal image")
    group = labels.of(seen.names, seen.files) if labels else np.arange(count)
    fitted = _scan(seen, first, group, sizes, str(test.options.score))
    centred, shift = _centred(seen.rows)
    noise, weight = shrunk_covariance(centred, shrinkage, group)
    scaling = first.scaling if len(seen.scalings) == 1 else None
    header: dict[str, Any] = {n: test.settings.get(n) for n in (*FITTED, "select", *RECORDED)} | {
        "threshold": float(f"{np.quantile(seen.scores, quantile):.4g}"),
        "quantile": quantile,
        "shrinkage": weight,
        "stationary": noise.correlation is not None,
        "images": count,
        "groups": int(group.max()) + 1 if labels else None,
        "ranked": len(fitted.ranking.features),
        "own_weight": fitted.ranking.weight,
        "windows": list(fitted.windows.sizes),
        "masks": "own" if fitted.own_masks else None if fitted.mask is None else "one",
        "applied_scale": scaling and scaling.scale,
        "stored_type": scaling and scaling.kind,
        "shape": list(first.layout.shape),
        "layout": first.layout.name,
        "written_by": __version__,
    }
    if header["direction"] == "both" and not header["threshold"] > 0:
        raise InputError("the model reconstructs these images perfectly, so no threshold follows")
    prints = np.array(seen.fingerprints, np.uint64)
    profile = Profile(first.values + shift, noise, header, scan=fitted, fingerprints=prints)
    for message in (
        *test.warnings,
        *seen.doubts.summary(),
        *_doubts(seen, profile),
        *profile.too_few(test.options.alpha),
    ):
        warnings.warn(message, OnnxSiWarning, stacklevel=2)
    return profile


def _scan(
    seen: Collection, first: Image, groups: np.ndarray, sizes: tuple[int, ...] | None, score: str
) -> scan.Scan:
    """Some groups teach the scan what is usual, and the others are ranked by it."""

    def samples(chosen: np.ndarray) -> Iterator[scan.Sample]:
        for i in np.flatnonzero(chosen):
            yield scan.Sample.of(first.values + seen.rows[i], seen.outputs[i], score, seen.masks[i])

    teaching = conformal.teaching_images(groups)
    sizes = sizes or scan.usual_sizes(first.layout.grid)
    windows = scan.Windows.learnt(sizes, list(samples(teaching)), next(samples(~teaching)))
    features = np.array([scan.features(windows(sample)) for sample in samples(~teaching)])
    seen.outputs.clear()
    ranking = conformal.Ranking(features, conformal.own_weight(features, groups[~teaching]))
    own = first.mask is not None and first.mask.own
    return scan.Scan(windows, ranking, score, None if own else seen.masks[0], own)


def _centred(rows: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The rows less their mean, and that mean. The list is emptied, to hold each row only once."""
    centred = np.empty((len(rows), *rows[0].shape), np.float32)
    while rows:
        centred[len(rows) - 1] = rows[-1]
        rows.pop()
    total = sum(block.sum(axis=0) for block in float64_blocks(centred))
    shift = np.reshape(total, centred.shape[1:]) / len(centred)
    centred -= shift.astype(np.float32)
    return centred, shift


def _doubts(seen: Collection, profile: Profile) -> Iterator[str]:
    count, groups = profile.header["images"], profile.header["groups"]
    if count < FEW_IMAGES:
        yield f"{count} images give only a rough noise model; check it with `onnx-si calibrate`"
    if groups is not None and groups < min(FEW_GROUPS, count):
        yield (
            f"the images are of only {counted(groups, 'group')}: a new group may well differ from "
            f"them all; give images of {FEW_GROUPS} groups or more"
        )
    if repeats := count - len(set(seen.fingerprints)):
        yield (
            f"some normal images are copies: with {repeats:,} repeated, they count for too much; "
            "give each image once, or put copies in one of the --groups"
        )
    if len({scaling.scale for scaling in seen.scalings}) > 1:
        yield "the normal images were scaled in different ways: check that they are on one scale"
