"""Each warning shows for its cause, and stays silent without it."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import signal

import onnx_si
from onnx_si import SelectiveTest
from onnx_si.evaluation.calibrate import square
from onnx_si.models.washers import washers
from tests.binomial import assert_at_most
from tests.graphs import Graph, autoencoder, saved

WASHER_VAE = onnx_si.example("vae_washers.onnx")
GOOD, NEW = washers(60, 1)[0], washers(5, 2)[0]


def autoregressive(rng, count, rho, side=16):
    values = rng.standard_normal((count, side + 30, side + 30))
    for axis in 1, 2:
        values = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], values, axis)
    return values[:, 30:, 30:]


def warnings_of(test, images):
    return [warning for result in test.run_many(images) for warning in result.warnings]


def test_white_noise_raises_none_with_or_without_a_spot(vae):
    rng = np.random.default_rng(0)
    images = [
        rng.standard_normal((16, 16)) + i % 5 * square((1, 16, 16), rng)[0] for i in range(400)
    ]
    assert warnings_of(SelectiveTest(vae, threshold=99, jobs=1), images) == []


@pytest.mark.parametrize("sigma", [1.0, 0.45])
def test_correlation_is_named_and_a_smaller_sigma_does_not_silence_it(vae, sigma):
    images = autoregressive(np.random.default_rng(0), 50, 0.8)
    found = warnings_of(SelectiveTest(vae, sigma=sigma, threshold=99, jobs=1), images)
    assert sum("looks correlated" in warning and "--ar1 0." in warning for warning in found) >= 45
    assert not any("set --sigma" in warning for warning in found)
    assert warnings_of(SelectiveTest(vae, ar1=0.8, threshold=99, jobs=1), images) == []


def test_a_tint_names_the_channelwise_contrast():
    model, images = (
        autoencoder((1, 3, 12, 12)),
        np.random.default_rng(0).standard_normal((50, 3, 12, 12)),
    )
    tinted = images + np.reshape([0.7, 0, -0.7], (3, 1, 1))
    pooled, own = (
        SelectiveTest(model, threshold=99, contrast=c, jobs=1)
        for c in ("background", "channelwise")
    )
    assert ["use --contrast channelwise" in w for w in warnings_of(pooled, tinted)] == [True] * 50
    assert warnings_of(pooled, images) == warnings_of(own, tinted) == []


def pictures(folder, images):
    Path(folder).mkdir()
    for i, image in enumerate(images):
        Image.fromarray(image).save(f"{folder}/{i}.png")
    return folder


@pytest.mark.parametrize(
    "words",
    [
        ["test"],
        ["test", "--search=none"],
        ["fit", "-o", "p"],
        ["calibrate", "--threshold=0.01"],
        ["evaluate", "--anomalous=other", "--normal"],
    ],
)
def test_every_command_suggests_the_scale_that_fits(words, cli):
    """This model takes grey levels, and pictures are scaled to [0, 1]."""
    graph = Graph(("n", 1, 48, 48))
    graph.op("Add", graph.op("Mul", "x", 0.01), GOOD.mean(axis=0))
    pictures("other", GOOD[:3])
    command = [words[0], saved(graph.model(), "m.onnx"), *words[1:], pictures("in", NEW)]
    command += ["--search=none"] * (words[0] == "evaluate") + ["--threshold=105"] * (
        words[0] == "calibrate"
    )
    assert "--scale 1 fits" in cli(*command).stderr
    assert (
        "nowhere near"
        not in cli(*command[:-1] if words[0] == "calibrate" else command, "--scale=1").stderr
    )


def test_grey_levels_for_a_model_with_a_sigmoid_get_their_scale():
    graph = Graph(("n", 1, 48, 48))
    blurred = graph.op("AveragePool", "x", kernel_shape=[5, 5], pads=[2] * 4)
    graph.op("Sigmoid", graph.op("Sub", graph.op("Mul", blurred, 4.0), 2.0))
    warning, *_ = SelectiveTest(graph.model(), search="none").run(NEW[0]).warnings
    assert warning.endswith("--scale 0.00392156863 fits")


@pytest.mark.parametrize("stored", ["pictures", "arrays"])
def test_a_profile_puts_pictures_and_arrays_on_its_own_scale(stored, cli):
    given = {"pictures": (pictures("good", GOOD), {}), "arrays": (GOOD, {"scale": 1 / 255})}[stored]
    test = SelectiveTest(WASHER_VAE, profile=onnx_si.fit(WASHER_VAE, given[0], **given[1]), jobs=1)
    expected = [r.anomaly_statistic for r in test.run_many(pictures("new", NEW))]
    same = [NEW, NEW / 255] if stored == "pictures" else [NEW, NEW * 1.0]
    for images in same:
        results = list(test.run_many(images))
        assert [r.anomaly_statistic for r in results] == expected
        assert [r.warnings for r in results] == [[]] * 5
    other = NEW * 1.0 if stored == "pictures" else NEW / 255
    assert any("far from the profile's images" in w for w in test.detect(other[0]).warnings)


def test_a_profile_supplies_its_offset_and_channel():
    colour = np.stack([0 * GOOD, GOOD, 0 * GOOD], axis=-1) + 10.0
    profile = onnx_si.fit(WASHER_VAE, colour[1:], channel=1, scale=1 / 255, offset=-10 / 255)
    result = SelectiveTest(WASHER_VAE, profile=profile).run(colour[0])
    assert (result.settings["channel"], result.warnings, result.anomalous) == (1, [], False)


def test_a_reference_is_put_on_the_images_scale_or_warned_of(cli):
    image, other = f"{pictures('new', NEW)}/0.png", "new/1.png"
    from_file, from_array, too_large = (
        SelectiveTest(WASHER_VAE, threshold=0.02, sigma=0.02, reference=r).run(image)
        for r in (other, NEW[1], NEW[1] * 1.0)
    )
    assert from_array.pvalue == from_file.pvalue
    assert "reference_scale" not in from_array.warning_codes
    assert "the reference is on another scale" in too_large.warnings[0]


def test_normalizing_with_a_profiles_threshold_is_warned_of():
    profile = onnx_si.fit(WASHER_VAE, GOOD / 255)
    assert "--normalize" in SelectiveTest(WASHER_VAE, profile=profile, normalize=True).warnings[0]
    assert SelectiveTest(WASHER_VAE, profile=profile, normalize=True, threshold=0.8).warnings == []


def test_an_interval_that_disagrees_with_the_verdict_is_pointed_out(vae):
    images = np.random.default_rng(0).standard_normal((150, 16, 16))
    results = [r for r in SelectiveTest(vae, threshold=0.8, jobs=1).run_many(images) if r.pvalue]
    differ = [r.significant == (r.ci_low <= 0 <= r.ci_high) for r in results]
    assert any(differ) and differ == [
        "disagree about the null value" in r.summary() for r in results
    ]
    tailed = SelectiveTest(vae, threshold=0.8, alternative="equal-tailed", jobs=1)
    assert not any(result.interval_agrees is False for result in tailed.run_many(images))


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.slow
def test_a_fit_to_few_correlated_images_keeps_the_level(channels):
    """With three channels, they are copies: grey saved as RGB."""
    rng, model, pvalues = np.random.default_rng(0), autoencoder(("n", channels, 10, 10)), []
    for _ in range(8):
        images = autoregressive(rng, 130, 0.5, 10)[:, None].repeat(channels, axis=1)
        profile = onnx_si.fit(model, images[:50], quantile=0)
        results = SelectiveTest(model, profile=profile, select="peak:3", jobs=1).run_many(
            images[50:]
        )
        pvalues += [result.pvalue for result in results if result.pvalue is not None]
    assert len(pvalues) > 500
    assert_at_most(sum(pvalue <= 0.05 for pvalue in pvalues), len(pvalues), 0.05)


def test_a_slight_correlation_is_named_once_it_is_sure():
    rng, test = (
        np.random.default_rng(0),
        SelectiveTest(
            autoencoder((1, 1, 96, 96), after=lambda g, x: g.op("Mul", x, 0.1)),
            threshold=99,
            jobs=1,
        ),
    )
    white = [
        rng.standard_normal((96, 96)) + i % 5 * square((1, 96, 96), rng)[0] for i in range(100)
    ]
    assert_at_most(len(warnings_of(test, white)), 100, 0.002)
    found = warnings_of(test, autoregressive(rng, 30, 0.1, 96))
    assert [warning.code for warning in found] == ["correlated_noise"] * 30
