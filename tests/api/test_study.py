"""A study from one folder of patients with masks: the split, the figures and the table."""

import csv
import itertools
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage, stats

import onnx_si
from tests.api.test_conformal import halving, plain
from tests.graphs import Graph, saved
from tests.patients import patients


def test_one_folder_gives_a_labelled_profile_and_a_table(cli):
    patients(30)
    words = saved(halving((1, 1, 16, 16)), "m.onnx"), "patients", "--groups=folder"
    truth = "--truth=patients/*/*_mask.tif"
    (fitted,) = cli.rows("fit", *words, truth, "-op", "--search=none")
    assert [fitted[key] for key in ("images", "groups", "labelled", "labelled_groups")] == [
        60,
        30,
        30,
        30,
    ]
    (found,) = cli.rows("evaluate", *words, truth, "--profile=p", "--csv=t.csv")
    assert found["lesions"]["total"] == found["lesions"]["found"] == 30
    cells = list(csv.reader(Path("t.csv").read_text().splitlines()))
    assert len({len(row) for row in cells}) == 1
    assert str(found["pixels"]["best_dice"]) in itertools.chain(*cells)


def test_the_figures_agree_with_brute_force(cli):
    model, normal, flawed = halving((1, 1, 12, 16)), plain(30, 1), plain(20, 2)
    truth = np.zeros(flawed.shape, bool)
    truth[:, 2:5, 2:5] = truth[::2, 8:11, 11:14] = True
    flawed += 1.2 * truth
    onnx_si.fit(model, plain(40, 0), quantile=0.3, search="none").save("p")
    other = Graph((1, 1, 12, 16))
    other.op("Max", "x", 0.0)
    onnx_si.fit(saved(other.model(), "other.onnx"), plain(40, 0)).save("q")
    found = onnx_si.evaluate(
        model, normal, flawed, truth=truth, profile="p", versus=("other.onnx", "q")
    )

    def scores(residuals):
        return abs(ndimage.uniform_filter(residuals, (1, 3, 3), mode="constant"))

    def auroc(residual):
        high, low = (scores(residual(x)).max(axis=(1, 2)) for x in (flawed, normal))
        return stats.mannwhitneyu(high, low).statistic / 600

    hits = truth.ravel()[np.argsort(-scores(flawed / 2).ravel())]
    counts, right = np.arange(1, hits.size + 1), hits.cumsum()
    assert found.pixels["average_precision"] == pytest.approx(
        (right / counts)[hits].mean(), abs=1e-3
    )
    assert found.pixels["best_dice"] == pytest.approx(
        max(2 * right / (counts + hits.sum())), abs=1e-3
    )
    regions = scores(flawed / 2) >= onnx_si.Profile.load("p").threshold
    parts = [ndimage.label(region) for region in regions]
    false = sum(n - len(set(at[mask]) - {0}) for (at, n), mask in zip(parts, truth))
    touched = (
        regions[:, 2:5, 2:5].any(axis=(1, 2)).sum()
        + regions[::2, 8:11, 11:14].any(axis=(1, 2)).sum()
    )
    assert found.lesions == {"total": 30, "found": touched, "false": false}
    difference = auroc(lambda x: x / 2) - auroc(lambda x: np.minimum(x, 0))
    assert found.versus["auroc_difference"] == pytest.approx(difference, abs=1e-3)
    assert found.versus["auroc_low"] < difference < found.versus["auroc_high"]


def test_an_interval_resamples_patients_and_not_their_slices():
    normal, flawed = plain(15, 1), plain(15, 2) + 0.3
    model, widths = halving((1, 1, 12, 16)), []
    profile = onnx_si.fit(model, plain(40, 0), search="none")
    images = [x.repeat(9, axis=0) + 0.01 * plain(135, 3) for x in (normal, flawed)]
    for size in 1, 9:
        groups = {
            "groups": np.arange(135) // size,
            "anomalous_groups": 999 + np.arange(135) // size,
        }
        area = onnx_si.evaluate(model, *images, profile=profile, **groups).methods["model"]
        widths.append(area["auroc_high"] - area["auroc_low"])
    assert 2.3 < widths[1] / widths[0] < 3.7
