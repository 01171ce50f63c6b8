"""The model's own verdict: `pvalue_model`, and `--scan model`."""

import numpy as np
import pytest
from scipy import ndimage

import onnx_si
from onnx_si import SelectiveTest
from tests.api.test_conformal import anomalib_export, fitter, plain, rough, scanned  # noqa: F401
from tests.graphs import Graph, autoencoder, runtime_function, saved

MODEL = autoencoder((1, 1, 12, 16))


def test_it_is_the_rank_of_a_score_that_is_worked_out_by_hand():
    def scores(images):
        residuals = images - runtime_function(MODEL)(images[:, None, None])[:, 0, 0]
        return np.abs(ndimage.uniform_filter(residuals, (1, 3, 3), mode="constant"))

    normal, image = plain(60, 0), plain(1, 1)
    image[0, 2:5, 2:5] += 5
    image[0, 8:11, 11:14] -= 2.5
    largest, score = scores(normal).max((1, 2)), scores(image)[0]
    test = SelectiveTest(MODEL, profile=onnx_si.fit(MODEL, normal), scan="model")
    result = test.detect(image[0])
    labels, count = ndimage.label(score > np.sort(largest)[-3], np.ones((3, 3)))
    peaks = sorted(ndimage.maximum(score, labels, range(1, count + 1)), reverse=True)
    expected = [(1 + (largest >= peak).sum()) / 61 for peak in peaks]
    assert [found.pvalue for found in result.findings] == pytest.approx(expected)
    assert result.pvalue_model == result.pvalue_conformal == expected[0] and count >= 2
    assert (result.anomaly_mask == (labels > 0)).all()
    assert {found.layer for found in result.findings} == {"model"}
    other = SelectiveTest(MODEL, profile=test.profile, filter="mean:5").detect(image[0])
    assert other.pvalue_model is None


FORMS = {
    "groups": (MODEL, (12, 16), {"groups": np.arange(60) // 2}),
    "mask": (MODEL, (12, 16), {"mask": np.arange(192).reshape(12, 16) < 150}),
    "tiles": (MODEL, (20, 30), {"tile": True}),
    "patches": (MODEL, (12, 32), {"patches": 16}),
    "volume": (autoencoder((1, 1, 6, 8, 10)), (6, 8, 10), {}),
    "map": (anomalib_export(), (3, 12, 16), {"score": "output"}),
}


@pytest.mark.parametrize("form", FORMS)
def test_it_finds_a_spot_in_every_form_of_data(form):
    model, shape, options = FORMS[form]
    images = plain(2, 1, shape)
    images[1, ..., 2:5, 4:7] += 8
    profile = onnx_si.fit(model, plain(60, 0, shape), **options)
    test = SelectiveTest(model, profile=profile, scan="model", search="none", jobs=1)
    results = list(test.run_many(images))
    flagged = [result for result in results if result.anomalous]
    assert flagged == [results[len(results) // 2]]
    assert all(result.pvalue_conformal == result.pvalue_model for result in results)
    row, column = flagged[0].findings[0].peak[-2:]
    assert 1 <= row <= 5 and 3 <= column <= 7


def test_a_blind_model_is_not_credited_with_what_the_scan_finds(cli):
    graph, gain = Graph((1, 1, 12, 16)), np.ones((12, 16))
    gain[:2, :2] = 0.5
    graph.op("Mul", "x", gain)
    flawed = plain(30, 2)
    flawed[:, 6:9, 8:11] += 6
    for name, images in ("good", plain(120, 0)), ("more", plain(60, 1)), ("bad", flawed):
        np.save(name, images)
    cli("fit", saved(graph.model(), "m.onnx"), "good.npy", "-o", "p")
    words = ["m.onnx", "--profile=p", "--search=none"]
    (rates,) = cli.rows("evaluate", *words, "--normal=more.npy", "--anomalous=bad.npy")
    found = {name: each["detections"]["rate"] for name, each in rates["methods"].items()}
    assert found["conformal"] == 1 and max(found["model"], found["squared_error"]) < 0.3
    rows = cli.rows("test", *words, "bad.npy")
    assert np.mean([row["findings"][0]["in_region"] for row in rows]) < 0.2


def test_a_volumes_mask_and_map_are_saved_on_its_grid(cli):
    nibabel = pytest.importorskip("nibabel")
    model, volume = autoencoder((1, 1, 6, 8, 10)), plain(1, 1, (6, 8, 10))[0]
    volume[1:4, 4:7, 6:9] += 8
    affine = np.array([[-2.0, 0, 0, 5], [0, 1, 0, -3], [0, 0, 3, 7], [0, 0, 0, 1]])
    nibabel.save(nibabel.Nifti1Image(volume, affine), "v.nii.gz")
    onnx_si.fit(model, plain(60, 0, (6, 8, 10))).save("p")
    words = ["test", saved(model, "m.onnx"), "v.nii.gz", "--profile=p", "--search=none"]
    cli(*words, "--save-region=m.nii.gz", "--save-map=h.nii")
    for name in "m.nii.gz", "m-anomaly.nii.gz", "h.nii":
        stored = nibabel.load(name)
        assert (stored.affine == affine).all()
        assert stored.get_fdata()[2, 5, 7] > stored.get_fdata()[5, 0, 0]
