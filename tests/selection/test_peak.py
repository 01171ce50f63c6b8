"""Peak selection, against brute force."""

import numpy as np
import pytest
from scipy import ndimage

import onnx_si
from onnx_si import OptionError, SelectiveTest
from tests import brute
from tests.graphs import Graph, autoencoder, runtime_function


def peak_of(residual, sizes, threshold, mask, direction="both"):
    """The window, and what else is conditioned on: its place and size."""
    axes = residual.ndim - 1
    means = [ndimage.uniform_filter(residual, [1, *[k] * axes], mode="constant") for k in sizes]
    scores = np.array([m * (k / sizes[0]) ** (axes / 2) for m, k in zip(means, sizes)])
    scores = {"both": abs(scores), "brighter": scores, "darker": -scores}[direction]
    scores = np.where(mask, scores, -np.inf)
    which, channel, *centre = place = np.unravel_index(scores.argmax(), scores.shape)
    near = sizes[which] // 2 >= np.abs(np.indices(residual.shape[1:]).T - centre).max(axis=-1).T
    region = np.zeros(residual.shape, bool)
    region[channel] = near & (scores.max() >= threshold)
    return region & mask, place


@pytest.mark.parametrize(
    "options", [{}, {"search": "exhaustive"}, {"method": "sampled"}, {"probes": 0}]
)
@pytest.mark.parametrize(
    ("shape", "sizes", "direction", "masked"),
    [
        ((1, 10, 12), (3, 5), "both", False),
        ((1, 10, 12), (5, 1), "darker", True),
        ((3, 8, 9), (1, 3), "both", True),
        ((1, 40), (3, 5, 7), "brighter", False),
        ((1, 5, 6, 7), (1, 3), "both", False),
    ],
)
def test_it_matches_brute_force(shape, sizes, direction, masked, options):
    rng, model = np.random.default_rng(len(shape)), autoencoder((1, *shape))
    image, mask = rng.standard_normal(shape), rng.random(shape) > 0.2 * masked
    function = runtime_function(model)

    def select(x):
        return peak_of(x - function([x[None]])[0, 0], sizes, 0.4, mask, direction)

    region, place = select(image)
    select_as = f"peak:{','.join(map(str, sizes))}"
    result = SelectiveTest(
        model, select=select_as, threshold=0.4, direction=direction, mask=mask, **options
    ).run(image)
    assert (result.region == region).all()
    expected = brute.pvalue(lambda x: select(x)[0] & (select(x)[1] == place), image, mask=mask)
    assert result.pvalue == pytest.approx(expected, abs=1e-4)


def test_on_every_device(device, vae, anomalous, monkeypatch):
    expected = SelectiveTest(vae, select="peak", device="cpu").run(anomalous)
    monkeypatch.setattr(onnx_si.pipeline.pipeline, "choose_device", lambda *_: device)
    result = SelectiveTest(vae, select="peak").run(anomalous)
    assert result.log10_pvalue == pytest.approx(expected.log10_pvalue, abs=1e-6)
    assert result.log10_pvalue < -10


@pytest.mark.parametrize("method", ["auto", "sampled"])
def test_windows_that_tie_all_along_the_line_are_one(method):
    """On a 3 x 12 image, the three windows of 5 in a column hold the same pixels."""
    graph = Graph((1, 1, 3, 12))
    graph.op("Mul", "x", 0.5)
    image = np.random.default_rng(0).standard_normal((3, 12)) + 1.5 * (abs(np.arange(12) - 5) < 3)
    result = SelectiveTest(graph.model(), select="peak:5", threshold=0.1, method=method).run(image)
    assert (result.region_size, result.significant) == (15, True)


def test_below_the_threshold_there_is_no_region(vae, anomalous):
    assert SelectiveTest(vae, select="peak", threshold=99).run(anomalous).status == "no_region"


def test_a_profile_can_be_fitted_for_it():
    images = np.random.default_rng(0).standard_normal((200, 8, 8))
    profile = onnx_si.fit(autoencoder(), images[:100], select="peak:1,3", quantile=0.5)
    results = list(SelectiveTest(autoencoder(), profile=profile, jobs=1).run_many(images[100:]))
    assert 30 < sum(result.status == "tested" for result in results) < 70
    assert {(result.noise_fits, *result.warnings) for result in results} == {(True,)}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"filter": "mean:5"}, "leave out --filter"),
        ({"normalize": True, "threshold": 0.5}, "--normalize"),
        ({"per_component": True}, "leave out --per-component"),
        ({"select": "peak:4"}, "odd sizes"),
        ({"select": "peak:"}, "odd sizes"),
        ({"select": "valley"}, "expected region or peak"),
    ],
)
def test_what_makes_no_sense_with_it_is_refused(vae, options, cause):
    with pytest.raises(OptionError, match=cause):
        SelectiveTest(vae, **{"select": "peak"} | options)
