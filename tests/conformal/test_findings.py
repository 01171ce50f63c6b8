"""Each place that passes the level, the interval for its size, and what a mask hides."""

import numpy as np
import pytest
from scipy import ndimage

import onnx_si
from onnx_si import SelectiveTest
from onnx_si.conformal.sizes import Excess
from onnx_si.models.washers import washers
from onnx_si.stats.conformal import Ranking
from tests.api.test_conformal import KINDS, fitter, in_turn, plain, rough, scanned  # noqa: F401
from tests.binomial import assert_at_most
from tests.graphs import Graph, autoencoder


def mean_in(values, box):
    return values[tuple(slice(first, last + 1) for first, last in box)].mean()


def test_all_intervals_hold_what_was_added_under_heavy_tails(fitter):  # noqa: F811
    rng, missed, shown = np.random.default_rng(0), 0, 0
    for normal, image in in_turn(list(rough(rng, 29))):
        added, (row, column) = np.zeros((1, 8, 8)), rng.integers(6, size=2)
        added[0, row : row + 3, column : column + 3] = rng.choice([-25, 25])
        profile = onnx_si.fit(fitter, np.array(normal), shrinkage=1)
        found = scanned(fitter, profile, image + added, 0.2)[0].maps.places
        missed += any(not p.excess_low <= mean_in(added, p.box) <= p.excess_high for p in found)
        shown += any(p.confirmed and mean_in(added, p.box) != 0 for p in found)
    assert missed <= 4 and shown >= 16  # Of 20.


@pytest.mark.parametrize("centre", [(0, 0), (0, 3), (3, 3)])
@pytest.mark.parametrize("share", [0.99, 1.01])
def test_an_interval_leaves_out_zero_just_when_its_window_passes_the_quantile(centre, share):
    """A window at the edge has fewer pixels than the one whose deviation was learnt."""
    window = tuple(slice(max(at - 1, 0), at + 2) for at in centre)
    values, weight, quantile = np.zeros((1, 8, 8)), 2.0, 5.0
    values[0][window] = share * quantile / weight * 9 / values[0][window].size
    ranking = Ranking(np.full(19, np.log(quantile)), np.arange(19), tie=0)
    excess = Excess(values, None, {3: np.full((1, 8, 8), weight)}, ranking)
    (size,) = excess.sizes(
        [(tuple(slice(at, at + 1) for at in centre), np.ones((1, 1, 1)) > 0)], 0.05
    )
    assert (size.excess > size.margin) == (share > 1)


@pytest.mark.parametrize("kind", KINDS)
def test_a_findings_box_and_excess_are_in_the_array_as_given(kind):
    taken, shape, spot, options = KINDS[kind]
    model, added = autoencoder((1, *taken)), np.zeros(shape)
    added[spot] = -8
    image = 5 + plain(1, 1, shape)[0] + added
    result = SelectiveTest(
        model, profile=onnx_si.fit(model, 5 + plain(60, 0, shape), **options)
    ).detect(image)
    first, *others = result.findings
    assert (first.pvalue, first.peak) == (result.pvalue_conformal, result.anomaly_peak)
    assert first.confirmed and first.excess_low < mean_in(added, first.box) < first.excess_high < 0
    assert first.excess == pytest.approx(mean_in(image, first.box) - 5, abs=0.5)
    assert first.size + sum(place.size for place in others) == result.anomaly_mask.sum()


def test_a_place_that_the_anomaly_only_disturbed_is_not_confirmed():
    """This model shows the left half of an image on the right."""
    graph = Graph((1, 1, 16, 32))
    graph.op("Gather", "x", np.arange(32) % 16, axis=3)
    test = SelectiveTest(graph.model(), profile=onnx_si.fit(graph.model(), plain(90, 0, (16, 32))))
    image = plain(1, 1, (16, 32))[0]
    assert test.detect(image).findings == []
    image[6:9, 5:8] += 6
    result = test.detect(image)
    assert sorted((place.peak[1] > 16, place.confirmed) for place in result.findings) == [
        (False, True),
        (True, False),
    ]
    assert "confirmed" not in result.summary()


def smooth(rng, count):
    return 3 * ndimage.gaussian_filter(
        rng.standard_normal((count, 16, 16)), 1, axes=(1, 2)
    ) + rng.normal(9, 1, (count, 1, 1))


@pytest.mark.parametrize("fitted", ["no mask", "one", "own"])
def test_a_mask_hides_an_artefact_from_the_model_too(fitted):
    rng, model, mask = (
        np.random.default_rng(0),
        autoencoder((1, 1, 16, 16)),
        np.ones((16, 16), bool),
    )
    mask[5:9, 6:11] = False
    given = {"no mask": None, "one": mask, "own": np.tile(mask, (300, 1, 1))}[fitted]
    test = SelectiveTest(
        model,
        profile=onnx_si.fit(model, smooth(rng, 300), mask=given),
        mask=mask,
        search="none",
        jobs=1,
    )
    images, spot = smooth(rng, 200), 4 * np.pad(np.ones((3, 3)), ((11, 2), (2, 11)))
    clean, soiled, flawed = (
        list(test.run_many(x)) for x in (images, np.where(mask, images, -99), images + spot)
    )
    assert [r.anomaly_statistic for r in soiled] == [r.anomaly_statistic for r in clean]
    assert_at_most(sum(r.anomalous for r in soiled), 200, 0.05)
    assert sum(r.anomalous for r in flawed) > 180
    assert all(mean_in(mask, place.box) == 1 for r in flawed for place in r.findings)
    assert ("further_mask" in clean[0].warning_codes) == (fitted == "no mask")


def test_outlines_hold_their_peaks_and_do_not_overlap():
    model, (good, _) = onnx_si.example("vae_washers.onnx"), washers(100, 1, 0)
    test = onnx_si.SelectiveTest(model, profile=onnx_si.fit(model, good / 255), search="none")
    for result in map(test.run, washers(40, 4, 40)[0] / 255):
        assert all(result.anomaly_mask[*found.peak] for found in result.findings)
        assert sum(found.size for found in result.findings) == result.anomaly_mask.sum()


def test_outlines_fit_the_flaws_and_the_heat_map_is_what_decided():
    model, (good, _) = onnx_si.example("vae_washers.onnx"), washers(200, 1, 0)
    test = onnx_si.SelectiveTest(model, profile=onnx_si.fit(model, good / 255), search="none")
    flawed, truth = washers(40, 4, 40)
    dice = onnx_si.evaluate(test, washers(20, 2)[0] / 255, flawed / 255, truth=truth).dice
    results = [(test.run(x / 255), mask) for x, mask in zip(flawed, truth)]
    overlaps = [
        2 * (r.anomaly_mask & mask).sum() / (r.anomaly_mask.sum() + mask.sum())
        for r, mask in results
        if r.anomalous
    ]
    assert dice["findings"] == pytest.approx(np.mean(overlaps)) and np.mean(overlaps) > 0.7
    for result, _ in results:
        if result.findings and result.findings[0].layer != "whole error":
            assert result.map.max() == pytest.approx(result.anomaly_statistic, abs=1e-4)


def test_a_findings_size_is_in_the_files_units():
    model, image = autoencoder((1, 1, 12, 16)), plain(1, 1)[0]
    image[3:8, 4:9] += 8
    profile = onnx_si.fit(model, plain(90, 0), std="0.25")
    first = SelectiveTest(model, profile=profile).detect(image).findings[0]
    assert first.excess == pytest.approx(mean_in(image, first.box), abs=0.5)
