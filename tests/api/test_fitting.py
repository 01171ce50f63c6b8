import json
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import onnx_si
from onnx_si import InputError, Profile, SelectiveTest
from onnx_si.fitting.columns import with_columns_decided
from tests.binomial import assert_rate, assert_uniform
from tests.graphs import autoencoder, saved

VERSION_1 = Path(__file__).parent.parent / "data/version_1.profile"
PATTERNS = np.random.default_rng(0).standard_normal((4, 8, 8)).cumsum(axis=1).cumsum(axis=2) / 8


def scans(count, seed):
    """Images with a mean and strong correlations, which white noise describes badly."""
    rng = np.random.default_rng(seed)
    return (
        PATTERNS[0]
        + np.tensordot(rng.standard_normal((count, 3)), PATTERNS[1:], 1)
        + 0.3 * rng.standard_normal((count, 8, 8))
    )


@pytest.mark.slow
def test_a_fitted_profile_mends_a_noise_model_that_calibrate_calls_unfit(cli):
    saved(autoencoder(), "m.onnx")
    np.save("fit.npy", scans(1500, 1))
    np.save("check.npy", scans(400, 2))
    (fitted,) = cli.rows("fit", "m.onnx", "fit.npy", "-o", "p", "--quantile=0.3")
    common = ["calibrate", "m.onnx", "check.npy", "--jobs=1"]
    text = cli(*common, "--sigma=0.1", f"--threshold={fitted['threshold']}").stdout
    assert text.startswith("The selective p-value fails")
    assert "onnx-si fit" in text
    (found,) = cli.rows(*common, "--profile=p", "--plot=qq.png")
    assert found["fits"]
    assert_rate(found["tested"], 400, 0.7)
    assert_uniform(found["pvalues"]["selective"])
    assert Path("qq.png").read_bytes().startswith(b"\x89PNG")


def test_white_noise_is_shrunk_to_its_diagonal():
    profile = onnx_si.fit(
        autoencoder(), 1e6 + 2 * np.random.default_rng(0).standard_normal((200, 8, 8))
    )
    assert profile.header["shrinkage"] > 0.9
    assert profile.noise.variances.mean() == pytest.approx(4, rel=0.05)


def test_a_version_1_profile_opens_whole():
    profile = Profile.load(VERSION_1)
    assert profile.options == {
        "threshold": 1.0,
        "score": "residual",
        "filter": "mean:3",
        "direction": "both",
    }
    np.testing.assert_allclose(profile.mean[0], scans(12, 0).mean(axis=0), atol=1e-6)
    np.testing.assert_allclose(
        profile.noise.variances[0], scans(12, 0).var(axis=0, ddof=1) * 13 / 12, rtol=1e-5
    )
    image = scans(1, 5)[0] + 3 * np.eye(8)
    result = SelectiveTest(autoencoder(), profile=VERSION_1).run(image)
    eta = (result.region / result.region_size - ~result.region / (64 - result.region_size)).ravel()
    sample = np.cov(scans(12, 0).reshape(12, -1).T)
    covariance = 13 / 12 * (0.75 * sample + 0.25 * np.diag(np.diag(sample)))
    assert result.standard_error == pytest.approx(np.sqrt(eta @ covariance @ eta), rel=1e-5)
    assert result.null_value == pytest.approx(eta @ profile.mean.ravel())


def test_explicit_options_win_over_a_profile():
    image, given = (
        scans(1, 5)[0] + 3 * np.eye(8),
        {"threshold": 0.9, "sigma": 2.0, "null_value": 0.0},
    )
    over, alone = (
        SelectiveTest(autoencoder(), profile=p, **given).run(image) for p in (VERSION_1, None)
    )
    assert over.pvalue == pytest.approx(alone.pvalue, rel=1e-12)


def test_another_model_or_scale_is_warned_of():
    profile, image = onnx_si.fit(autoencoder(), scans(60, 0)), scans(1, 5)[0]
    assert SelectiveTest(autoencoder(), profile=profile).run(image).warnings == []
    with pytest.warns(onnx_si.OnnxSiWarning, match="fitted with a different model, scale;"):
        SelectiveTest(autoencoder(seed=1), profile=profile, scale=2).run(image)


def test_a_profile_of_another_size_or_a_later_version_is_refused(vae, anomalous, tmp_path):
    with pytest.raises(InputError, match="fitted on 1 x 8 x 8, and the image is 1 x 16 x 16"):
        SelectiveTest(vae, profile=VERSION_1).run(anomalous)
    arrays = dict(np.load(VERSION_1))
    header = json.loads(arrays["header"].tobytes()) | {"version": 6}
    np.savez(
        tmp_path / "p.npz",
        **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)},
    )
    with pytest.raises(InputError, match="format version is 6, not 5; upgrade"):
        Profile.load(tmp_path / "p.npz")


def test_a_failed_write_leaves_the_old_profile(tmp_path, monkeypatch):
    def full_disk(stream, *_, **__):
        stream.write(b"half")
        raise OSError(28, "No space left on device")

    profile = Profile.load(VERSION_1)
    profile.save(tmp_path / "p")
    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(onnx_si.OnnxSiError, match="No space left"):
        profile.save(tmp_path / "p")
    assert [path.name for path in tmp_path.iterdir()] == ["p"]
    assert Profile.load(tmp_path / "p").sha256 == profile.sha256


@pytest.mark.parametrize(
    ("images", "cause"),
    [
        (scans(2, 0), "at least 3"),
        (np.ones((5, 8, 8)), "all the same"),
        ([scans(3, 0), np.full((8, 8), np.nan)], "<array 1>: the image has 64 NaN"),
    ],
)
def test_unusable_normal_images_are_refused(images, cause):
    with pytest.raises(InputError, match=cause):
        onnx_si.fit(autoencoder(), images)


def test_the_noise_model_is_right_for_its_worst_window():
    """The noise has a part of low rank, which no stationary law can follow."""
    rng = np.random.default_rng(0)
    shapes = ndimage.gaussian_filter(rng.standard_normal((3, 16, 16)), (0, 2, 2))
    shapes *= 0.5 / shapes.std((1, 2), keepdims=True)
    images = 0.7 * rng.standard_normal((400, 16, 16))
    images += np.tensordot(rng.standard_normal((400, 3)), shapes, 1)
    profile = onnx_si.fit(autoencoder((1, 1, 16, 16)), images)
    understated = []
    for row, column in np.ndindex(12, 12):
        window = np.pad(np.ones((1, 5, 5)), ((0, 0), (row, 11 - row), (column, 11 - column)))
        true = 0.49 * 25 + ((shapes * window).sum((1, 2)) ** 2).sum()
        understated.append(true / np.vdot(window, profile.noise.times(window)))
    assert profile.header["noise_fits"] and max(understated) < 1.3


@pytest.mark.parametrize("spread", [0, 0.1])
def test_the_noise_check_notices_a_gain_that_varies(spread):
    rng = np.random.default_rng(0)
    images = rng.standard_normal((100, 16, 16)) * np.exp(rng.normal(0, spread, (100, 1, 1)))
    assert onnx_si.fit(autoencoder((1, 1, 16, 16)), images).header["noise_fits"] == (not spread)


def test_looking_for_columns_holds_few_large_images():
    drawn = []

    def pictures():
        for number in range(20):
            drawn.append(number)
            yield np.full((1024, 1024), number, np.float32)

    test = SelectiveTest(autoencoder((1, 1, 16, 16)), tile=True)
    _, listing = with_columns_decided(test._pipeline, test._pipeline.reader.listing(pictures()))
    assert 1 <= len(drawn) <= 5
    assert len(list(listing)) == 20


def test_fit_advises_search_none_only_if_it_was_not_given(cli, vae):
    np.save("good.npy", np.random.default_rng(0).standard_normal((100, 16, 16)) ** 3)
    plain = cli("fit", vae, "good.npy", "-o", "plain").stdout
    without_search = cli("fit", vae, "good.npy", "--search=none", "-o", "without").stdout
    assert "--search none" in plain
    assert "does not fit" in without_search
    assert "--search none" not in without_search


def test_a_profile_remembers_search_none(cli, vae):
    np.save("good.npy", np.random.default_rng(0).standard_normal((30, 16, 16)))
    cli("fit", vae, "good.npy", "--search=none", "-o", "p")
    words = ["test", vae, onnx_si.example("anomalous.npy"), "--profile=p"]
    asked = [], ["--search=guided"], ["--per-component"]
    assert [cli.rows(*words, *more)[0]["status"] for more in asked] == [
        "detected",
        "tested",
        "tested",
    ]
