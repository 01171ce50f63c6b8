"""Under its null hypothesis, every variant of the test has uniform p-values.

The images come from NumPy's own multivariate normal, not from the package's noise models.
"""

import itertools

import numpy as np
import pytest
from scipy import stats

import onnx_si
from onnx_si.stats.noise import LowRank
from tests.binomial import assert_rate, assert_uniform
from tests.graphs import autoencoder

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
COUNT, SIDE = 300, 6
WHITE = np.eye(SIDE**2)
VARIANCES = RNG.uniform(0.2, 3, (SIDE, SIDE)) * (RNG.random((SIDE, SIDE)) > 0.1)
AR1 = 0.5 ** np.abs(np.subtract.outer(range(SIDE), range(SIDE)))
FACTORS = (0.5 * RNG.standard_normal((3, 1, SIDE, SIDE))).astype(np.float32)
LOW_RANK = FACTORS.reshape(3, -1).T.astype(float) @ FACTORS.reshape(3, -1) + WHITE / 2
MEAN = RNG.standard_normal((1, SIDE, SIDE))
HEADER = {"threshold": 0.7, "score": "residual", "filter": "mean:3", "direction": "both"}
PROFILE = onnx_si.Profile(MEAN, LowRank(FACTORS, np.full(MEAN.shape, 0.5)), HEADER)

# Each variant's options, and its images' covariance and mean if they are not white and zero.
VARIANTS = {
    "sigma": ({"sigma": 2.0, "threshold": 1.4}, 4 * WHITE),
    "per-pixel": ({"covariance": VARIANCES}, np.diag(VARIANCES.ravel())),
    "ar1": ({"ar1": 0.5}, np.kron(AR1, AR1)),
    "full matrix": ({"covariance": LOW_RANK}, LOW_RANK),
    "profile": ({"profile": PROFILE}, LOW_RANK, MEAN.ravel()),
    "neighbors": ({"contrast": "neighbors:1"},),
    "smoothed": ({"contrast": "smoothed:3:0.8"},),
    "max": ({"contrast": "max", "threshold": 0.5},),
    "function and null value": (
        {"contrast": lambda region: region / region.sum(), "null_value": 0.3},
        WHITE,
        np.full(SIDE**2, 0.3),
    ),
    "mask": ({"mask": VARIANCES > 1},),
    "gaussian filter": ({"filter": "gaussian:5:1.0"},),
    "no filter": ({"filter": "none", "threshold": 2.0},),
    "brighter": ({"direction": "brighter", "threshold": 0.5},),
    "darker": ({"direction": "darker", "threshold": 0.5},),
    "output": ({"score": "output", "threshold": 0.6},),
    "normalized": ({"normalize": True, "threshold": 0.8},),
    "equal-tailed": ({"alternative": "equal-tailed"},),
    "greater": ({"alternative": "greater"},),
    "less": ({"alternative": "less"},),
    "randomized": ({"randomize": 0.25, "seed": 1},),
    "randomized max with ar1": (
        {"randomize": 1.0, "seed": 1, "contrast": "max", "ar1": 0.5},
        np.kron(AR1, AR1),
    ),
    "sampled": ({"method": "sampled"},),
    "no probes": ({"probes": 0},),
    "few probes": ({"probes": 2},),
    "smoothed in a mask": (
        {"contrast": "smoothed:3:0.8", "mask": VARIANCES > 1},
        WHITE,
        np.where(VARIANCES > 1, 0.7, -0.7).ravel(),
    ),
    "peak": ({"select": "peak:1,3", "threshold": 1.5},),
    "peak, sampled": ({"select": "peak:3,5", "method": "sampled"},),
    "peak, ar1 and a mask": (
        {"select": "peak:3", "ar1": 0.5, "mask": VARIANCES > 1},
        np.kron(AR1, AR1),
    ),
    "peak, profile": ({"select": "peak:1,3", "profile": PROFILE}, LOW_RANK, MEAN.ravel()),
    "peak, darker": ({"select": "peak:3,5", "direction": "darker", "alternative": "less"},),
    "peak, neighbors": ({"select": "peak:3", "contrast": "neighbors:1", "threshold": 0.0},),
    "peak, max": ({"select": "peak:3", "contrast": "max"},),
    "peak, randomized": ({"select": "peak:3", "randomize": 0.25, "seed": 1},),
    "peak, output": ({"select": "peak:1,3", "score": "output", "threshold": 0.3},),
}


def prepared(channels=1, middle=None, **options):
    model = autoencoder(("n", channels, SIDE, SIDE), middle=middle)
    return onnx_si.SelectiveTest(model, **({"threshold": 0.7, "jobs": 1} | options))


def draws(covariance=WHITE, mean=None):
    mean = np.zeros(len(covariance)) if mean is None else mean
    values = np.random.default_rng(1).multivariate_normal(mean, covariance, 20 * COUNT)
    return values.reshape(len(values), -1, SIDE, SIDE)


def with_regions(results, count=COUNT):
    found = list(itertools.islice((r for r in results if r.status == "tested"), count))
    assert len(found) == count
    return found


@pytest.mark.parametrize("name", VARIANTS)
def test_null_pvalues_are_uniform(name):
    options, *law = VARIANTS[name]
    assert_uniform([r.pvalue for r in with_regions(map(prepared(**options).run, draws(*law)))])


def test_selective_pvalues_pass_where_naive_ones_fail(vae):
    images = np.random.default_rng(0).standard_normal((3000, 16, 16))
    results = with_regions(map(onnx_si.SelectiveTest(vae, threshold=0.9).run, images))
    for valid in "pvalue", "pvalue_oc":
        assert_uniform([getattr(result, valid) for result in results])
        assert (
            stats.kstest([getattr(result, valid) for result in results], "uniform").pvalue > 0.001
        )
    assert stats.kstest([result.pvalue_naive for result in results], "uniform").pvalue < 1e-6


def test_channel_sum():
    test = prepared(channels=3, score="channel-sum", threshold=1.6)
    assert_uniform([r.pvalue for r in with_regions(map(test.run, draws(np.eye(3 * SIDE**2))))])


@pytest.mark.parametrize("select", ["region", "peak:1,3"])
def test_channelwise_on_tinted_images(select):
    tint = np.repeat([0.8, 0.0, -0.6], SIDE**2)
    test = prepared(channels=3, contrast="channelwise", select=select, threshold=1.2)
    results = with_regions(map(test.run, draws(np.eye(3 * SIDE**2), tint)))
    assert_uniform([result.pvalue for result in results])


def test_a_smooth_model():
    test = prepared(middle=lambda graph, x: graph.op("Tanh", x), filter="none", threshold=1.5)
    assert_uniform([r.pvalue for r in with_regions(map(test.run, draws()))])


@pytest.mark.parametrize("options", [{}, {"randomize": 0.5, "seed": 0}])
def test_a_reference_with_noise_of_its_own(options):
    images = draws(mean=MEAN.ravel())
    test = prepared(reference=images[1::2], **options)
    assert_uniform([r.pvalue for r in with_regions(test.run_many(images[::2]))])


def test_each_component():
    test = prepared(per_component=True, filter="none", threshold=2.0)
    results = with_regions(map(test.run, draws()))
    several = [result for result in results if len(result.components) > 1]
    assert len(several) > COUNT / 2
    for position in 0, -1:  # One an image, so that they are independent.
        assert_uniform([result.components[position].pvalue for result in several])


@pytest.mark.parametrize("options", [{}, {"randomize": 0.25, "seed": 0}, {"select": "peak:1,3"}])
@pytest.mark.parametrize("level", [2.5, -2.5])
def test_intervals_cover_the_true_contrast(level, options):
    signal = np.zeros((1, SIDE, SIDE))
    signal[:, 1:3, 2:4] = level
    covered = 0
    for result in with_regions(map(prepared(**options).run, draws(mean=signal.ravel()))):
        low, high = result.confidence_interval(0.8)
        covered += low <= signal[result.region].mean() - signal[~result.region].mean() <= high
    assert_rate(covered, COUNT, 0.8)


def test_the_check_of_uniformity_can_fail():
    with pytest.raises(AssertionError, match="are due"):
        assert_uniform([r.pvalue for r in with_regions(map(prepared(sigma=0.5).run, draws()))])
