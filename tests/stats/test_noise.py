import numpy as np
import pytest
from scipy import stats

from onnx_si import InputError, OptionError
from onnx_si.evaluation import calibrate
from onnx_si.stats import noise
from onnx_si.stats.estimation import shrunk_covariance
from onnx_si.stats.rates import benjamini_hochberg

GRID = (2, 3, 5)
RNG = np.random.default_rng(0)
VARIANCES = RNG.uniform(0.5, 2, GRID) * (RNG.random(GRID) > 0.1)
FACTORS = RNG.standard_normal((4, *GRID)).astype(np.float32)
ROWS = FACTORS.reshape(4, -1).astype(np.float64)
ORDER = RNG.permutation(30)
SD = np.sqrt(VARIANCES.ravel())


def ar1(length, rho=-0.6):
    return rho ** np.abs(np.subtract.outer(range(length), range(length)))


MODELS = {
    "per-pixel": (noise.Independent(VARIANCES), np.diag(VARIANCES.ravel())),
    "ar1": (
        noise.Autoregressive(VARIANCES, -0.6),
        np.outer(SD, SD) * np.kron(np.eye(2), np.kron(ar1(3), ar1(5))),
    ),
    "full": (
        noise.FullMatrix(ROWS.T @ ROWS, ORDER.reshape(GRID)),
        (ROWS.T @ ROWS)[np.ix_(ORDER, ORDER)],
    ),
    "low rank": (noise.LowRank(FACTORS, VARIANCES), ROWS.T @ ROWS + np.diag(VARIANCES.ravel())),
}


def matrix_of(model, grid=GRID):
    return np.array([model.times(unit.reshape(grid)).ravel() for unit in np.eye(np.prod(grid))])


@pytest.mark.parametrize("name", MODELS)
def test_it_multiplies_by_its_covariance(name):
    model, matrix = MODELS[name]
    np.testing.assert_allclose(matrix_of(model), matrix, atol=1e-12)


@pytest.mark.parametrize("name", MODELS)
def test_its_draws_have_that_covariance(name):
    """A draw is linear in its innovations, so unit innovations give its square root exactly."""
    model, matrix = MODELS[name]

    def draw(unit):
        values = iter(unit)
        return model.draw(lambda shape: np.fromiter(values, float, np.prod(shape)).reshape(shape))

    root = np.array([draw(unit).ravel() for unit in np.eye(40)])
    np.testing.assert_allclose(root.T @ root, matrix, atol=1e-9)


@pytest.mark.parametrize(
    ("matrix", "cause"), [([[1, 0.5], [0, 1]], "symmetric"), ([[1, 2], [2, 1]], "semi-definite")]
)
def test_a_matrix_that_is_no_covariance_is_refused(matrix, cause):
    with pytest.raises(InputError, match=cause):
        noise.FullMatrix(np.array(matrix, float), np.arange(2))


@pytest.mark.parametrize("count", [8, 50])
def test_a_given_shrinkage_gives_the_shrunk_sample_covariance(count):
    images = np.random.default_rng(1).standard_normal((count, *GRID)).cumsum(axis=-1)
    centred = images - images.mean(axis=0)
    estimate = shrunk_covariance(centred.astype(np.float32), 0.3)
    model, weight = estimate.noise, estimate.shrinkage
    rows = centred.reshape(count, -1)
    off = ~np.eye(30, dtype=bool)
    assert weight == 0.3
    sample = np.cov(rows.T)
    shrunk = (1 + 1 / count) * np.where(off, (1 - weight) * sample, sample)
    np.testing.assert_allclose(matrix_of(model), shrunk, atol=1e-5)


def test_a_stationary_target_is_a_covariance_and_draws_from_it():
    rng = np.random.default_rng(1)
    images = rng.standard_normal((40, *GRID)) + rng.standard_normal((40, 1, *GRID[1:]))
    images = images + np.roll(images, 1, axis=-1)
    model = shrunk_covariance((images - images.mean(axis=0)).astype(np.float32), None).noise
    assert model.correlation is not None
    matrix = matrix_of(model)
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-12)
    np.testing.assert_allclose(np.diag(matrix), model.variances.ravel())
    assert np.linalg.eigvalsh(matrix).min() > 0
    draws = np.array([model.draw(rng.standard_normal).ravel() for _ in range(4000)])
    np.testing.assert_allclose(np.cov(draws.T), matrix, atol=0.1 * matrix.max())


@pytest.mark.parametrize("family", calibrate.FAMILIES)
def test_a_family_is_standard_and_at_its_distance(family):
    draws = calibrate.standardised_family(family, 0.04)(np.random.default_rng(0))((400_000,))
    normal = stats.norm.ppf((np.arange(len(draws)) + 0.5) / len(draws))
    assert (draws.mean(), draws.std()) == pytest.approx((0, 1), abs=0.007)
    assert np.abs(np.sort(draws) - normal).mean() == pytest.approx(0.04, abs=0.004)


def test_a_distance_out_of_a_familys_reach_is_refused():
    with pytest.raises(OptionError, match="between"):
        calibrate.standardised_family("gennormflat", 3.0)


def test_adjusted_pvalues_are_scipys_and_skip_untested_images():
    pvalues = (np.random.default_rng(0).random(30) ** 3).tolist()
    first, *rest = benjamini_hochberg([None, *pvalues])
    assert first is None
    np.testing.assert_allclose(rest, stats.false_discovery_control(pvalues))
