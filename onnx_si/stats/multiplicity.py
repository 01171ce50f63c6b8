"""Adjust a batch's p-values for the number of images tested."""

from collections.abc import Sequence

import numpy as np


def benjamini_hochberg(pvalues: Sequence[float | None]) -> list[float | None]:
    """The least false discovery rate at which each image is flagged. None is not a test.

    scipy.stats has this too, but importing it takes longer than testing a hundred small images.
    """
    tested = np.array([pvalue for pvalue in pvalues if pvalue is not None])
    falling = np.argsort(-tested)
    ranks = np.arange(len(tested), 0, -1)
    tested[falling] = np.minimum.accumulate(tested[falling] * (len(tested) / ranks))
    adjusted = iter(tested.tolist())
    return [None if pvalue is None else next(adjusted) for pvalue in pvalues]
