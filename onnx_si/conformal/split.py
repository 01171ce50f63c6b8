"""Split the normal images into a training split and a calibration split, by whole groups."""

from dataclasses import dataclass, replace

import numpy as np

from onnx_si.conformal.normal_set import NormalSet, overlapping_patches
from onnx_si.images.listing import natural_order
from onnx_si.scan.training import FOLDS
from onnx_si.stats.duplicates import Distinct, distinct
from onnx_si.stats.exchangeability import far_outside

# Of the groups, at most this share and this many are for training. The rest are for calibration.
TRAINING_SHARE = 1 / 3
MOST_TRAINING_GROUPS = 150
# There is no training split of fewer images than the first, and none uses more than the second.
FEWEST_TRAINING_IMAGES = 3
MOST_TRAINING_IMAGES = 400
# With fewer calibration groups, no p-value reaches 0.05.
FEWEST_CALIBRATION_GROUPS = 19


@dataclass(frozen=True)
class Split:
    """Indices of the normal images. `groups` has each one's, which is its own unless `labelled`.

    `folds` divide the training images for cross-validation. `calibration` has the images whose
    group was not drawn for training. `outliers` are those with a value far beyond all others.
    """

    groups: np.ndarray
    labelled: bool
    distinct: Distinct
    folds: list[np.ndarray]
    calibration: np.ndarray
    outliers: np.ndarray

    @classmethod
    def of(cls, images: NormalSet, labels: list[str] | None, seed: int = 0) -> "Split":
        """Groups are numbered by their names, so the order in which they are given has no effect.

        An outlier is left out of training, which it would swamp. In calibration it must stay.
        """
        names = labels or [f"{origin.name} {i}" for i, origin in enumerate(images.origins)]
        numbers = {name: i for i, name in enumerate(sorted(set(names), key=natural_order))}
        groups = np.array([numbers[name] for name in names])
        found = distinct(images, images.fingerprints, groups, overlapping_patches(images.origins))
        kept = found.kept
        present = np.unique(groups[kept])
        drawn = present[training_groups(len(present), seed)]
        training = kept[np.isin(groups[kept], drawn)]
        if len(training) < FEWEST_TRAINING_IMAGES:
            training = training[:0]
        ranges = np.array(images.ranges)
        # The training images are judged among themselves, so no calibration image has a say.
        folds = _folds(training[~far_outside(ranges[training])], groups, drawn)
        outliers = kept[far_outside(ranges[kept])]
        return cls(groups, labels is not None, found, folds, np.setdiff1d(kept, training), outliers)

    @property
    def kept(self) -> np.ndarray:
        """All but the proven repeats."""
        return self.distinct.kept

    @property
    def inliers(self) -> np.ndarray:
        return np.setdiff1d(self.kept, self.outliers)

    @property
    def training(self) -> np.ndarray:
        return np.concatenate(self.folds) if self.folds else np.zeros(0, int)

    def without(self, outliers: list[int]) -> "Split":
        """Less some `outliers` on which the model fails, as a test of them would."""
        return replace(
            self,
            distinct=replace(self.distinct, kept=np.setdiff1d(self.kept, outliers)),
            folds=[fold[~np.isin(fold, outliers)] for fold in self.folds],
            calibration=np.setdiff1d(self.calibration, outliers),
        )


def training_groups(count: int, seed: int = 0) -> np.ndarray:
    """Which of `count` groups are for training, drawn without a look at their images."""
    fewest = FEWEST_CALIBRATION_GROUPS
    room = max(min(int(TRAINING_SHARE * count), MOST_TRAINING_GROUPS, count - fewest), 0)
    # 38 calibration images give the level 0.05 as 1 / 39, and one more gives it as 2 / 40.
    short = (room - count - 1) % (fewest + 1)
    if 2 * short <= min(room - FEWEST_TRAINING_IMAGES, fewest):
        room -= short
    elif (spare := fewest + 1 - short) <= room / 2:
        room += spare
    return np.random.default_rng(seed).permutation(count)[:room]


def _folds(training: np.ndarray, groups: np.ndarray, drawn: np.ndarray) -> list[np.ndarray]:
    """Of whole groups, if there are several."""
    members = [found for group in drawn if len(found := training[groups[training] == group])]
    most_of_each = max(MOST_TRAINING_IMAGES // max(len(members), 1), 1)
    members = [group[:: -(-len(group) // most_of_each)] for group in members]
    units = list(members[0][:, None]) if len(members) == 1 else members
    return [np.concatenate(units[fold::FOLDS]) for fold in range(min(FOLDS, len(units)))]
