"""Signs that normal images show too little variety, or too much. They only lead to warnings."""

import itertools
from collections.abc import Mapping

import numpy as np

# The patches hold one phase if their mean has this share of the variance along them, beyond chance.
LOCKED_SHARE = 0.1

# Two sets are different products if they lie so many of their own spreads apart: in a summary of
# each image, or as whole images.
SUMMARIES_APART = 3.0
IMAGES_APART = 1.5


def holds_one_phase(patches: np.ndarray) -> bool:
    """`patches` is (count, channels, length). Random phases would leave their mean flat."""
    centred = patches - patches.mean(axis=2, keepdims=True)
    whole = np.square(centred).mean(axis=(0, 2))
    shared = np.square(centred.mean(axis=0)).mean(axis=1)
    return bool((shared > (LOCKED_SHARE + 6 / len(patches)) * whole).any())


def differing(sets: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> tuple[str, str] | None:
    """Two of the sets that are unlike each other. Each has flat images, and their residuals."""
    summaries = {}
    for name, (images, residuals) in sets.items():
        spreads = np.log(np.clip([images.std(axis=1), residuals.std(axis=1)], 1e-30, None))
        summaries[name] = np.vstack([images.mean(axis=1), spreads])
    for first, second in itertools.combinations(sets, 2):
        if _far_apart(summaries[first], summaries[second]) or _look_unlike(
            sets[first][0], sets[second][0]
        ):
            return first, second
    return None


def _far_apart(first: np.ndarray, second: np.ndarray) -> bool:
    within = np.sqrt((first.var(axis=1) + second.var(axis=1)) / 2)
    return bool((np.abs(first.mean(axis=1) - second.mean(axis=1)) > SUMMARIES_APART * within).any())


def _look_unlike(first: np.ndarray, second: np.ndarray) -> bool:
    within = (first.var(axis=0).mean() + second.var(axis=0).mean()) / 2
    between = np.square(first.mean(axis=0) - second.mean(axis=0)).mean()
    return bool(between > IMAGES_APART**2 * within)
