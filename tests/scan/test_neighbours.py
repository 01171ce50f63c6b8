"""The scan's filters against their definitions, a pixel at a time."""

import itertools

import numpy as np
import pytest
from scipy import ndimage

import onnx_si
from onnx_si.scan import neighbours, training
from tests.api.test_conformal import plain
from tests.graphs import autoencoder


def at(values, place):
    return values[tuple(np.clip(place, 0, np.subtract(values.shape, 1)))]


@pytest.mark.parametrize("shape", [(9,), (5, 6), (3, 4, 5)])
def test_specks_and_the_core(shape):
    values = np.float32(plain(2, 0, (2, *shape)) + 1)
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=len(shape))))
    specks, cores, plane = (
        neighbours.specks(values)[1, 1],
        neighbours.blobs(values)[1, 1],
        values[1, 1],
    )
    for place in np.ndindex(shape):
        breakpoints = [
            plane[place] - (at(plane, place + s) + at(plane, place - s)) / 2
            for s in steps
            if 0 < abs(s).sum() < 3
        ]
        around = [at(plane, place + s) for s in steps]
        for ours, rivals in (specks, breakpoints), (cores, around):
            assert ours[place] == pytest.approx(max(min(rivals), 0) + min(max(rivals), 0), abs=1e-5)


@pytest.mark.parametrize(
    "slope", [(0, 1), (1, 0), (1, 1), (1, -1), (1, 2), (2, 1), (-1, 2), (2, -1)]
)
def test_a_line_in_each_direction_is_summed_whole(slope):
    image, along = np.zeros((1, 1, 41, 41), np.float32), np.arange(-15, 16)[:, None]
    image[0, 0, *(20 + along * slope // max(map(abs, slope))).T] = -1
    short, long = (sums[0, 0, 19:22, 19:22].min() for sums in neighbours.lines(image))
    assert (short, long) == pytest.approx((-9, -21), abs=0.51)


def test_a_large_image_has_coarser_weights_and_nearly_the_same_statistic(monkeypatch):
    model, normal = autoencoder((1, 1, 21, 26)), plain(60, 0, (21, 26))
    image, fine = plain(1, 1, (21, 26))[0], onnx_si.fit(model, normal)
    image[15:18, 20:23] += 5
    monkeypatch.setattr(training, "MOST_CELLS", 40)
    coarse = onnx_si.fit(model, normal)
    assert (
        max(
            weights[0].size
            for feature_map, weights in coarse.scan.baseline.weights.items()
            if feature_map.name == "residual"
        )
        < 60
    )
    ours, theirs = (onnx_si.SelectiveTest(model, profile=p).detect(image) for p in (coarse, fine))
    assert ours.anomalous and np.abs(np.subtract(ours.anomaly_peak, [16, 21])).max() <= 1
    assert ours.anomaly_statistic == pytest.approx(theirs.anomaly_statistic, rel=0.4)


@pytest.mark.parametrize("size", [1, 3, 5, 9, 27, 81])
@pytest.mark.parametrize("shape", [(40,), (5, 31), (3, 4, 11)])
def test_window_means_are_scipys(shape, size):
    values = np.float32(plain(2, 0, (2, *shape)))
    expected = ndimage.uniform_filter(values, (1, 1, *[size] * len(shape)), mode="constant")
    np.testing.assert_allclose(neighbours.window_means(values, size), expected, atol=1e-6)
