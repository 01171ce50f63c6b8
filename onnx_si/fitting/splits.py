"""Split the normal images into those that teach the scan and those that it ranks, and fit it."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from onnx_si.base.arrays import numbered
from onnx_si.conformal.scan import Scan
from onnx_si.fitting.normal_set import NormalSet, Value, overlapping_patches
from onnx_si.images.groups import Groups
from onnx_si.records.options import Options
from onnx_si.scan.baseline import Baseline, Samples, Units
from onnx_si.scan.feature_maps import Layer, layers_for, usual_sizes
from onnx_si.scan.features import Standardisation
from onnx_si.scan.training import FOLDS, taught, untaught
from onnx_si.stats import conformal
from onnx_si.stats.duplicates import Distinct, distinct

# No more images than this teach the scan.
MOST_TEACHING_IMAGES = 400


@dataclass(frozen=True)
class Split:
    """The normal images by their numbers. Only proven repeats are left out for what they show.

    `groups` has each image's, which is its own unless they were `labelled`. `folds` are of the
    teaching images.
    """

    groups: np.ndarray
    labelled: bool
    distinct: Distinct
    folds: list[np.ndarray]

    @classmethod
    def of(cls, images: NormalSet, labels: Groups | None) -> "Split":
        groups = numbered(labels.of(images.origins)) if labels else np.arange(len(images))
        found = distinct(images, images.fingerprints, groups, overlapping_patches(images.origins))
        return cls(groups, labels is not None, found, _teaching_folds(found.kept, groups))

    @property
    def kept(self) -> np.ndarray:
        return self.distinct.kept

    @property
    def teaching(self) -> np.ndarray:
        return np.concatenate(self.folds) if self.folds else np.zeros(0, int)

    @property
    def ranked(self) -> np.ndarray:
        """Those of the groups that do not teach."""
        return self.kept[~np.isin(self.groups[self.kept], self.groups[self.teaching])]


def _teaching_folds(kept: np.ndarray, groups: np.ndarray) -> list[np.ndarray]:
    """The images of the groups that teach, in folds of whole groups if there are several."""
    present = np.unique(groups[kept])
    chosen = present[conformal.teaching_groups(len(present))]
    members = [kept[groups[kept] == group] for group in chosen]
    if sum(map(len, members)) < conformal.FEWEST_TEACHING:
        return []
    most_of_each = max(MOST_TEACHING_IMAGES // len(members), 1)
    members = [group[:: -(-len(group) // most_of_each)] for group in members]
    units = members if len(members) > 1 else list(members[0][:, None])
    count = min(FOLDS, len(units))
    return [np.concatenate(units[fold::FOLDS]) for fold in range(count)]


def usual_image(images: NormalSet, split: Split) -> np.ndarray | None:
    """What stands in for hidden pixels: the teaching images' mean, of those that show a pixel."""
    if not len(images.masks):
        return None
    total, visible_total, counts = np.zeros((3, *images.first.values.shape))
    for index in split.teaching.tolist():
        total += images[index]
        visible_total += images[index] * images.masks[index]
        counts += images.masks[index]
    mean = total / max(len(split.teaching), 1)
    return np.where(counts > 0, visible_total / counts.clip(1), mean).astype(np.float32)


def _units(images: NormalSet, split: Split) -> Units | None:
    """For columns and sensors, and wherever some channels are only context."""
    first = images.first
    channels, *lengths = first.values.shape
    if channels > 1 and len(lengths) == 1:
        units = Units.of(np.array([images.visible(index) for index in split.teaching]))
    elif first.context:
        units = Units.unchanged(first.values.shape)
    else:
        return None
    return units.only(~np.isin(np.arange(channels), first.context))


def _in_units(
    images: NormalSet, units: Units | None, work: Callable[[Samples], Value], indices: np.ndarray
) -> Iterable[Value]:
    return images(lambda samples: work(samples.in_units(units)), indices)


def fitted_scan(
    options: Options,
    images: NormalSet,
    split: Split,
    windows: Sequence[int] | None,
    usual: np.ndarray | None,
) -> tuple[Scan, dict[int, float]]:
    """The scan, and the statistic of each image that taught it or is ranked."""
    grid = images.first.layout.grid
    is_map = options.score == "output"
    sizes = windows or usual_sizes(grid)

    def of_ranked(baseline: Baseline, layers: Sequence[Layer]) -> np.ndarray:
        return np.vstack(list(images(functools.partial(baseline.features, layers), split.ranked)))

    if split.folds:
        layers = layers_for(grid, is_map, windows)
        boxes = [Layer("image", size) for size in sorted({1, *sizes})]
        units = None if is_map else _units(images, split)
        source = functools.partial(_in_units, images, units)
        baseline, of_teaching = taught(layers, boxes, is_map, source, split.folds)
        baseline = dataclasses.replace(baseline, units=units)
        if usual is None and units:
            usual = np.array([images[index] for index in split.teaching], np.float32).mean(axis=0)
        excesses = of_ranked(baseline, boxes).max(axis=1)
    else:
        layers = [Layer("residual", size) for size in sizes]
        boxes = [Layer("image", 1)]
        mean = np.asarray(sum(images[index] for index in split.kept)) / len(split.kept)
        baseline = untaught(layers, is_map, mean, images.outputs.shape)
        of_teaching = np.zeros((0, 2 * len(layers)))
        excesses = None
    scan = Scan(
        layers=tuple(layers),
        boxes=tuple(boxes),
        baseline=baseline,
        standardisation=Standardisation.of(of_teaching, layers),
        features=of_ranked(baseline, layers),
        groups=numbered(split.groups[split.ranked]),
        excesses=excesses,
        usual=baseline.centres["image"] if usual is None else usual,
        mask=images.masks[0] if len(images.masks) and not images.own_masks else None,
        own_masks=images.own_masks,
    )
    statistics = scan.statistics(np.vstack([of_teaching, scan.features]), options.direction)
    return scan, dict(zip([*split.teaching.tolist(), *split.ranked.tolist()], statistics.tolist()))
