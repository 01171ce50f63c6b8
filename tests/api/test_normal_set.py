"""What `fit` notices in its normal images, and `test` in a batch."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

import onnx_si
from onnx_si import SelectiveTest
from onnx_si.models.washers import washers
from onnx_si.stats.duplicates import distinct
from onnx_si.stats.exchangeability import near_duplicates
from tests.api.test_conformal import plain
from tests.binomial import assert_at_most
from tests.graphs import autoencoder, saved
from tests.inference.test_diagnostics import autoregressive

MODEL = autoencoder((1, 1, 16, 16))


def kept(images, groups=None):
    images = np.float32(images)[:, None]
    groups = np.arange(len(images)) if groups is None else groups
    return distinct(images, [hash(image.tobytes()) for image in images], groups)


def kin(images):
    return near_duplicates(np.float32(images)[:, None], np.arange(len(images)))


def textures(rng, count):
    return 100 + 40 * ndimage.gaussian_filter(rng.standard_normal((count, 64, 64)), 1, axes=(1, 2))


@pytest.mark.parametrize("change", ["none", "gain and noise", "shift"])
def test_shots_of_one_part_are_one_family_and_only_exact_copies_are_left_out(change):
    rng = np.random.default_rng(0)
    shots = textures(rng, 30).repeat(4, axis=0)
    if change == "gain and noise":
        shots = shots * rng.uniform(0.9, 1.1, (120, 1, 1)) + rng.normal(0, 3, shots.shape)
    elif change == "shift":
        shots = np.array([np.roll(x, rng.integers(3, size=2), (0, 1)) for x in shots])
        shots += rng.normal(0, 1, shots.shape)
    assert (kin(shots).families == np.arange(120) // 4).all()
    assert len(kept(shots).kept) == (30 if change == "none" else 120)
    assert len(kept(shots, np.arange(120) // 4).kept) == 120


def test_parts_that_all_look_alike_blank_images_and_kinds_are_no_copies():
    rng = np.random.default_rng(0)
    alike = textures(rng, 1) + rng.normal(0, 0.5, (80, 64, 64))
    for images in washers(150, 1)[0], alike, alike * (np.arange(80) % 3 == 0)[:, None, None]:
        assert len(kept(images).kept) == len(set(kin(images).families)) == len(images)
        assert not kin(images).clustered
    kinds = kin(textures(rng, 4).repeat(20, axis=0) + rng.normal(0, 0.5, (80, 64, 64)))
    assert (len(set(kinds.families)), kinds.clustered) == (80, True)


@pytest.mark.parametrize("stride", [1, 7, 32])
def test_the_windows_kept_of_a_series_barely_overlap_and_fall_on_every_phase(stride):
    rng, starts = (
        np.random.default_rng(0),
        np.random.default_rng(1).permutation(range(0, 2900, stride)),
    )
    series = np.sin(np.arange(3000) * np.pi / 32) + rng.normal(0, 0.1, 3000)
    windows = sliding_window_view(series, 64)[starts]
    chosen = np.sort(
        starts[
            kept((windows - windows.mean(1, keepdims=True)) / windows.std(1, keepdims=True)).kept
        ]
    )
    assert np.diff(chosen).min() > 64 - 10 and len(chosen) > 30
    assert 0.2 < np.mean(chosen % 64 < 32) < 0.8


def test_overlapping_crops_of_a_picture_are_found():
    crops = sliding_window_view(np.uint8(textures(np.random.default_rng(0), 1)[0]), (32, 32))[
        ::8, ::8
    ]
    rows, columns = np.divmod(kept(crops.reshape(-1, 32, 32)).kept, 5)
    apart = np.maximum(abs(rows - rows[:, None]), abs(columns - columns[:, None]))
    assert len(rows) > 1 and (apart + 3 * np.eye(len(rows))).min() >= 3


def test_near_copies_get_no_bound_and_their_suspected_groups_serve_a_new_fit(cli):
    shots = plain(30, 0, (16, 16)).repeat(3, axis=0) + 0.05 * plain(90, 1, (16, 16))
    np.save("shots.npy", shots)
    words = ["fit", saved(MODEL, "m.onnx"), "shots.npy", "-o", "p"]
    (first,) = cli.rows(*words, "--save-groups=groups.csv")
    assert (first["false_alarm_bound"], first["near_copies"], first["copies"]) == (None, 60, 0)
    assert "copies" in first["warning_codes"]
    (second,) = cli.rows(*words, "--groups=groups.csv")
    assert second["groups"] == 30 and "copies" not in second["warning_codes"]


def test_rare_harmless_variants_stay_among_the_ranked_images():
    rng = np.random.default_rng(0)

    def parts(count):
        images = rng.standard_normal((count, 16, 16))
        for image, kind in zip(images, rng.integers(20, size=count)):
            image[4 * kind : 4 * kind + 3, 2:5] += 25 * (kind < 3)
        return images

    alarms = 0
    for _ in range(5):
        test = SelectiveTest(MODEL, profile=onnx_si.fit(MODEL, parts(300), shrinkage=1))
        alarms += sum(test.detect(image).anomalous for image in parts(60))
    assert_at_most(alarms, 300, 0.05)


@pytest.mark.parametrize("wander", [0, 2])
def test_a_recording_with_a_long_memory_gets_no_bound(wander, cli):
    steps = np.random.default_rng(0).standard_normal((2, 9600))
    np.save("log.npy", steps[0] + wander * steps[1].cumsum() / 50)
    model = saved(autoencoder((1, 1, 64)), "m.onnx")
    (header,) = cli.rows("fit", model, "log.npy", "--patches=64", "-o", "p")
    assert ("long_memory" in header["warning_codes"]) == bool(wander)
    assert (header["false_alarm_bound"] is None) == bool(wander)


def test_defects_among_the_normal_images_are_the_most_unusual(cli):
    images, flawed = plain(120, 0, (16, 16)), range(5, 120, 20)
    for k, i in enumerate(flawed):
        images[i, 2 * k : 2 * k + 3, 4:7] += 4
    np.save("good.npy", images)
    words = ["fit", saved(MODEL, "m.onnx"), "good.npy", "-o", "p"]
    names, text = cli.rows(*words)[0]["most_unusual"], cli(*words).stdout
    assert len(names) == 10 and set(names[:6]) == {f"good.npy[{i}]" for i in flawed}
    assert names[0] in text and "only if it is a confirmed defect" in text
    assert "flags at most 8.3% of normal images, with 90% confidence" in text


NOISES = {
    "white": (True, lambda rng: rng.standard_normal((100, 16, 16))),
    "correlated": (True, lambda rng: autoregressive(rng, 100, 0.7) * np.linspace(0.5, 2, 16)),
    "heavy tails": (False, lambda rng: rng.standard_t(6, (100, 16, 16))),
    "changing level": (
        False,
        lambda rng: autoregressive(rng, 100, 0.5) * rng.lognormal(0, 0.2, (100, 1, 1)),
    ),
    "rare specks": (
        False,
        lambda rng: rng.standard_normal((100, 16, 16)) + 9 * (rng.random((100, 16, 16)) < 3e-4),
    ),
}


@pytest.mark.parametrize("name", NOISES)
def test_the_noise_check_passes_gaussian_noise_and_fails_other(name):
    (due, draw), rng = NOISES[name], np.random.default_rng(0)
    test = SelectiveTest(MODEL, jobs=1)
    assert_at_most(
        sum(onnx_si.fit(test, draw(rng)).header["noise_fits"] is not due for _ in range(6)), 6, 0.02
    )


def test_where_the_noise_check_fails_nothing_gives_a_selective_verdict(cli):
    images = np.random.default_rng(0).standard_t(3, (102, 16, 16))
    images[100:, 4:8, 4:8] += 30
    for name, part in ("good", images[:100]), ("two", images[100:]), ("one", images[100]):
        np.save(name, part)
    assert "does not fit" in cli("fit", saved(MODEL, "m.onnx"), "good.npy", "-o", "p").stdout
    words = ["test", "m.onnx", "--profile=p", "--per-component"]
    for more in [], ["--sigma=2"]:
        (row,) = cli.rows(*words, "one.npy", *more)
        assert (row["noise_fits"], row["significant"], row["anomalous"]) == (False, None, True)
        assert 0 <= row["pvalue"] <= 1 and "not_gaussian" in row["warning_codes"]
        assert {part["significant"] for part in row["components"]} == {None}
    texts = [
        cli(*words, "one.npy", "--plot=p.svg").stdout,
        cli(*words, "two.npy", "--report=r.html").stdout,
    ]
    assert f"model's p = {row['pvalue_model']:.3g}" in texts[0]
    for text in *texts, Path("r.html").read_text(), Path("p.svg").read_text():
        assert "does not fit" in text and "not Gaussian" not in text
        assert not any(
            word in text for word in ("significant", "selective p =", "null value", "truncation")
        )
    (checked,) = cli.rows("calibrate", "m.onnx", "two.npy", "--profile=p")
    assert checked["fits"] is False and "does not apply" in checked["verdict"]


@pytest.mark.parametrize(
    ("gain", "flawed", "code"), [(1, 6, None), (1.4, 0, "batch_low"), (1, 0, "batch_high")]
)
def test_a_batch_unlike_the_profile_is_said_to_be(gain, flawed, code, cli):
    normal = plain(120, 0, (16, 16))
    for image, (row, column) in zip(normal, np.random.default_rng(0).integers(14, size=(120, 2))):
        image[row : row + 3, column : column + 3] += 5 * (code == "batch_high")
    onnx_si.fit(MODEL, normal, windows=[1, 3]).save("p")
    images = gain * plain(60, 1, (16, 16))
    images[:flawed, 4:8, 4:8] += 5
    np.save("new.npy", images)
    words = [saved(MODEL, "m.onnx"), "--profile=p", "--search=none"]
    text = cli("test", *words, "new.npy", "--report=r.html").stdout
    for said in text, Path("r.html").read_text(), cli("test", *words, "new.npy", "--json").stderr:
        assert ("as a whole are" in said, "training images" in said) == (
            bool(code),
            code == "batch_low",
        )
    for command in (
        ["calibrate", "new.npy"],
        ["evaluate", "--normal=new.npy", "--anomalous=other.npy"],
    ):
        np.save("other.npy", images[:2] + 1)
        found = json.loads(cli(command[0], *words, *command[1:], "--json").stdout)
        assert found["warning_codes"] == [code] * bool(code)
