"""What each release gave and stored, in `data/release_*`, written by that release itself."""

import csv
import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pytest

import onnx_si
from onnx_si.cli.main import main
from tests.conftest import read_rows

pytestmark = pytest.mark.slow

SAMPLES = Path(__file__).parent / "data/release_0_1"
RELEASES = {
    folder: json.loads((folder / "results.json").read_text())
    for folder in sorted(SAMPLES.parent.glob("release_*"))
}
RESULTS = RELEASES[SAMPLES]
TABLES = {
    "release_0_1": "--profile fitted.profile --mask mask.npy --per-component",
    "release_0_2": "--profile fitted.profile --per-component",
    "release_0_3": "--profile fitted.profile --per-component",
    "release_0_4": "--profile fitted.profile --per-component",
}

# These tell what a run cost, or which version made it.
COSTS = {
    "seconds",
    "pieces",
    "probes",
    "survey_points",
    "verified_points",
    "max_verification_error",
}
LABELS = {"version", "written_by", "verdict", "warnings"}

COMMANDS = {
    "test": "decoder latent model-output input layout scale offset channel threshold filter "
    "direction score normalize mask sigma covariance ar1 profile contrast reference null-value "
    "alternative alpha per-component randomize seed search method verify no-verify device memory "
    "max-pieces jobs scheduler json csv resume report plot save-region select probes",
    "fit": "decoder latent model-output input layout scale offset channel score filter direction "
    "mask output quantile shrinkage json groups windows select",
    "evaluate": "normal anomalous truth anomalous-mask groups plot profile search json",
    "calibrate": "groups count signal family distance shape plot profile threshold sigma json",
    "inspect": "decoder latent model-output input layout score shape json",
    "ops": "json",
    "example": "json",
}


def assert_same(now, then, tolerance, path=""):
    """`now` may have further keys."""
    if isinstance(then, dict):
        # A finding's size is that of its outline, which now fits the anomaly.
        redrawn = {"size"} if path.endswith("/findings") else set()
        if "mask_reaches_model" in now.get("warning_codes", ()):
            assert now["warning_codes"] == ["mask_reaches_model", *then["warning_codes"]]
            redrawn.add("warning_codes")
        # Where no p-value can reach the level, there is now no verdict.
        if "anomalous" in then and "too_few_images" in now.get("warning_codes", ()):
            assert (then["anomalous"], now["anomalous"]) == (False, None)
            redrawn.add("anomalous")
        for key in then.keys() - COSTS - LABELS - redrawn:
            assert_same(now[key], then[key], tolerance, f"{path}/{key}")
        assert then.keys() <= now.keys(), path
    elif isinstance(then, list):
        assert len(now) == len(then), path
        for ours, theirs in zip(now, then):
            assert_same(ours, theirs, tolerance, path)
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=tolerance, abs=tolerance), path
    else:
        assert now == then, path


@pytest.fixture
def samples(cli, vae):
    shutil.copytree(SAMPLES, ".", dirs_exist_ok=True)
    shutil.copy(vae, "m.onnx")


@pytest.mark.parametrize(
    ("folder", "line"),
    [(f, line) for f, lines in RELEASES.items() for line in lines],
    ids=lambda x: Path(x).name,
)
def test_a_command_gives_the_same_values(folder, line, cli, samples):
    shutil.copytree(folder, ".", dirs_exist_ok=True)
    tolerance = 2e-3 if "sampled" in line else 2e-6 if folder == SAMPLES else 1e-5
    assert_same(cli.rows(*line.split()), RELEASES[folder][line], tolerance)


def test_every_option_and_name_is_still_there():
    for name, flags in COMMANDS.items():
        known = {f for p in main.commands[name].params for f in (*p.opts, *p.secondary_opts)}
        assert {f"--{flag}" for flag in flags.split()} <= known
    names = "Calibration Finding InputError LimitError ModelError OnnxSiError OnnxSiWarning "
    names += (
        "Evaluation evaluate OptionError Profile Result SelectiveTest VerificationError "
        "calibrate example fit inspect"
    )
    assert set(names.split()) <= set(onnx_si.__all__)
    assert {"quantile", "shrinkage", "progress"} <= {*inspect.signature(onnx_si.fit).parameters}


def test_the_python_names_give_the_same_values(samples):
    (_, then, *_), profile = (
        RESULTS["test m.onnx images.npy --profile fitted.profile"],
        "fitted.profile",
    )
    test = onnx_si.SelectiveTest(model="m.onnx", profile=onnx_si.Profile.load(profile))
    _, result, *_ = test.run_many("images.npy")
    assert_same({key: getattr(result, key) for key in then}, then, 2e-6)
    assert result.confidence_interval(0.95) == pytest.approx((then["ci_low"], then["ci_high"]))
    assert result.region.shape == result.score.shape == result.reconstruction.shape == (16, 16)
    assert (result.pvalue_conformal, result.anomalous, result.anomaly_peak) == (None, None, None)
    assert test.profile.threshold == next(iter(RESULTS.values()))[0]["threshold"]


@pytest.mark.parametrize(
    ("name", "codes"),
    [
        ("release_0_1/fitted", ["old_profile"]),
        ("release_0_2/masked", ["old_profile"]),
        ("release_0_2/grouped", ["old_profile", "approximate_level"]),
    ],
)
def test_an_old_profile_keeps_its_verdicts_advises_a_new_fit_and_saves_whole(name, codes, samples):
    profile = onnx_si.Profile.load(SAMPLES.parent / f"{name}.profile")
    _, result, *_ = onnx_si.SelectiveTest("m.onnx", profile=profile).run_many("images.npy")
    assert (result.noise_fits, result.warning_codes) == (None, codes)
    assert result.significant == (result.pvalue <= 0.05)
    assert not result.anomalous or result.findings[0].confirmed
    profile.save("again")
    assert onnx_si.Profile.load("again").sha256 == profile.sha256


def cells(path="table.csv"):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("release", TABLES)
def test_a_table_resumes_with_every_cell_in_its_place(release, cli, samples):
    folder, words = SAMPLES.with_name(release), f"test m.onnx images.npy {TABLES[release]}".split()
    shutil.copytree(folder, ".", dirs_exist_ok=True)
    before = cells()
    rows = cli.rows(*words, "--csv=table.csv", "--resume", "--report=r.html")
    assert [row["seconds"] for row in rows] == [
        row["seconds"] for row in read_rows(folder / "table.csv")
    ]
    assert [row["findings"] is None for row in rows] == [release == "release_0_1"] * 4
    for old, new in zip(before, cells(), strict=True):
        for column, cell, now in zip(before[0], old, new):
            if column in ("components", "findings") and cell != column:
                assert_same(json.loads(now), json.loads(cell), 0)
            elif (release, column, cell) == ("release_0_2", "anomalous", "false"):
                assert now == ""  # Its profile ranks too few images for a verdict.
            else:
                assert now == cell
    cli(*words, "reference.npy", "--csv=table.csv", "--resume")
    assert len(read_rows("table.csv")) == 5


def test_a_table_without_any_one_key_or_option_resumes(cli, samples):
    """So will this release's, once a later one has more of them."""
    words = ["test", "m.onnx", "images.npy", "--csv=table.csv"]
    first, (header, *rows) = cli.rows(*words), cells()
    for dropped, option in (
        ("noise_fits", "alternative"),
        ("pvalue_oc", "select"),
        ("probes", "ar1"),
    ):
        with open("table.csv", "w", encoding="utf-8-sig", newline="") as file:
            table = csv.DictWriter(file, [c for c in header if c != dropped], extrasaction="ignore")
            table.writeheader()
            for row in (dict(zip(header, row)) for row in rows):
                kept = {k: v for k, v in json.loads(row["settings"]).items() if k != option}
                table.writerow(row | {"settings": json.dumps(kept)})
        again = cli.rows(*words, "--resume")
        assert [row["seconds"] for row in again] == [row["seconds"] for row in first]
        assert cells()[0] == header


@pytest.mark.parametrize("name", ["fitted", "grouped", "masked"])
def test_a_profile_of_version_3_saves_whole_and_says_what_it_lacks(name, samples):
    profile = onnx_si.Profile.load(SAMPLES.parent / f"release_0_3/{name}.profile")
    profile.save("again")
    assert onnx_si.Profile.load("again").sha256 == profile.sha256
    test = onnx_si.SelectiveTest("m.onnx", profile=profile, search="none")
    assert {result.pvalue_model for result in test.run_many("images.npy")} == {None}
    with pytest.raises(onnx_si.OnnxSiError, match="fit"):
        onnx_si.SelectiveTest("m.onnx", profile=profile, scan="model").detect("reference.npy")


@pytest.mark.parametrize("name", ["fitted", "grouped", "masked"])
def test_a_profile_of_version_4_keeps_its_hash_and_saves_whole(name, samples):
    folder = SAMPLES.with_name("release_0_4")
    then = next(rows for line, rows in RELEASES[folder].items() if f"{name}.profile" in line)
    onnx_si.Profile.load(folder / f"{name}.profile").save("again")
    assert onnx_si.Profile.load("again").sha256 == then[0]["settings"]["profile_sha256"]


def test_an_export_of_release_0_4_and_a_new_one_of_its_profile_agree(samples):
    folder = SAMPLES.with_name("release_0_4")
    onnx_si.export("m.onnx", "new.onnx", profile=folder / "masked.profile", scan="model")
    then, now = map(onnxruntime.InferenceSession, [folder / "detector.onnx", "new.onnx"])
    feed = {"image": np.load("images.npy").astype(np.float32)}
    for old, new in zip(then.run(None, feed), now.run(None, feed), strict=True):
        np.testing.assert_allclose(new, old, rtol=1e-5)
    described = [session.get_modelmeta().custom_metadata_map for session in (then, now)]
    assert described[0].items() <= described[1].items()
