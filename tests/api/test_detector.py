"""`Detector`: its conventions, the forms of an image, and drift."""

import io
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import onnx_si
from onnx_si import Detector
from onnx_si.models.washers import washers
from onnx_si.stats.conformal import Cusum, Ranking
from tests.binomial import assert_at_most

MODEL = onnx_si.example("vae_washers.onnx")
NEW = washers(10, 2, 5)[0]


@pytest.fixture(scope="module")
def detector():
    return Detector(Path(MODEL).read_bytes()).fit(map(Image.fromarray, washers(100, 1)[0]))


@pytest.mark.parametrize("scan", ["all", "model"])
def test_it_gives_what_a_test_gives(detector, scan):
    other = pickle.loads(pickle.dumps(Detector(MODEL, profile=detector.profile_, scan=scan)))
    test = onnx_si.SelectiveTest(MODEL, profile=detector.profile_, scan=scan)
    pairs = [(other(image), test.detect(image)) for image in NEW]
    for small, whole in pairs:
        assert (small.pvalue, small.anomalous) == (whole.pvalue_conformal, whole.anomalous)
        assert small.findings == whole.findings and (small.map == whole.map).all()
    assert other.predict(NEW).tolist() == [-1 if whole.anomalous else 1 for _, whole in pairs]
    assert set(other.predict(NEW)) == {-1, 1}


def test_every_form_of_an_image_has_the_outcome_of_its_file(detector, tmp_path):
    picture = Image.fromarray(NEW[1])
    picture.convert("RGB").save(tmp_path / "x.png")
    np.save(stream := io.BytesIO(), NEW[1])
    forms = [
        NEW[1],
        np.dstack([NEW[1]] * 3),
        picture,
        picture.convert("RGBA"),
        picture.convert("P"),
    ]
    forms += [(tmp_path / "x.png").read_bytes(), stream.getvalue()]
    expected = detector(tmp_path / "x.png")
    assert all((detector(form).map == expected.map).all() for form in forms)
    assert detector.pvalues(forms).tolist() == [expected.pvalue] * len(forms)
    with pytest.raises(onnx_si.InputError, match="<image> cannot be read"):
        detector(b"not a picture")
    with pytest.raises(onnx_si.InputError, match="wrong shape"):
        detector(np.dstack([NEW[1], NEW[2], NEW[3]]))


def test_it_keeps_scikit_learns_conventions(detector):
    unfitted = Detector(MODEL, alpha=0.1)
    assert Detector(**unfitted.get_params()).get_params() == {"model": MODEL, "alpha": 0.1}
    assert not hasattr(unfitted, "profile_")
    with pytest.raises(onnx_si.OptionError, match="not fitted"):
        unfitted.predict(NEW)
    with pytest.raises(onnx_si.OptionError, match="no option 'alpah'"):
        Detector(MODEL, alpah=0.1)
    level = detector(NEW[1]).pvalue
    at_the_level = unfitted.set_params(profile=detector.profile_, alpha=level)
    assert at_the_level.decision_function(NEW[1:2]) < 0
    assert (at_the_level.score_samples(NEW) == detector.pvalues(NEW)).all()
    with pytest.raises(onnx_si.OptionError, match="too few"):
        at_the_level.set_params(alpha=1e-4).predict(NEW)


def test_a_monitor_tells_of_more_gain_and_not_of_a_few_defects(detector):
    watch = detector.monitor()
    assert not any(watch(image).drifted for image in washers(200, 3, 10)[0])
    with pytest.warns(onnx_si.OnnxSiWarning, match="lighting, the gain") as said:
        drifted = [watch(np.uint8((1.2 * x).clip(0, 255))).drifted for x in washers(40, 4)[0]]
    assert drifted[-1] and len(said) == 1
    assert not [watch(image).drifted for image in washers(60, 5)[0]][-1]


def test_false_alarms_of_drift_are_as_rare_as_stated_with_any_profile():
    """In 1,000 images at most one stream in a hundred has one, and one profile in a hundred."""
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(300):
        ranking = Ranking(1e6 * rng.random(39), np.arange(39))
        stream = np.where(rng.random(1000) < 0.05, 2e6, 1e6 * rng.random(1000))
        alarms += any(map(Cusum(ranking).add, ranking.pvalues(stream).tolist()))
    assert_at_most(alarms, 300, 0.02)


@pytest.mark.parametrize("given", [None, "0"])
def test_telemetry_is_off_before_onnxruntime_loads_unless_the_user_has_chosen(given, tmp_path):
    (tmp_path / "onnxruntime.py").write_text(
        "import os; os._exit(40 + int(os.environ['ORT_DISABLE_TELEMETRY']))"
    )
    variables = {n: v for n, v in os.environ.items() if n != "ORT_DISABLE_TELEMETRY"}
    variables |= {"ORT_DISABLE_TELEMETRY": given} if given else {}
    done = subprocess.run(
        [sys.executable, "-c", "import onnx_si, onnxruntime"], cwd=tmp_path, env=variables
    )
    assert done.returncode == 40 + int(given or 1)
