"""Resizing, colour and standardising against Pillow, and results in the file's own pixels."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import onnx_si
from onnx_si import InputError, OptionError, SelectiveTest
from tests.graphs import Graph, autoencoder, saved

PHOTO = np.random.default_rng(0).integers(256, size=(45, 70, 3), dtype=np.uint8)
FILTERS = {"area": "BOX", "bilinear": "BILINEAR", "bicubic": "BICUBIC", "nearest": "NEAREST"}

pytestmark = pytest.mark.usefixtures("cli")


def prepared(values, shape, **options):
    Image.fromarray(values).save("a.png")
    return SelectiveTest(autoencoder((1, *shape)), **options)._pipeline.reader.one("a.png").values


def blind(*shape):
    """A model whose residual is the image itself."""
    graph = Graph(("n", *shape))
    graph.op("Mul", "x", 1e-9)
    return graph.model()


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("size", [(12, 16), (60, 90)])
def test_resizing_is_pillows(name, size):
    expected = Image.fromarray(PHOTO).resize(size[::-1], Image.Resampling[FILTERS[name]])
    ours = prepared(PHOTO, (3, *size), resize=name)
    np.testing.assert_allclose(255 * ours, np.moveaxis(np.asarray(expected), -1, 0), atol=1e-9)


def test_the_usual_recipe_resizes_the_shorter_side_crops_and_standardises():
    whole = np.asarray(Image.fromarray(PHOTO).resize((31, 20), Image.Resampling.BILINEAR))
    mean, std = [0.4, 0.5, 0.6], [0.1, 0.2, 0.3]
    expected = (whole[2:18, 8:24, ::-1] / 255 - mean) / std
    ours = prepared(PHOTO, (3, 16, 16), resize="bilinear:20", mean=mean, std=std, color="bgr")
    np.testing.assert_allclose(ours, np.moveaxis(expected, -1, 0), atol=1e-9)


def test_colour_is_mixed_down_when_asked_and_grey_is_repeated():
    grey = np.asarray(Image.fromarray(PHOTO).convert("L"))
    np.testing.assert_allclose(255 * prepared(PHOTO, (1, 45, 70), color="gray")[0], grey)
    np.testing.assert_allclose(255 * prepared(grey, (3, 45, 70)), [grey] * 3)


def test_nothing_is_resized_unasked():
    with pytest.raises(InputError, match=r"--resize.*--tile"):
        prepared(PHOTO, (3, 16, 16))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"resize": "lanczos"}, "expected one of"),
        ({"resize": "area:0"}, "expected one of"),
        ({"std": [1, 0, 1]}, "positive"),
        ({"mean": [1, 2]}, "has 2 values"),
        ({"mean": "a,b"}, "numbers"),
        ({"tile": True, "patches": 4}, "keep one"),
        ({"patches": 0}, "positive"),
    ],
)
def test_bad_values_are_named(options, cause):
    with pytest.raises(OptionError, match=cause):
        SelectiveTest(autoencoder((1, 3, 8, 8)), **options)


def test_results_and_masks_are_in_the_files_own_pixels(cli):
    rng, words = np.random.default_rng(0), [saved(blind(1, 16, 16), "m.onnx")]
    Path("good").mkdir()
    for i in range(40):
        np.save(f"good/{i}.npy", rng.standard_normal((64 + 16 * (i % 2), 160)))
    image, mask = rng.standard_normal((64, 160)), np.ones((64, 160), bool)
    image[40:52, 30:60] += 3
    image[8:20, 120:150] += 9
    mask[:28, 100:] = False
    np.save("x.npy", image)
    np.save("mask.npy", mask)
    cli("fit", *words, "good", "--resize=area", "-o", "p")
    words += ["x.npy", "--profile=p", "--mask=mask.npy", "--search=none", "--threshold=2.5"]
    (row,) = cli.rows("test", *words, "--save-region=r.npy")
    assert (row["anomaly_peak"], row["findings"][0]["box"]) == ([46, 45], [[40, 51], [30, 59]])
    assert (np.argwhere(np.load("r.npy"))[[0, -1]] == [[44, 40], [47, 49]]).all()


def test_enlarging_under_white_noise_is_warned_of():
    image = np.random.default_rng(0).standard_normal((8, 8))
    for size, warned in (16, True), (4, False):
        result = SelectiveTest(blind(1, size, size), resize="area").run(image)
        assert ("enlarged" in result.to_dict()["warning_codes"]) == warned


@pytest.mark.parametrize(
    ("taken", "advice"),
    [
        (lambda x: x, None),
        (lambda x: 255 * x, "--scale 1 fits"),
        (lambda x: 2 * x - 1, "--scale 0.00784313725 --offset -1 fits"),
        (lambda x: x[..., ::-1], "--color bgr fits"),
        (lambda x: (x - [0.485, 0.456, 0.406]) / [0.229, 0.224, 0.225], "--std 0.229,0.224,0.225"),
    ],
)
def test_fit_finds_the_preparation_that_the_model_knows(taken, advice, cli):
    rng = np.random.default_rng(0)
    scene = rng.uniform(0.2, 0.8, (12, 12, 3)) * [1, 0.7, 0.3]
    graph = Graph(("n", 3, 12, 12))
    graph.op("Add", graph.op("Mul", "x", 1e-6), np.moveaxis(taken(scene), -1, 0))
    Path("good").mkdir()
    for i, image in enumerate(255 * scene + rng.normal(0, 3, (8, 12, 12, 3))):
        Image.fromarray(image.astype(np.uint8)).save(f"good/{i}.png")
    said = cli("fit", saved(graph.model(), "m.onnx"), "good", "-o", "p").stderr
    assert advice in said if advice else "preparation" not in said


def test_twelve_bits_in_a_sixteen_bit_file_get_their_own_scale():
    rng = np.random.default_rng(0)
    scene, graph = rng.uniform(0.2, 0.8, (12, 12)), Graph(("n", 1, 12, 12))
    graph.op("Add", graph.op("Mul", "x", 1e-6), scene)
    with pytest.warns(onnx_si.OnnxSiWarning, match=f"--scale {1 / 4095:.9g} fits"):
        onnx_si.fit(graph.model(), (4095 * scene + rng.normal(0, 30, (60, 12, 12))).astype("u2"))
