"""An exported detector in plain onnxruntime, against `test` on the same stored values."""

import os
import subprocess
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest

import onnx_si
from onnx_si.exporting.assembly import StandIn
from onnx_si.models.washers import washers
from tests.api.test_conformal import anomalib_export, plain
from tests.conftest import ROOT
from tests.graph.test_heads import conditional, logits_and_variance
from tests.graphs import autoencoder, saved

pytestmark = pytest.mark.slow

GREY = autoencoder((1, 1, 12, 16))
COLOUR = autoencoder((1, 3, 12, 16))
MASK = np.arange(192).reshape(12, 16) % 16 < 13
IMAGENET = {"mean": [0.485, 0.456, 0.406], "std": [0.229, 0.224, 0.225], "scale": 1 / 255}

# A model, the stored shape and type, and the options of `fit`.
FORMS = {
    "signal": (autoencoder((1, 1, 60)), (60,), "float32", {}),
    "sensors": (autoencoder((1, 5, 24)), (24, 5), "float64", {}),
    "table": (autoencoder((1, 1, 9)), (9,), "float64", {"layout": "channels-last"}),
    "volume": (autoencoder((1, 1, 6, 8, 10)), (6, 8, 10), "int16", {}),
    "groups": (GREY, (12, 16), "uint16", {"groups": np.arange(80) // 2}),
    "mask": (GREY, (12, 16), "uint8", {"mask": MASK, "direction": "brighter"}),
    "fixed batch": (autoencoder((3, 1, 12, 16)), (12, 16), "uint8", {"select": "peak"}),
    "colour": (COLOUR, (30, 41, 3), "uint8", {"resize": "bicubic:14", "color": "bgr", **IMAGENET}),
    "mixed down": (GREY, (24, 35, 3), "uint8", {"resize": "opencv", "color": "gray"}),
    "one channel": (GREY, (12, 16, 3), "float32", {"channel": 1, "filter": "gaussian:5:1"}),
    "grey as colour": (COLOUR, (12, 16), "float32", {"score": "channel-sum"}),
    "tiles": (GREY, (29, 37), "uint8", {"tile": True}),
    "map": (anomalib_export(), (3, 12, 16), "float32", {"score": "output"}),
    "head": (
        logits_and_variance(),
        (12, 16),
        "float32",
        {"activation": "sigmoid", "output_channels": 0},
    ),
}
# Tracing the scan takes seconds. The other forms differ only in what comes before it.
WHOLE_SCAN = ("sensors", "table", "colour", "map")


def stored(count, seed, shape, kind):
    images = 100 + 10 * plain(count, seed, shape)
    images.reshape(count, -1)[: seed * count // 2, 3:8] += 70
    return images.astype(kind)


@pytest.mark.parametrize("form", FORMS)
def test_it_gives_our_pvalues_and_our_map(form, tmp_path):
    model, shape, kind, options = FORMS[form]
    profile = onnx_si.fit(model, stored(80, 0, shape, kind), shrinkage=1, **options)
    images = stored(12, 1, shape, kind)
    for scan in ["all", "model"] if form in WHOLE_SCAN else ["model"]:
        onnx_si.export(model, tmp_path / "d.onnx", profile=profile, scan=scan)
        onnx.checker.check_model(tmp_path / "d.onnx")
        session = onnxruntime.InferenceSession(tmp_path / "d.onnx")
        pvalues, maps = session.run(None, {"image": images})
        test = onnx_si.SelectiveTest(model, profile=profile, search="none", scan=scan)
        ours = [test.detect(image) for image in images]
        assert pvalues.tolist() == [result.pvalue_conformal for result in ours]
        assert len(set(pvalues)) > 2
        np.testing.assert_allclose(maps, [result.map for result in ours], rtol=2e-3, atol=0.02)


def test_it_takes_single_patches_and_gives_a_gap_no_pvalue(cli):
    model = saved(autoencoder((1, 1, 32)), "m.onnx")
    np.save("log.npy", plain(1, 0, (3200,))[0])
    np.save("new.npy", new := plain(1, 1, (128,))[0])
    cli("fit", model, "log.npy", "--patches=32", "--scan=model", "-o", "p")
    assert "a batch of 32, float64" in cli("export", model, "--profile=p", "-o", "d.onnx").stdout
    rows = cli.rows("test", model, "new.npy", "--profile=p", "--search=none")
    new[100] = np.nan
    (pvalues,) = onnxruntime.InferenceSession("d.onnx").run(
        ["pvalue"], {"image": new.reshape(4, 32)}
    )
    assert pvalues[:3].tolist() == [row["pvalue_conformal"] for row in rows[:3]]
    assert np.isnan(pvalues[3])


def test_what_it_cannot_hold_is_refused(cli, vae):
    normal = plain(30, 0)
    onnx_si.fit(GREY, normal, mask=np.tile(MASK, (30, 1, 1))).save("masks")
    onnx_si.fit(GREY, [*normal, np.ones((24, 32))], resize="area").save("sizes")
    for profile, cause in ("masks", "its own mask"), ("sizes", "several shapes"):
        words = ["export", saved(GREY, "m.onnx"), f"--profile={profile}", "-o", "d.onnx"]
        assert cause in cli.error(*words, status=2)
    assert "one of the inputs" in cli.error(*words[:-1], "m.onnx", status=2)
    old = ROOT / "tests/data/release_0_2/masked.profile"
    assert "too old" in cli.error("export", vae, f"--profile={old}", "-o", "d.onnx", status=2)
    labels = {"label": np.eye(2)[np.arange(30) % 2]}
    profile = onnx_si.fit(conditional(), normal, input=labels)
    with pytest.raises(onnx_si.OptionError, match="its own --input"):
        onnx_si.export(conditional(), "d.onnx", profile=profile, input=labels)
    assert not Path("d.onnx").exists()


def test_a_profile_of_version_3_exports(vae, tmp_path):
    folder = ROOT / "tests/data"
    profile = folder / "release_0_3/masked.profile"
    written = onnx_si.export(vae, tmp_path / "d.onnx", profile=profile)
    images = np.load(folder / "release_0_1/images.npy").astype(written["type"])
    (pvalues,) = onnxruntime.InferenceSession(tmp_path / "d.onnx").run(
        ["pvalue"], {"image": images}
    )
    assert pvalues.tolist() == onnx_si.Detector(vae, profile=profile).pvalues(images).tolist()


def test_a_file_that_differs_from_our_answer_is_not_written(tmp_path, monkeypatch):
    right = StandIn.__call__
    monkeypatch.setattr(StandIn, "__call__", lambda *a: 1.5 * right(*a))
    with pytest.raises(onnx_si.VerificationError, match="nothing is written"):
        onnx_si.export(
            GREY, tmp_path / "d.onnx", profile=onnx_si.fit(GREY, plain(60, 0), scan="model")
        )
    assert not list(tmp_path.iterdir())


def test_a_program_in_c_gives_the_same_pvalues(cli):
    if not (prefix := os.environ.get("ONNX_SI_ONNXRUNTIME")):
        pytest.skip("ONNX_SI_ONNXRUNTIME names no install of onnxruntime-cpp; .ci/run makes one")
    model = onnx_si.example("vae_washers.onnx")
    detector = onnx_si.Detector(model, scale=1 / 255).fit(washers(100, 1)[0])
    onnx_si.export(model, "d.onnx", profile=detector.profile_, outputs=["anomalous", "pvalue"])
    images = washers(20, 2, 10)[0]
    images.tofile("images.raw")
    headers = next(Path(prefix).rglob("onnxruntime_c_api.h")).parent
    library = [f"-L{prefix}/lib", f"-Wl,-rpath,{prefix}/lib", "-lonnxruntime"]
    subprocess.run(
        [
            "cc",
            "-Wall",
            "-Werror",
            ROOT / "docs/detect.c",
            f"-I{headers}",
            *library,
            "-o",
            "detect",
        ],
        check=True,
    )
    printed = subprocess.check_output(["./detect", "d.onnx", "images.raw", "48", "48"], text=True)
    pvalues = list(map(float, printed.split()[1::2]))
    assert printed.split()[::2] == ["anomalous" if p <= 0.05 else "normal" for p in pvalues]
    assert pvalues == detector.pvalues(images).tolist() and min(pvalues) < 0.05 < max(pvalues)


@pytest.mark.parametrize("scan", ["all", "model"])
def test_the_verdict_flags_a_broken_frame_ignores_the_mask_and_takes_an_empty_batch(scan, tmp_path):
    profile = onnx_si.fit(GREY, np.float32(plain(60, 0)), mask=MASK, windows=[3], scan=scan)
    onnx_si.export(
        GREY, tmp_path / "d.onnx", profile=profile, outputs="anomalous,pvalue", alpha=0.4
    )
    session = onnxruntime.InferenceSession(tmp_path / "d.onnx")
    images = np.float32(plain(12, 1))
    verdicts, pvalues = session.run(None, {"image": images})
    assert (verdicts == (pvalues <= 0.4)).all() and 0 < verdicts.sum() < 12
    assert (session.run(None, {"image": np.where(MASK, images, 99)})[1] == pvalues).all()
    images[:4] = np.float32([np.nan, np.inf, -np.inf, 9.97e36])[:, None, None]
    images[4, 3, 3] = np.nan
    assert session.run(None, {"image": images})[0][:5].all()
    assert [each.shape for each in session.run(None, {"image": images[:0]})] == [(0,), (0,)]
    for wrong, cause in ({"outputs": "score"}, "must be among"), ({"alpha": 0.001}, "too few"):
        with pytest.raises(onnx_si.OptionError, match=cause):
            onnx_si.export(
                GREY, tmp_path / "d.onnx", profile=profile, **{"outputs": "anomalous"} | wrong
            )
