"""The conformal p-value: its level, its power, and where it says the anomaly is."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage
from scipy.stats import beta, false_discovery_control

import onnx_si
from onnx_si import Profile, SelectiveTest
from onnx_si.conformal.split import training_groups
from onnx_si.pipeline.ranking import Ranker
from onnx_si.records.results import Core
from onnx_si.stats import normality
from onnx_si.stats.conformal import Ranking, false_alarm_bound
from onnx_si.stats.rates import benjamini_hochberg
from tests.binomial import assert_at_most, assert_rate
from tests.graphs import Graph, autoencoder, saved


def rough(rng, count, shape=(8, 8)):
    """Heavy tails in each pixel and in each image's contrast, and correlation of about 0.9."""
    spikes = rng.standard_t(2, (count, *shape))
    smooth = ndimage.gaussian_filter(spikes, 1.5, axes=range(1, len(shape) + 1))
    return smooth * np.abs(rng.standard_t(3, (count, *[1] * len(shape))))


def halving(shape):
    graph = Graph(shape)
    graph.op("Mul", "x", 0.5)
    return graph.model()


def plain(count, seed, shape=(12, 16)):
    return np.random.default_rng(seed).standard_normal((count, *shape))


def scanned(fitter, profile, images, alpha=0.05, scan="all"):
    """Each image's verdict, without preparing the model again for each profile."""
    setup = fitter._pipeline.setup(fitter._pipeline.typical_layout())
    options = replace(fitter.options, alpha=alpha, scan=scan)
    setup = replace(setup, assumptions=replace(setup.assumptions, profile=profile, options=options))
    read = [*fitter._pipeline.reader.many(fitter._pipeline.reader.listing(np.array(images)))]
    rankers = [Ranker(setup, x) for x in read]
    return [each.verdict(each.detection.choice.region, Core()) for each in rankers]


@pytest.fixture
def fitter(monkeypatch):
    """For many fits. The noise model has no part in a rank, and takes most of the time."""
    monkeypatch.setattr(normality, "noise_fits", lambda *_: None)
    return SelectiveTest(autoencoder(), jobs=1)


def in_turn(groups):
    """Each of the `groups` that is not for training as the new one, with the others as normal.

    Exchangeable groups come in each of these orders equally often, so a mean over them is exact.
    """
    count = len(groups) - 1
    yield groups[:-1], groups[-1]
    for place in sorted(set(range(count)) - set(training_groups(count))):
        yield [*groups[:place], groups[-1], *groups[place + 1 : -1]], groups[place]


@pytest.mark.parametrize(("count", "scan"), [(19, "scan"), (28, "all"), (19, "model")])
def test_each_rank_comes_exactly_once_and_a_spot_is_found(count, scan, fitter):
    spot, pvalues = 600 * (np.arange(64) == 27).reshape(8, 8), []
    for normal, image in in_turn(list(rough(np.random.default_rng(count), count + 1))):
        profile = onnx_si.fit(fitter, np.array(normal), shrinkage=1)
        verdicts = scanned(fitter, profile, [image, image + spot], scan=scan)
        pvalues.append([each.pvalue for each in verdicts])
    null, found = np.transpose(pvalues)
    assert np.sort(null) == pytest.approx(np.arange(1, 21) / 20)
    assert np.mean(found <= 0.05) > 0.5


def patients(rng, sizes):
    """A patient's images share their anatomy. That of the largest groups is the plainest."""
    own = (
        rng.standard_normal((len(sizes), 8, 8))
        + 2 * rough(rng, len(sizes)) * (sizes < 3)[:, None, None]
    )
    return own.repeat(sizes, axis=0) + rng.standard_normal((sizes.sum(), 8, 8))


def test_the_level_is_exact_with_groups_of_unequal_sizes_for_an_image_and_a_whole_group(fitter):
    """Counting images in place of groups fails here."""
    rng, spot, shares = np.random.default_rng(0), 40 * np.eye(8)[3] * np.eye(8)[3, :, None], []
    sizes = rng.permutation([1, 2, 12] * 9 + [12, 12])
    for normal, new in in_turn(np.split(patients(rng, sizes), sizes.cumsum()[:-1])):
        labels = np.arange(28).repeat(list(map(len, normal)))
        profile = onnx_si.fit(fitter, np.concatenate(normal), shrinkage=1, groups=labels)
        *own, flawed = scanned(fitter, profile, [*new, new[0] + spot])
        ranking = own[0].ranking
        whole = ranking.of_group([each.statistic for each in own], 0)
        pooled = [np.mean(np.r_[ranking.statistics, np.inf] >= each.statistic) for each in own]
        pvalues = [each.pvalue for each in own], [whole], [flawed.pvalue], pooled
        shares.append([np.mean(np.array(each) <= 0.1) for each in pvalues])
    image, whole, found, pooled = np.mean(shares, axis=0)
    assert 0.05 <= image <= 0.1 < pooled and whole == pytest.approx(0.1) and found > 0.5


def test_the_false_discovery_rate_of_a_batch_is_held():
    """A share drawn from each batch's false discoveries is a Bernoulli trial with that rate."""
    rng, batches, false, found = np.random.default_rng(0), 2000, 0, 0
    flawed = np.arange(16) < 4
    for _ in range(batches):
        ranking = Ranking(rng.standard_t(2, 59), np.arange(59))
        adjusted = benjamini_hochberg(ranking.pvalues(rng.standard_t(2, 16) + 40 * flawed).tolist())
        if len(kept := np.flatnonzero(np.array(adjusted) <= 0.2)):
            false, found = false + (not flawed[rng.choice(kept)]), found + flawed[kept].sum()
    assert_at_most(false, batches, 0.2 * 12 / 16)
    assert found > 3 * batches


def test_a_profiles_rate_keeps_under_its_bound_nine_times_in_ten():
    """Any continuous statistic will do, so the rate is one less the critical value."""
    rng, ranked = np.random.default_rng(0), np.arange(79)
    rates = [1 - Ranking(1e6 * rng.random(79), ranked).critical(0.05) / 1e6 for _ in range(2000)]
    assert_rate(sum(rate <= false_alarm_bound(79) for rate in rates), 2000, 0.9)
    header = onnx_si.fit(autoencoder(), plain(120, 0, (8, 8))).header
    assert (header["ranked"], header["false_alarm_bound"]) == (
        79,
        pytest.approx(beta.ppf(0.9, 4, 76)),
    )


@pytest.mark.parametrize(("shape", "count"), [((16, 16), 19), ((16, 16), 22), ((16, 16, 16), 30)])
@pytest.mark.slow
def test_a_gross_anomaly_gets_the_least_pvalue_from_few_images(shape, count):
    model, cube = autoencoder((1, 1, *shape)), np.pad(np.full([5] * len(shape), 7.5), (4, 7))
    for seed in range(4):
        profile = onnx_si.fit(model, plain(count, seed, shape), shrinkage=1)
        result = SelectiveTest(model, profile=profile).detect(plain(1, 99, shape)[0] + cube)
        assert result.pvalue_conformal == 1 / (result.normal_images + 1)


def test_a_change_of_colour_alone_is_found():
    """The channels share most of their noise, and the spot is far smaller than that."""
    model, rng = halving((1, 3, 12, 16)), np.random.default_rng(0)
    images = rng.standard_normal((100, 1, 12, 16)) + 0.03 * rng.standard_normal((100, 3, 12, 16))
    images[90:, 1, 4:8, 4:8] += 0.25
    test = SelectiveTest(model, profile=onnx_si.fit(model, images[:90]))
    assert sum(test.detect(image).anomalous for image in images[90:]) >= 9


KINDS = {
    "signal": ((1, 60), (60,), np.s_[40:43], {}),
    "grey": ((1, 12, 16), (12, 16), np.s_[2:5, 10:13], {}),
    "with its axes": ((1, 12, 16), (1, 12, 16, 1), np.s_[:, 2:5, 10:13], {}),
    "colour, last": ((3, 12, 16), (12, 16, 3), np.s_[2:5, 10:13, 2], {}),
    "colour, first": ((3, 12, 16), (3, 12, 16), np.s_[1, 2:5, 10:13], {}),
    "channel sum": ((3, 12, 16), (3, 12, 16), np.s_[1, 2:5, 10:13], {"score": "channel-sum"}),
    "volume": ((1, 6, 8, 10), (6, 8, 10), np.s_[1:4, 4:7, 6:9], {}),
}


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("kind", KINDS)
def test_the_peak_and_the_mask_are_on_the_spot_in_the_array_as_given(kind, sign):
    taken, shape, spot, options = KINDS[kind]
    model, truth = autoencoder((1, *taken)), np.zeros(shape, bool)
    truth[spot] = True
    profile = onnx_si.fit(model, plain(60, 0, shape), windows=[1, 3], **options)
    image = plain(1, 1, shape)[0] + 6 * sign * truth
    result = SelectiveTest(model, profile=profile).detect(image)
    assert (result.anomalous, result.pvalue_conformal) == (True, 1 / (result.normal_images + 1))
    # The model carries a spot over to the other channels.
    colour = tuple(axis for axis, length in enumerate(shape) if length == 3)
    assert np.broadcast_to(truth.any(colour, keepdims=True), shape)[tuple(result.anomaly_peak)]
    assert result.anomaly_mask[tuple(result.anomaly_peak)]
    assert result.anomaly_mask[truth].mean() > 0.6 > 2 * result.anomaly_mask[~truth].mean()


def test_a_normal_image_has_a_pvalue_without_a_region_and_an_empty_mask():
    model = autoencoder((1, 1, 12, 16))
    test = SelectiveTest(model, profile=onnx_si.fit(model, plain(90, 0)), threshold=9, jobs=1)
    results = list(test.run_many(plain(100, 1)))
    assert {result.status for result in results} == {"no_region"}
    assert all(result.anomaly_mask.any() == result.anomalous for result in results)
    assert_at_most(sum(result.anomalous for result in results), 100, 0.05)


def test_it_follows_the_direction_the_windows_and_the_mask():
    model, image, mask = autoencoder((1, 1, 12, 16)), plain(1, 1)[0], np.ones((12, 16))
    image[2:5, 10:13] -= 3
    mask[:7, 8:] = 0

    def anomalous(fitted, **options):
        profile = onnx_si.fit(model, plain(90, 0), **fitted)
        return SelectiveTest(model, profile=profile, **options).detect(image)

    assert anomalous({"windows": [3], "scan": "scan"}).anomaly_window == 3
    assert anomalous({}).anomalous and anomalous({"direction": "darker"}).anomalous
    assert not anomalous({"direction": "brighter"}).anomalous
    assert not anomalous({"mask": mask}).anomalous
    assert mask[tuple(anomalous({}, mask=mask).anomaly_peak)]


def anomalib_export():
    """anomalib's four outputs: a score, a label, a map for all channels, and a mask."""
    graph = Graph(("n", 3, 12, 16))
    features = graph.op("Abs", graph.op("Sub", "x", graph.conv("x", 3, 3)))
    graph.op("ReduceMean", features, [1], name="anomaly_map")
    graph.op("ReduceMax", "anomaly_map", [1, 2, 3], keepdims=0, name="pred_score")
    graph.op("Greater", "pred_score", 0.5, name="pred_label")
    graph.op("Greater", "anomaly_map", 0.5, name="pred_mask")
    model = graph.model("pred_score", "pred_label", "anomaly_map", "pred_mask")
    for output in model.graph.output[1::2]:
        output.type.tensor_type.elem_type = 9
    return model


def test_an_anomalib_export_gets_a_threshold_from_normal_images_alone(cli):
    saved(anomalib_export(), "m.onnx")
    images = plain(240, 1, (3, 12, 16))
    images[200:, :, 2:5, 10:13] += 4
    np.save("good.npy", plain(200, 0, (3, 12, 16)))
    np.save("new.npy", images)
    assert "--score output" in cli.error("fit", "m.onnx", "good.npy", "-o", "p")
    cli("fit", "m.onnx", "good.npy", "--score=output", "-o", "p")
    rows = cli.rows("test", "m.onnx", "new.npy", "--profile=p", "--search=none")
    assert_at_most(sum(row["anomalous"] for row in rows[:200]), 200, 0.05)
    assert all(row["anomalous"] and 1 <= row["anomaly_peak"][1] <= 5 for row in rows[200:])
    np.save("one.npy", images[-1])
    assert cli.rows("test", "m.onnx", "one.npy", "--profile=p")[0]["status"] == "tested"


def test_blank_images_tie_rather_than_stand_out():
    images = plain(80, 0, (8, 8)) * (np.arange(80) % 10 == 0)[:, None, None] + 0.1
    result = SelectiveTest(autoencoder(), profile=onnx_si.fit(autoencoder(), images)).detect(
        images[1]
    )
    assert result.pvalue_conformal == 1


def test_a_saved_profile_gives_the_same_results(tmp_path):
    mask = np.arange(64).reshape(8, 8) > 5
    profile = onnx_si.fit(autoencoder(), rough(np.random.default_rng(0), 80), mask=mask, quantile=0)
    profile.save(tmp_path / "p")
    assert Profile.load(tmp_path / "p").sha256 == profile.sha256
    image = rough(np.random.default_rng(1), 1)[0]
    first, second = (
        SelectiveTest(autoencoder(), profile=p).run(image) for p in (profile, tmp_path / "p")
    )
    assert first.status == "tested"
    assert (first.pvalue, first.anomaly_statistic) == (second.pvalue, second.anomaly_statistic)


def test_randomizing_leaves_it_alone():
    profile, image = onnx_si.fit(autoencoder(), plain(60, 0, (8, 8))), plain(1, 1, (8, 8))[0]
    first, second = (
        SelectiveTest(autoencoder(), profile=profile, randomize=gamma).run(image)
        for gamma in (0, 1)
    )
    assert first.anomaly_statistic == second.anomaly_statistic


def test_too_few_images_and_an_image_of_the_profile_are_warned_of():
    images = plain(60, 0, (8, 8))
    with pytest.warns(onnx_si.OnnxSiWarning, match="too few normal images for a verdict"):
        few = onnx_si.fit(autoencoder(), images[:12])
    (warning,) = SelectiveTest(autoencoder(), profile=few).detect(images[-1]).warnings
    assert "at least 0.077" in warning
    gross = SelectiveTest(autoencoder(), profile=few).detect(images[-1] + 50)
    assert gross.anomalous is None and "no verdict" in gross.summary()
    enough = SelectiveTest(autoencoder(), profile=onnx_si.fit(autoencoder(), images[:19]))
    assert enough.detect(images[-1]).warnings == []
    assert enough.detect(images[-1] + 9 * np.eye(8)).anomalous
    assert "one of those that the profile was fitted on" in enough.detect(images[3]).warnings[0]


@pytest.fixture
def fitted(cli):
    saved(autoencoder((1, 1, 12, 16)), "m.onnx")
    images = plain(8, 1)
    images[:3, 2:5, 10:13] += 5
    np.save("good.npy", plain(150, 0))
    np.save("s.npy", images)
    np.save("x.npy", images[0])
    assert "VAE was trained on these images" in cli("fit", "m.onnx", "good.npy", "-o", "p").stdout


def test_the_text_the_table_and_the_report_lead_with_it(cli, fitted):
    first, *rest = cli(
        "test", "m.onnx", "x.npy", "--profile=p", "--save-region=r.npy"
    ).stdout.splitlines()
    assert first == "x.npy: anomalous, conformal p = 0.01 (level 0.05)"
    assert any("selective p = " in line for line in rest)
    assert np.load("r-anomaly.npy")[3, 11] and np.load("r.npy")[3, 11]
    text = cli("test", "m.onnx", "s.npy", "--profile=p", "--csv=t.csv", "--report=r.html").stdout
    assert "3 of those remain" in text and "Too few" not in text
    with open("t.csv", encoding="utf-8-sig", newline="") as file:
        rows = [
            (row["pvalue_conformal"], row["pvalue_conformal_bh"]) for row in csv.DictReader(file)
        ]
    raw, adjusted = np.array(rows, float).T
    np.testing.assert_allclose(adjusted, false_discovery_control(raw))
    page = Path("r.html").read_text()
    assert page.count('<tr class="flagged"') == page.count("<td>anomalous</td>") == 3
    assert "<details>" in page and "(null " in page


def test_too_few_images_to_survive_the_adjustment_is_said(cli, fitted):
    np.save("s.npy", [np.load("x.npy"), *plain(30, 2)])
    text = cli("test", "m.onnx", "s.npy", "--profile=p", "--search=none").stdout
    assert "Too few normal images for any to remain" in text


def test_no_search_takes_one_forward_pass(cli, fitted, monkeypatch):
    from onnx_si.graph import runtime

    test = SelectiveTest("m.onnx", profile="p", search="none")
    test.run("x.npy")
    passes, run = [], runtime.Session.run
    monkeypatch.setattr(runtime.Session, "run", lambda *a: passes.append(len(a[1])) or run(*a))
    result = test.run("x.npy")
    assert (passes, result.status, result.pvalue, result.anomalous) == ([1], "detected", None, True)
