"""The core under a stated noise model, against brute force and on noise."""

import functools

import numpy as np
import pytest
from scipy import ndimage
from scipy.stats import norm

from onnx_si import SelectiveTest
from tests.api.test_conformal import halving, plain
from tests.binomial import assert_at_most
from tests.graphs import Graph

RNG = np.random.default_rng(0)
MASK = RNG.random((6, 7)) < 0.85
VARIANCES = RNG.uniform(0.5, 2, (6, 7))


def ar1(shape, rho):
    along = [rho ** np.abs(np.subtract.outer(np.arange(n), np.arange(n))) for n in shape[1:]]
    return functools.reduce(np.kron, along, np.eye(shape[0]))


def dense(size):
    root = np.random.default_rng(size).standard_normal((size, 2 * size))
    return root @ root.T / (2 * size)


def by_brute_force(image, region, covariance, taps, mask, signs, reference):
    """Each window's contrast as a whole vector. Returns the core and its p-value."""
    axes = range(1, image.ndim)
    z, tests = np.zeros(image.shape), len(signs) * mask.sum()
    for place in map(tuple, np.argwhere(region)):
        window, channel = np.zeros(image.shape), np.zeros(image.shape, bool)
        window[place], channel[place[0]] = 1, True
        for axis in axes:
            window = ndimage.correlate1d(window, taps, axis, mode="constant")
        window *= mask / (window * mask).sum()
        if reference is None:
            whole, rest = (x / x.sum() for x in (channel & mask, channel & mask & ~region))
            eta, values = (
                window - whole,
                [(window - x).ravel() @ image.ravel() for x in (whole, rest)],
            )
        else:
            eta, values = window * np.sqrt(2), [window.ravel() @ (image - reference).ravel()]
        error = np.sqrt(eta.ravel() @ covariance @ eta.ravel())
        z[place] = max(min(sign * value for value in values) for sign in signs) / error
    return tests * norm.sf(z) <= 0.05, min(tests * norm.sf(z.max()), 1)


ROOTS = np.sqrt(VARIANCES).ravel()
GAUSSIAN = np.exp(-(np.arange(-2, 3) ** 2) / 2)
# The image's shape, the options, and the covariance that they state.
NOISES = {
    "sigma": ((1, 6, 7), {"sigma": 0.8}, 0.64 * np.eye(42)),
    "ar1": ((1, 6, 7), {"ar1": 0.4}, ar1((1, 6, 7), 0.4)),
    "negative ar1, masked": ((1, 6, 7), {"ar1": -0.3, "mask": MASK}, ar1((1, 6, 7), -0.3)),
    "variances": ((1, 6, 7), {"covariance": VARIANCES, "mask": MASK}, np.diag(ROOTS**2)),
    "both": (
        (1, 6, 7),
        {"covariance": VARIANCES, "ar1": 0.3},
        ROOTS * ar1((1, 6, 7), 0.3) * ROOTS[:, None],
    ),
    "matrix": ((1, 6, 7), {"covariance": dense(42), "filter": "gaussian:5:1"}, dense(42)),
    "matrix of colours": ((3, 6, 7), {"covariance": dense(126)}, dense(126)),
    "colours": ((3, 6, 7), {"ar1": 0.2, "score": "channel-sum"}, ar1((3, 6, 7), 0.2)),
    "signal": ((1, 30), {"ar1": 0.5, "direction": "brighter"}, ar1((1, 30), 0.5)),
    "volume": ((1, 5, 6, 7), {"ar1": 0.2, "select": "peak"}, ar1((1, 5, 6, 7), 0.2)),
    "reference": ((1, 6, 7), {"ar1": 0.3, "reference": VARIANCES}, ar1((1, 6, 7), 0.3)),
    "randomized": ((1, 6, 7), {"randomize": 0.5, "seed": 0}, np.eye(42)),
    "map": ((1, 6, 7), {"score": "output", "filter": "mean:3"}, np.eye(42)),
}


@pytest.mark.parametrize("name", NOISES)
def test_it_agrees_with_brute_force(name):
    shape, options, covariance = NOISES[name]
    test = SelectiveTest(halving((1, *shape)), threshold=0.7, **options)
    mask = np.broadcast_to(options.get("mask", True), shape)
    taps = GAUSSIAN if name == "matrix" else np.ones(3)
    signs = (1,) if name == "signal" else (1, -1)
    sizes = []
    for seed, signal in enumerate([2, 3, 5, 8]):
        image = plain(1, seed, shape)[0]
        image[(0, *[slice(1, 4)] * (len(shape) - 1))] += signal
        result = test.detect(image)
        if not result.region.any():
            continue
        reference = options.get("reference")
        core, pvalue = by_brute_force(
            image, result.region, covariance, taps, mask, signs, reference
        )
        assert (result.core == core).all() and result.core_size == core.sum()
        assert result.pvalue_core == pytest.approx(pvalue, rel=1e-8)
        sizes.append(result.core_size)
    assert len(set(sizes)) > 1


@pytest.mark.parametrize("rho", [0, 0.4])
def test_the_level_holds_beside_an_anomaly_and_the_anomaly_is_found(rho, vae):
    """So strong an anomaly shifts the image's mean by several standard errors of a window."""
    truth = np.pad(np.ones((6, 6), bool), ((1, 9), (1, 9)))
    far = ~ndimage.maximum_filter(truth, 3)
    root = np.linalg.cholesky(ar1((1, 16), rho))
    test = SelectiveTest(vae, ar1=rho, threshold=0.4)
    cores = np.array(
        [test.detect(x + 8 * truth).core for x in root @ plain(300, 0, (16, 16)) @ root.T]
    )
    assert_at_most(cores[:, far].any(axis=1).sum(), 300, 0.05)
    assert cores[:, truth].mean() > 0.5


def test_a_tables_columns_are_compared_with_their_row():
    graph = Graph((1, 8))
    graph.op("MatMul", "x", np.full((8, 8), 1 / 8))
    result = SelectiveTest(graph.model(), layout="channels-last").detect(6.0 * np.eye(8)[5])
    assert result.core.tolist() == (np.arange(8) == 5).tolist()
    assert result.pvalue_core == pytest.approx(16 * norm.sf(6 * np.sqrt(7 / 8)))


def test_a_wrong_noise_level_is_named_without_a_search_and_a_null_value_leaves_no_core(
    vae, anomalous
):
    assert "noise_level" in SelectiveTest(vae, search="none").detect(3 * anomalous).warning_codes
    result = SelectiveTest(vae, null_value=1).detect(anomalous)
    assert (result.core, result.core_size, result.pvalue_core, result.core_basis) == (None,) * 4
    assert "none, since --null-value" in result.summary()


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(512, 512), (128, 128, 128)], ids=str)
def test_it_runs_on_large_images(shape):
    image, spot = plain(1, 0, shape)[0], (slice(9, 14),) * len(shape)
    image[spot] += 9
    core = SelectiveTest(halving((1, 1, *shape)), ar1=0.01, search="none").detect(image).core
    assert core[spot].mean() > 0.9 and core.sum() <= 7 ** len(shape)
