from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import stats

import onnx_si
from onnx_si.stats.rates import rate
from tests.api.test_conformal import plain
from tests.graphs import autoencoder, saved

MODEL = autoencoder((1, 1, 12, 16))
TRUTH = np.zeros((40, 12, 16), bool)
TRUTH[:, 2:5, 10:13] = True


@pytest.fixture(scope="module")
def profile():
    return onnx_si.fit(MODEL, plain(150, 0))


def test_the_rates_are_those_of_testing_each_image(profile):
    normal, anomalous = plain(60, 1), plain(40, 2) + 2 * TRUTH
    test = onnx_si.SelectiveTest(MODEL, profile=profile, jobs=1)
    found = onnx_si.evaluate(test, normal, anomalous, truth=TRUTH)
    null, other = list(test.run_many(normal)), list(test.run_many(anomalous))
    conformal, selective = found.methods["conformal"], found.methods["selective"]
    assert conformal["false_alarms"]["count"] == sum(r.anomalous for r in null)
    assert conformal["detections"]["count"] == sum(r.anomalous for r in other) > 25
    assert selective["detections"]["count"] == sum(bool(r.significant) for r in other)
    near = [
        r.anomalous and 1 <= r.anomaly_peak[0] <= 5 and 9 <= r.anomaly_peak[1] <= 13 for r in other
    ]
    assert conformal["located"]["count"] == sum(near)
    interval = stats.binomtest(conformal["detections"]["count"], 40).proportion_ci()
    assert (conformal["detections"]["low"], conformal["detections"]["high"]) == pytest.approx(
        interval
    )
    wins = stats.mannwhitneyu([r.max_score for r in other], [r.max_score for r in null]).statistic
    assert found.auroc == pytest.approx(wins / (40 * 60))
    elsewhere = onnx_si.evaluate(test, normal[:5], anomalous, truth=TRUTH[:, ::-1, ::-1])
    assert elsewhere.methods["conformal"]["located"]["count"] <= 2


@pytest.mark.parametrize(("folder", "warned"), [("test/good", False), ("test/bad", True)])
def test_normal_files_are_left_out_of_the_anomalous_ones(profile, folder, warned, tmp_path):
    for name, image in zip(["test/bad/0.npy", f"{folder}/1.npy"], plain(2, 1)):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        np.save(tmp_path / name, image)
    found = onnx_si.evaluate(MODEL, tmp_path / folder / "1.npy", tmp_path / "test", profile=profile)
    assert found.methods["conformal"]["detections"]["of"] == 1
    assert ("normal_left_out" in [notice.code for notice in found.warnings]) == warned


@pytest.mark.parametrize(
    ("signal", "fitted", "limit"), [(5, True, None), (0.3, True, "model"), (3, False, "test")]
)
def test_it_says_what_the_limit_is(profile, signal, fitted, limit):
    options = {"profile": profile} if fitted else {"threshold": 0.5}
    found = onnx_si.evaluate(MODEL, plain(80, 1), plain(40, 2) + signal * TRUTH, jobs=1, **options)
    assert found.limit == limit
    assert limit is None or f"The {limit} is the limit" in found.verdict


@pytest.mark.parametrize("louder", [1.0, 1.3])
def test_it_agrees_with_calibrate_on_too_many_false_alarms(profile, louder):
    test = onnx_si.SelectiveTest(MODEL, profile=profile, search="none", jobs=1)
    normal = louder * plain(300, 1)
    found = onnx_si.evaluate(test, normal, plain(5, 2))
    holds = onnx_si.calibrate(test, normal).conformal_fits
    assert holds == ("too many" not in found.verdict) == (louder == 1)
    assert (found.limit == "profile") == (louder > 1)


def test_the_command_takes_a_shells_many_words_and_masks_by_name(cli, profile):
    profile.save("p")
    for folder, images in ("good", plain(5, 1)), ("bad", plain(4, 2) + 5 * TRUTH[0]):
        Path(folder).mkdir()
        for i, image in enumerate(images):
            np.save(f"{folder}/{i}.npy", image)
    Path("truth").mkdir()
    for i in range(4):
        Image.fromarray(TRUTH[0]).save(f"truth/{i}_mask.png")
    words = ["evaluate", saved(MODEL, "m.onnx"), "--normal", *Path("good").iterdir()]
    words += ["--anomalous=bad", "--truth", "truth", "--profile=p"]
    (found,) = cli.rows(*words, "--plot=e.png")
    assert (found["normal"], found["methods"]["conformal"]["located"]["count"]) == (5, 4)
    assert Path("e.png").read_bytes().startswith(b"\x89PNG")
    assert "found and located" in cli(*words).stdout
    assert "is one of the inputs" in cli.error(*words, "--plot=truth/0_mask.png", status=2)


def test_copies_in_a_group_are_worth_one_image():
    pvalues = np.random.default_rng(0).random(100)
    alone, copied = rate(pvalues, 0.2), rate(pvalues.repeat(10), 0.2, np.arange(100).repeat(10))
    assert (copied["low"], copied["high"]) == pytest.approx((alone["low"], alone["high"]))


def test_a_selective_rate_is_a_share_of_the_images_tested_as_in_calibrate(cli):
    np.save("good.npy", plain(60, 1))
    words = [saved(MODEL, "m.onnx"), "--threshold=1.1", "--jobs=1"]
    (checked,) = cli.rows("calibrate", *words, "good.npy")
    np.save("bad.npy", plain(5, 2))
    words = ["evaluate", *words, "--normal=good.npy", "--anomalous=bad.npy"]
    naive, theirs = cli.rows(*words)[0]["methods"]["naive"], checked["methods"]["naive"]
    assert naive["false_rejections"]["of"] == theirs["tested"] < naive["false_alarms"]["of"] == 60
    assert f"{theirs['rejected']} of {theirs['tested']}, {theirs['rate']:.1%}" in cli(*words).stdout
