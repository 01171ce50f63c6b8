"""Each kind of layer finds a planted defect that the scan misses without it."""

import numpy as np
import pytest
from scipy import ndimage

import onnx_si
from onnx_si.scan.baseline import Samples
from onnx_si.scan.feature_maps import KINDS
from onnx_si.scan.features import counted_features
from onnx_si.stats.conformal import Ranking
from tests.graphs import Graph, runtime_function

SIDE = 32
ROWS, COLUMNS = np.mgrid[:SIDE, :SIDE]


def white(rng):
    return rng.standard_normal((1, SIDE, SIDE))


def cloudy(rng):
    return 0.1 * white(rng) + 10 * ndimage.gaussian_filter(white(rng), 3)


def scratched(rng):
    """Thin harmless lines, anywhere."""
    image = 0.2 * white(rng)
    image[0, rng.integers(SIDE, size=3)] += rng.normal(0, 3, (3, 1))
    image[0, :, rng.integers(SIDE, size=3)] += rng.normal(0, 3, (3, 1))
    return image


def lit(rng):
    """One pattern, under a light that varies."""
    return (np.sin(ROWS / 2) + 0.2 * white(rng)) * np.exp(rng.normal(0, 0.5)) + rng.normal(0, 3)


def lit_and_scratched(rng):
    return (3 * np.sin(ROWS / 2) + scratched(rng)) * np.exp(rng.normal(0, 0.5)) + rng.normal(0, 3)


def patchy(rng):
    """A rough patch, anywhere."""
    return white(rng) * (0.3 + 2 * square(rng, 10))


def hot_pixels(rng):
    """Some places are always noisy."""
    return white(rng) * np.where((ROWS % 8 == 0) & (COLUMNS % 8 == 0), 6, 1)


def binary(rng):
    return np.sign(white(rng))


def coloured(rng):
    return white(rng) + 0.03 * rng.standard_normal((3, SIDE, SIDE))


def square(rng, side):
    top, left = rng.integers(2, SIDE - side - 1, 2)
    return (abs(ROWS - top - side // 2) <= side // 2) & (
        abs(COLUMNS - left - side // 2) <= side // 2
    )


DEFECTS = {
    "pinhole": lambda rng, image: square(rng, 1),
    "spot": lambda rng, image: square(rng, 3),
    "blob": lambda rng, image: square(rng, 9),
    "stain": lambda rng, image: square(rng, 3) * (np.arange(len(image)) == 0)[:, None, None],
    "crack": lambda rng, image: (COLUMNS + rng.integers(-4, 5) == ROWS) & (abs(ROWS - 16) < 11),
    "roughness": lambda rng, image: square(rng, 7) * (-1.0) ** (ROWS + COLUMNS),
    "noise": lambda rng, image: white(rng),
    "dim pinhole": lambda rng, image: square(rng, 1) * image.std(),
    "dim blot": lambda rng, image: square(rng, 5) * image.std(),
}


def model_of(name, channels):
    graph = Graph((1, channels, SIDE, SIDE))
    if name == "blurring":
        graph.op("AveragePool", "x", kernel_shape=[5, 5], pads=[2] * 4)
    elif name == "halving":
        graph.op("Mul", "x", 0.5)
    else:  # It copies all but a corner.
        graph.op("Mul", "x", np.where(ROWS + COLUMNS, 1.0, 0.5))
    return graph.model()


def finder(background, model_name):
    """A function that gives the shares of planted defects found: by all, and without each kind."""
    rng = np.random.default_rng(0)
    normal = np.array([background(rng) for _ in range(150)])
    model = model_of(model_name, normal.shape[1])
    scan = onnx_si.fit(model, normal, shrinkage=1, layout="channels-first", jobs=1).scan
    counted = counted_features(scan.feature_maps, "both")
    kinds = np.repeat([feature_map.name for feature_map in scan.feature_maps], 2)
    run = runtime_function(model)

    def share(features, used):
        normal, new = (scan.standardisation.statistics(f, used) for f in (scan.features, features))
        return np.mean(Ranking(normal, scan.groups).pvalues(new) <= 0.05)

    def found(defect, size):
        rng = np.random.default_rng(1)
        images = [background(rng) for _ in range(60)]
        images = np.float32([x + size * DEFECTS[defect](rng, x) for x in images])
        samples = Samples(images, run(images[:, None])[:, 0], None)
        features = scan.baseline.features(scan.feature_maps, samples)
        without = {kind: share(features, counted & (kinds != kind)) for kind in KINDS}
        return share(features, counted), without

    return found


# For each kind: the normal images, the model, the defect and its size.
CASES = {
    "residual": (hot_pixels, "halving", "noise", 1),
    "residual core": (patchy, "halving", "spot", 2),
    "core": (patchy, "blurring", "blob", 1),
    "image": (binary, "copying", "roughness", 0.8),
    "own image": (lit, "blurring", "dim blot", 0.4),
    "own core": (lit_and_scratched, "blurring", "dim blot", 1),
    "lines": (patchy, "halving", "crack", 4),
    "specks": (cloudy, "copying", "noise", 0.4),
    "own specks": (lit_and_scratched, "halving", "dim pinhole", 4),
    "lone specks": (patchy, "blurring", "pinhole", 8),
    "texture": (cloudy, "halving", "roughness", 0.25),
    "colour": (coloured, "halving", "stain", 0.6),
    "whole error": (patchy, "halving", "noise", 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_without_it_far_fewer_are_found(kind):
    background, model, defect, size = CASES[kind]
    by_all, without = finder(background, model)(defect, size)
    assert by_all >= 0.5 and without[kind] <= by_all - 0.15
