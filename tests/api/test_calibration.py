import numpy as np
import pytest

import onnx_si
from tests.api.test_fitting import VERSION_1
from tests.binomial import assert_uniform
from tests.graphs import autoencoder, saved

pytestmark = pytest.mark.slow

SETTINGS = {"threshold": 0.7, "seed": 0, "jobs": 1}


@pytest.mark.parametrize(
    "options",
    [
        {"ar1": 0.4},
        {"profile": VERSION_1},
        {"reference": np.eye(8)},
        {"family": "t", "distance": 0.01},
    ],
)
def test_simulated_null_images_fit(options):
    found = onnx_si.calibrate(autoencoder(), count=200, **SETTINGS, **options)
    assert (found.tested, found.fits) == (200, True)
    assert list(found.methods) == ["selective", "over_conditioned", "bonferroni", "naive"]
    assert_uniform(found.pvalues["selective"])
    selective = found.methods["selective"]
    assert selective["rate_low"] < selective["rate"] < selective["rate_high"]
    assert selective["rejected"] == sum(p <= 0.05 for p in found.pvalues["selective"])


def test_a_signal_measures_power_and_randomizing_raises_it(vae):
    plain, randomized = (
        onnx_si.calibrate(vae, count=150, signal=2.0, seed=0, jobs=1, randomize=gamma)
        for gamma in (None, 0.25)
    )
    assert plain.fits is None
    assert plain.methods["selective"]["rate_low"] > 0.05
    assert plain.methods["selective"]["rate_high"] < randomized.methods["selective"]["rate_low"]


def test_a_threshold_that_nothing_reaches_ends_the_simulation(cli):
    line = cli.error("calibrate", saved(autoencoder(), "m.onnx"), "--threshold=99", "--jobs=1")
    assert "had a region to test: lower --threshold" in line


def test_a_dynamic_model_needs_a_shape(cli):
    words = [
        "calibrate",
        saved(autoencoder(declared=("n", 1, "h", "w")), "m.onnx"),
        "--count=5",
        "--threshold=0.5",
    ]
    assert "give a --shape" in cli.error(*words, status=2)
    assert cli.rows(*words, "--shape=6x9")[0]["tested"] == 5


def test_both_pvalues_are_checked_and_training_images_are_named():
    rng = np.random.default_rng(0)
    normal, quiet = rng.standard_normal((300, 8, 8)), 0.7 * rng.standard_normal((200, 8, 8))
    right, wrong = (
        onnx_si.calibrate(
            autoencoder(), normal, profile=onnx_si.fit(autoencoder(), x, quantile=0.3), jobs=1
        )
        for x in (quiet / 0.7, quiet)
    )
    assert (right.fits, right.conformal_fits, right.methods["conformal"]["tested"]) == (
        True,
        True,
        300,
    )
    assert wrong.conformal_fits is False
    assert "images that the VAE was not trained on" in wrong.verdict


def test_groups_widen_the_uncertainty(cli):
    rng = np.random.default_rng(0)
    np.save("x.npy", rng.standard_normal((30, 8, 8)).repeat(8, axis=0))
    np.save("g.npy", np.arange(30).repeat(8))
    words = ["calibrate", saved(autoencoder(), "m.onnx"), "x.npy", "--threshold=0.4", "--jobs=1"]
    (alone,), (grouped,) = cli.rows(*words), cli.rows(*words, "--groups=g.npy")
    assert (grouped["groups"], grouped["fits"]) == (30, None)
    assert grouped["methods"]["selective"]["effective"] == pytest.approx(30, abs=1)
    assert (
        grouped["methods"]["selective"]["rate_high"]
        > 1.3 * alone["methods"]["selective"]["rate_high"]
    )


def test_one_region_is_no_evidence(vae, anomalous):
    found = onnx_si.calibrate(
        vae,
        [np.zeros((16, 16)) + 1.3 * np.random.default_rng(4).standard_normal((16, 16))],
        threshold=0.9,
    )
    assert (found.tested, found.fits) == (1, None)
    assert found.verdict.startswith("The selective p-value is unchecked")


def test_a_few_tiny_pvalues_are_a_misfit_though_the_rate_is_right():
    images = np.random.default_rng(0).standard_normal((400, 8, 8))
    images[:7, 3, 3] += 14
    found = onnx_si.calibrate(autoencoder(), images, select="peak:1", threshold=1, jobs=1)
    assert found.methods["selective"]["excess_pvalue"] > 0.005
    assert found.fits is False
    assert "far too many of its p-values are tiny" in found.verdict


def test_the_images_warnings_are_passed_on_once(cli):
    np.save("x.npy", np.random.default_rng(0).standard_normal((20, 8, 8)))
    words = ["calibrate", saved(autoencoder(), "m.onnx"), "x.npy", "--threshold=0.5"]
    (line,) = cli(*words, "--sigma=9").stderr.splitlines()
    assert "far from the assumed sigma" in line and "20 images in all" in line
    assert cli(*words).stderr == ""
