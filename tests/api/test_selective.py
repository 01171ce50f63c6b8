import doctest
import json
import subprocess
import sys

import numpy as np
import pytest
from scipy import ndimage

import onnx_si
from onnx_si import InputError, OptionError, SelectiveTest
from tests import brute
from tests.graphs import autoencoder, runtime_function

COLOUR = np.random.default_rng(5).standard_normal((3, 6, 8))


@pytest.mark.parametrize("name", sorted(set(onnx_si.__all__) - {"__version__"}))
def test_the_examples_in_the_docstrings_run(name):
    public, runner = getattr(onnx_si, name), doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(public, name):
        runner.run(example)
    assert runner.failures == 0
    assert runner.tries > 0 or isinstance(public, type)


@pytest.mark.parametrize("name", ["vae_torch.onnx", "vae_keras.onnx"])
def test_the_examples_on_every_device(name, device, anomalous, monkeypatch):
    expected = SelectiveTest(onnx_si.example(name), device="cpu").run(anomalous)
    monkeypatch.setattr(onnx_si.pipeline.pipeline, "choose_device", lambda *_: device)
    result = SelectiveTest(onnx_si.example(name)).run(anomalous)
    assert (result.significant, result.method, result.device) == (True, "exact", device.name)
    assert result.log10_pvalue == pytest.approx(expected.log10_pvalue, abs=1e-7)
    assert result.pvalue_oc == pytest.approx(expected.pvalue_oc, abs=1e-7)


def normalised(score):
    return (score - score.min()) / np.ptp(score)


SCORES = [
    (
        {"score": "channel-sum", "threshold": 4.5},
        lambda x, r: np.broadcast_to(np.abs(r).sum(axis=0), x.shape),
    ),
    ({"score": "output", "threshold": 0.3}, lambda x, r: x - r),
    ({"normalize": True, "threshold": 0.7}, lambda x, r: normalised(np.abs(r))),
    ({"score": "output", "normalize": True, "threshold": 0.8}, lambda x, r: normalised(x - r)),
    ({"direction": "darker", "threshold": 1.5}, lambda x, r: -r),
    (
        {"filter": "gaussian:7:0.8", "threshold": 0.7},
        lambda x, r: np.abs(
            ndimage.gaussian_filter(r, 0.8, radius=3, axes=(1, 2), mode="constant")
        ),
    ),
]


@pytest.mark.parametrize(("options", "score"), SCORES)
def test_each_score_matches_brute_force(options, score, device, monkeypatch):
    monkeypatch.setattr(onnx_si.pipeline.pipeline, "choose_device", lambda *_: device)
    model = autoencoder((1, 3, 6, 8))
    function = runtime_function(model)

    def scores(x):
        return score(x, x - function([x[None]])[0, 0])

    result = SelectiveTest(model, **({"filter": "none"} | options)).run(COLOUR)
    np.testing.assert_allclose(result.score, scores(COLOUR), atol=1e-5)
    expected = brute.pvalue(lambda x: scores(x) >= options["threshold"], COLOUR)
    assert result.pvalue == pytest.approx(expected, abs=1e-4)


def test_a_segmentation_map_flags_every_channel_of_a_pixel():
    model = autoencoder((1, 3, 6, 8), after=lambda g, x: g.op("Sigmoid", g.op("ReduceSum", x, [1])))
    function = runtime_function(model)
    result = SelectiveTest(model, score="output", threshold=0.6).run(COLOUR)
    expected = brute.pvalue(
        lambda x: np.broadcast_to(function([x[None]])[0, 0] >= 0.6, x.shape), COLOUR
    )
    assert result.pvalue == pytest.approx(expected, abs=1e-4)


def test_a_sampled_map_keeps_its_precision_on_images_of_a_large_scale():
    model = autoencoder((1, 3, 6, 8), before=lambda g, x: g.op("Sub", x, 1000.0))
    exact, sampled = (
        SelectiveTest(model, score="output", threshold=0.3, method=m).run(COLOUR + 1000)
        for m in ("auto", "sampled")
    )
    np.testing.assert_allclose(sampled.intervals, exact.intervals, atol=2e-4)


def test_each_contrast_has_its_statistic(vae, anomalous):
    x = anomalous.astype(float)
    region = SelectiveTest(vae).run(x).region
    total, weight = (
        ndimage.gaussian_filter(v, 1.0, radius=2, mode="constant") for v in (x, np.ones_like(x))
    )
    blurred = total / weight
    ring = ndimage.binary_dilation(region, np.ones((5, 5))) & ~region
    expected = {
        "background": x[region].mean() - x[~region].mean(),
        "neighbors:2": x[region].mean() - x[ring].mean(),
        "smoothed:5:1.0": blurred[region].mean() - blurred[~region].mean(),
        "max": x[region].max() - x[~region].mean(),
        (lambda found: 2.0 * found): 2 * x[region].sum(),
    }
    for contrast, statistic in expected.items():
        assert SelectiveTest(vae, contrast=contrast).run(x).statistic == pytest.approx(statistic)
    paired = SelectiveTest(vae, reference=x.T).run(x)
    assert paired.statistic == pytest.approx((x - x.T)[region].mean())
    assert paired.standard_error == pytest.approx(np.sqrt(2 / region.sum()))


def test_a_full_covariance_is_in_the_order_of_the_users_array():
    variances, model = (
        np.random.default_rng(0).uniform(0.5, 2, (6, 8, 3)),
        autoencoder((1, 3, 6, 8)),
    )
    full = SelectiveTest(model, threshold=0.7, covariance=np.diag(variances.ravel()))
    each = SelectiveTest(model, threshold=0.7, covariance=np.moveaxis(variances, -1, 0))
    assert full.run(np.moveaxis(COLOUR, 0, -1)).pvalue == pytest.approx(each.run(COLOUR).pvalue)


def test_components_part_the_region_and_are_compared_with_what_is_outside_it(vae, anomalous):
    anomalous[12:15, 1:4] -= 4
    result = SelectiveTest(vae, per_component=True).run(anomalous)
    assert len(result.components) > 1
    assert (sum(part.region for part in result.components) == result.region).all()
    for part in result.components:
        assert part.statistic == pytest.approx(
            anomalous[part.region].mean() - anomalous[~result.region].mean(), abs=1e-5
        )


def test_a_randomized_test_repeats_from_its_recorded_seed(vae, anomalous):
    first = SelectiveTest(vae, randomize=0.25).run(anomalous)
    again, other = (
        SelectiveTest(vae, randomize=0.25, seed=first.settings["seed"] + i).run(anomalous)
        for i in (0, 1)
    )
    assert (again.log10_pvalue, again.ci_low) == (first.log10_pvalue, first.ci_low)
    assert other.log10_pvalue != first.log10_pvalue


@pytest.mark.parametrize("kind", ["zero", "constant", "mostly black"])
@pytest.mark.parametrize("search", ["guided", "exhaustive"])
def test_images_full_of_ties_take_few_pieces(vae, kind, search):
    image = np.full((16, 16), 5.0 * (kind == "constant"))
    image[6:8, 6:8] += 6 * (kind == "mostly black")
    result = SelectiveTest(vae, search=search).run(image)
    assert result.status == ("tested" if kind == "mostly black" else "no_region")
    assert result.pieces < 3000


def test_an_empty_region_hints_at_the_largest_score(vae, anomalous):
    result = SelectiveTest(vae, threshold=50).run(anomalous)
    assert (result.status, result.region_size, result.pvalue, result.ci_low) == (
        "no_region",
        0,
        None,
        None,
    )
    assert f"the largest is {result.score.max():.4g}" in result.message


def test_a_score_exactly_on_the_threshold_gives_no_pvalue():
    model, image = (
        autoencoder(after=lambda g, x: g.op("Mul", g.op("Relu", g.op("Sub", x, 99.0)), 2.0)),
        np.zeros((8, 8)),
    )
    image[2, 2] = 2
    with pytest.raises(InputError, match="ties with the threshold"):
        SelectiveTest(model, threshold=2, filter="none").run(image)


def test_a_pixel_within_float32_rounding_of_the_threshold_is_decided_in_float64():
    model = autoencoder((1, 3, 6, 8))
    scores = SelectiveTest(model).run(COLOUR).score
    for threshold in np.sort(scores.ravel())[-20:-10]:
        assert SelectiveTest(model, threshold=threshold).run(COLOUR).status == "tested"


def test_a_noise_level_far_from_sigma_is_warned_of(vae, anomalous):
    assert SelectiveTest(vae).run(anomalous).warnings == []
    with pytest.warns(onnx_si.OnnxSiWarning, match=r"it looks like 0\.\d+, not 1"):
        SelectiveTest(vae).run(anomalous / 10)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sigma": 0}, "--sigma must be positive"),
        ({"sigma": float("nan")}, "--sigma must be positive"),
        ({"sigma": "1"}, "must be a number"),
        ({"treshold": 1}, "try 'threshold'"),
        ({"threshold": -1}, "must be positive"),
        ({"ar1": 1}, "between -1 and 1"),
        ({"filter": "mean:4"}, "odd"),
        ({"filter": "median:3"}, "expected mean:SIZE"),
        ({"contrast": "neighbors:0"}, "R > 0"),
        ({"alternative": "both"}, "one of two-sided"),
        ({"sigma": 1, "covariance": np.ones((16, 16))}, "keep one"),
        ({"contrast": "max", "reference": np.ones((16, 16))}, "contrast of its own"),
        ({"normalize": True}, "between 0 and 1"),
    ],
)
def test_a_wrong_option_is_named(vae, options, cause):
    with pytest.raises(OptionError, match=cause):
        SelectiveTest(vae, **options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"covariance": np.eye(100)}, "not of the image's size"),
        ({"covariance": -np.ones((16, 16))}, "negative"),
        ({"covariance": np.zeros((16, 16))}, "no variance"),
        ({"covariance": np.triu(np.ones((256, 256)))}, "not symmetric"),
        ({"sigma": 1e-140}, "standard errors from its null value"),
        ({"mask": np.ones((8, 8))}, "expected 16 x 16, received 8 x 8"),
        ({"mask": np.zeros((16, 16))}, "no non-zero pixel"),
        ({"reference": np.full((16, 16), np.nan)}, "NaN"),
    ],
)
def test_an_assumption_that_cannot_hold_is_named(vae, anomalous, options, cause):
    with pytest.raises(InputError, match=cause):
        SelectiveTest(vae, **options).run(anomalous)


def test_the_settings_repeat_the_run(vae, anomalous):
    first = SelectiveTest(vae, ar1=0.2, contrast="neighbors:2", randomize=0.3).run(anomalous)
    settings = json.loads(json.dumps(first.settings))
    options = {
        name: value for name, value in settings.items() if name in onnx_si.records.options.SPECS
    }
    assert (
        SelectiveTest(settings["model"], **options).run(anomalous).log10_pvalue
        == first.log10_pvalue
    )


@pytest.mark.parametrize("with_profile", [False, True])
def test_a_plain_test_loads_no_heavy_library(with_profile, vae, tmp_path):
    code = (
        "import sys; from onnx_si.cli.main import main; "
        "main(['test', *sys.argv[1:], '--device=cpu'], standalone_mode=False); print(*sys.modules)"
    )
    command = [sys.executable, "-c", code, vae, onnx_si.example("anomalous.npy")]
    if with_profile:
        onnx_si.fit(vae, np.random.default_rng(0).normal(size=(40, 16, 16))).save(tmp_path / "p")
        command.append(f"--profile={tmp_path / 'p'}")
    loaded = set(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split())
    heavy = "torch tensorflow scipy matplotlib PIL cupy loky ndonnx dateutil charset_normalizer"
    assert "onnxruntime" in loaded and not loaded & set(heavy.split())
