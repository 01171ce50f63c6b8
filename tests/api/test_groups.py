"""One p-value for a patient or a part."""

import csv
from pathlib import Path

import nibabel
import numpy as np
import pytest

import onnx_si
from onnx_si import OnnxSiWarning, SelectiveTest
from onnx_si.stats.conformal import Ranking
from tests.api.test_conformal import plain
from tests.binomial import assert_rate
from tests.graphs import autoencoder, saved

MODEL = autoencoder((1, 1, 12, 16))
LABELS = ["<b>", "7", "<b>", "7", "c", "<b>"]


def test_the_pvalues_are_those_of_the_formulas():
    rng = np.random.default_rng(0)
    groups = np.arange(25).repeat(rng.integers(1, 6, 25))
    normal = rng.permutation(len(groups)) * 1.0
    ranking, own = Ranking(normal, groups), [normal[groups == k] for k in range(25)]
    for s in np.arange(-1, len(groups) + 1, 0.5):
        single = (1 + sum(np.mean(each >= s) for each in own)) / 26
        assert ranking.pvalue(s) == pytest.approx(single)
        assert (s > ranking.critical(0.1)) == (single <= 0.1)
        assert ranking.of_group([s, -5, -9], 0) == (1 + sum(each.max() >= s for each in own)) / 26
        assert ranking.of_group([s] * 6, None) == pytest.approx(min(6 * single, 1))
        assert ranking.of_group([s] * 6, 0) == ranking.of_group([s], 0)


def test_a_group_larger_than_any_normal_one_keeps_the_level():
    rng, groups = np.random.default_rng(0), np.arange(39).repeat(6)
    pvalues = [
        Ranking(1e6 * rng.random(234), groups).of_group(list(1e6 * rng.random(18)), seed)
        for seed in range(2000)
    ]
    assert_rate(sum(p <= 0.05 for p in pvalues), 2000, 0.05)


@pytest.fixture
def words(cli):
    onnx_si.fit(MODEL, plain(120, 0), groups=np.arange(120) // 3).save("p")
    images = plain(6, 1)
    images[2, 2:5, 10:13] += 6
    np.save("new.npy", images)
    Path("labels.txt").write_text("\n".join(LABELS))
    return [
        "test",
        saved(MODEL, "m.onnx"),
        "new.npy",
        "--profile=p",
        "--search=none",
        "--groups=labels.txt",
    ]


def test_a_group_has_one_pvalue_in_the_json_the_table_the_text_and_the_report(words, cli):
    rows = cli.rows(*words, "--csv=t.csv", "--report=r.html")
    assert [(row["image"], row["group"]) for row in rows] == [
        (f"new.npy[{i}]", x) for i, x in enumerate(LABELS)
    ]
    pvalues = [row["pvalue_group"] for row in rows]
    assert pvalues[0] == pvalues[2] == pvalues[5] == 1 / 28 < pvalues[1] == pvalues[3]
    with open("t.csv", encoding="utf-8-sig", newline="") as file:
        assert [float(row["pvalue_group"]) for row in csv.DictReader(file)] == pvalues
    assert "Anomalous as a whole: 1 of 3 groups\n  <b>: p = 0.0357" in cli(*words).stdout
    page = Path("r.html").read_text()
    assert (
        "<td>&lt;b&gt;</td><td>anomalous as a whole, p = 0.0357</td>" in page and "<b>" not in page
    )
    assert cli.rows(*words, "--csv=t.csv", "--resume") == rows
    test = SelectiveTest(MODEL, profile="p", search="none")
    assert [result.pvalue_group for result in test.run_many("new.npy", groups=LABELS)] == pvalues


def test_wrong_labels_or_no_profile_stop_the_run_before_any_result(words, cli):
    assert "give a --profile" in cli.error(*(w for w in words if w != "--profile=p"), status=2)
    Path("labels.txt").write_text("a\nb\n")
    assert "2 labels for 6 images" in cli.error(*words, "--csv=t.csv")
    assert not Path("t.csv").exists()


def test_evaluate_rates_whole_groups(words):
    flawed = plain(12, 3)
    flawed[::3, 2:5, 10:13] += 6
    test, labels = SelectiveTest(MODEL, profile="p", search="none"), np.arange(30) // 3
    found = onnx_si.evaluate(
        test, plain(30, 2), flawed, groups=labels, anomalous_groups=labels[:12]
    )
    alarms = {r.group for r in test.run_many(plain(30, 2), groups=labels) if r.pvalue_group <= 0.05}
    assert (found.groups["false_alarms"]["count"], found.groups["false_alarms"]["of"]) == (
        len(alarms),
        10,
    )
    assert (
        found.groups["detections"]["count"]
        == 4
        <= found.methods["conformal"]["detections"]["count"]
        < 8
    )


def test_groups_larger_than_the_normal_ones_are_warned_of():
    sizes = np.tile([1, 1, 2, 6], 12)
    profile = onnx_si.fit(MODEL, plain(120, 0), groups=np.arange(48).repeat(sizes))
    test = SelectiveTest(MODEL, profile=profile, search="none")
    for size, words in (7, "larger than any normal one"), (6, "larger as a whole"):
        with pytest.warns(OnnxSiWarning, match=words):
            test.run_many(plain(10 * size, 1), groups=np.arange(10).repeat(size))


def test_too_few_groups_say_how_many_are_needed():
    with pytest.warns(OnnxSiWarning, match="among 15 groups.* needs 19 ranked groups"):
        profile = onnx_si.fit(MODEL, plain(150, 0), groups=np.arange(150) // 10)
    assert profile.header["false_alarm_bound"] is None
    assert (
        not SelectiveTest(MODEL, profile=profile)
        .detect(plain(1, 1)[0] + 9 * np.eye(12, 16))
        .anomalous
    )


def test_the_slices_of_a_file_are_a_group_and_fit_points_to_that(cli):
    Path("scans").mkdir()
    for i, slices in enumerate(plain(60, 0).reshape(20, 3, 12, 16)):
        nibabel.Nifti1Image(np.moveaxis(slices, 0, -1), np.eye(4)).to_filename(f"scans/{i}.nii")
    words = ["fit", saved(MODEL, "m.onnx"), "scans", "-o", "p"]
    assert "give --groups file" in cli(*words).stderr
    (header,) = cli.rows(*words, "--groups=file")
    assert (header["groups"], header["warning_codes"]) == (20, [])
