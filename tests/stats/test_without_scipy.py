"""What a plain test works out itself, so as not to import scipy, against scipy and mpmath."""

import math

import mpmath
import numpy as np
import pytest
from scipy import ndimage

from onnx_si.base.morphology import labelled, within_steps
from onnx_si.stats import tails


@pytest.mark.parametrize("x", [0, 1e-9, 0.3, 2, 9.999, 10, 14.2, 37, 1e4, 1e9])
def test_tails_agree_with_mpmath(x):
    with mpmath.workdps(60):
        scaled = mpmath.exp(mpmath.mpf(x) ** 2) * mpmath.erfc(x)
        logarithm = float(mpmath.log(mpmath.ncdf(-x)))
    assert tails.erfcx(x) == pytest.approx(float(scaled), rel=2e-14, abs=0)
    assert tails.log_tail(x) == pytest.approx(logarithm, rel=1e-13)
    assert tails.inverse_log_tail(logarithm) == pytest.approx(x, rel=1e-13, abs=1e-14)
    assert (tails.erfcx(math.inf), tails.inverse_log_tail(-math.inf)) == (0, math.inf)


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_components_and_dilations_are_scipys(rank):
    rng = np.random.default_rng(rank)
    for _ in range(200):
        mask = rng.random(rng.integers(1, 9, rank)) < rng.random()
        for corners in True, False:
            expected, _ = ndimage.label(mask, np.ones((3,) * rank) if corners else None)
            labels, boxes = labelled(mask, corners)
            assert np.array_equal(labels, expected) and boxes == ndimage.find_objects(expected)
        steps, sparse = int(rng.integers(10)), mask & (rng.random(mask.shape) < 0.1)
        grown = ndimage.maximum_filter(sparse, 2 * steps + 1, mode="constant")
        assert np.array_equal(within_steps(sparse[None], steps)[0], grown)
