"""The core on normal images and on labelled ones."""

from pathlib import Path

import nibabel
import numpy as np
import onnxruntime
import pytest
from PIL import Image
from scipy import ndimage

import onnx_si
from onnx_si import SelectiveTest
from onnx_si.views.shapes import TRUTH
from tests.api.test_conformal import halving, in_turn, plain, rough
from tests.binomial import assert_at_most
from tests.graphs import Graph, autoencoder, saved

MODEL = autoencoder((1, 1, 12, 16))


def mirror():
    """It shows the left half of an image on the right, so a flaw on the left has a ghost."""
    graph = Graph((1, 1, 12, 16))
    graph.op("Mul", graph.op("Gather", "x", np.arange(16) % 8, axis=3), 0.3)
    return graph.model()


def flaws(count, seed=0):
    masks = np.zeros((count, 12, 16), bool)
    for mask, (row, column) in zip(
        masks, np.random.default_rng(seed).integers(0, (9, 5), (count, 2))
    ):
        mask[row : row + 3, column : column + 3] = True
    return masks


def beyond(core, truth, margin):
    return core & ~ndimage.maximum_filter(truth, 2 * margin + 1)


@pytest.mark.parametrize(
    "mask", [None, np.arange(192).reshape(12, 16) % 16 < 14], ids=["whole", "masked"]
)
def test_on_normal_images_a_flaw_changes_the_core_only_in_its_own_windows(mask):
    """With every pixel in the region, a core strays exactly when the image without the flaw
    would."""
    options = {"threshold": 1e-9, "alpha": 0.2, "mask": mask}
    truth, with_core = flaws(1)[0], []
    for normal, image in in_turn(list(rough(np.random.default_rng(0), 29, (12, 16)))):
        profile = onnx_si.fit(
            mirror(), np.array(normal), shrinkage=1, windows=[3], mask=mask, jobs=1
        )
        test = SelectiveTest(mirror(), profile=profile, **options)
        clean, flawed = test.detect(image), test.detect(image + 500 * truth)
        assert (beyond(flawed.core, truth, 1) == beyond(clean.core, truth, 1)).all()
        assert flawed.core[truth].all() and flawed.core_basis == "normal"
        assert (clean.pvalue_core <= 0.2) == clean.core.any()
        with_core.append(clean.core.any())
    assert sum(with_core) == 4  # Of 20.


def test_the_level_holds_beside_a_flaw_and_its_ghost_is_a_finding_without_real_pixels():
    test = SelectiveTest(
        mirror(), profile=onnx_si.fit(mirror(), plain(300, 0), scan="model"), search="none", jobs=1
    )
    truth = flaws(200)
    results = list(test.run_many(plain(200, 1) + 20 * truth))
    assert_at_most(sum(beyond(r.core, t, 1).any() for r, t in zip(results, truth)), 200, 0.05)
    assert all(r.core[t].all() and not (r.core & ~r.region).any() for r, t in zip(results, truth))
    ghosts = [
        f.in_core for r in results for f in r.findings if f.peak[1] > 7 and f.layer != "whole error"
    ]
    assert len(ghosts) > 150 and np.mean(ghosts) < 0.1
    assert "only the core of the place" in results[0].summary()


def test_on_labelled_images_exactly_the_level_of_the_groups_stray():
    """Each of 20 patients is the new one in turn. Counting their slices would give another
    share."""
    sizes = np.tile([1, 4], 10)
    groups, truth = np.arange(20).repeat(sizes), flaws(50)
    images = plain(50, 1) + np.linspace(30, 8, 20).repeat(sizes)[:, None, None] * truth
    strays = []
    for new in (groups == patient for patient in range(20)):
        labelled = {
            "anomalous": images[~new],
            "truth": truth[~new],
            "anomalous_groups": groups[~new],
        }
        profile = onnx_si.fit(mirror(), plain(19, 0), shrinkage=1, margin=1, jobs=1, **labelled)
        test = SelectiveTest(mirror(), profile=profile, alpha=0.1)
        results = list(map(test.detect, images[new]))
        strays.append(np.mean([beyond(r.core, t, 1).any() for r, t in zip(results, truth[new])]))
        assert all(r.core_basis == "labelled" for r in results)
        assert all(r.core.any() == (r.pvalue_core <= 0.1) for r in results)
    assert 0.05 <= np.mean(strays) <= 0.1


def test_labelled_images_keep_ghosts_within_the_level_and_find_the_flaws():
    truth = flaws(300)
    images = plain(300, 1) + 20 * truth
    profile = onnx_si.fit(mirror(), plain(60, 0), anomalous=images[:150], truth=truth[:150])
    test = SelectiveTest(mirror(), profile=profile, search="none", jobs=1)
    found = onnx_si.evaluate(test, plain(40, 2), images[150:], truth=truth[150:]).core
    cores = np.array([result.core for result in test.run_many(images[150:])])
    strays = sum(beyond(core, mask, 2).any() for core, mask in zip(cores, truth[150:]))
    assert_at_most(strays, 150, 0.05)
    assert (found["strays"]["count"], found["detections"]["rate"], found["margin"]) == (
        strays,
        1,
        2,
    )
    assert found["covered"] == pytest.approx(cores[truth[150:]].mean()) and found["covered"] > 0.5


def test_a_labelled_core_also_passes_the_normal_images_and_the_margin_counts():
    """The labelled images are far quieter than the normal ones, so they alone would pass noise."""
    model, truth = halving((1, 1, 12, 16)), flaws(30)
    labelled = {"anomalous": 0.1 * plain(30, 1) + 20 * truth, "truth": truth}
    tests = [
        SelectiveTest(
            model,
            profile=onnx_si.fit(model, plain(60, 0), margin=margin, **labelled),
            threshold=0.01,
        )
        for margin in (0, 1)
    ]
    assert_at_most(sum(bool(tests[1].detect(image).core_size) for image in plain(60, 2)), 60, 0.05)
    faint = 6.0 * truth[0]
    assert [bool(test.detect(faint).core_size) for test in tests] == [False, True]


def test_too_few_images_or_wrong_masks_are_named(cli):
    model = saved(MODEL, "m.onnx")
    for name, values in {"good": plain(40, 0), "bad": plain(8, 1), "truth": flaws(8)}.items():
        np.save(name, values)
    words = ["fit", model, "good.npy", "-o", "p", "--anomalous", "bad.npy"]
    assert "there are 8, and it needs 19" in cli(*words, "--truth=truth.npy").stderr
    assert (
        cli.rows("test", model, "bad.npy", "--profile=p", "--search=none")[0]["core_basis"]
        == "normal"
    )
    assert "need both" in cli.error(*words, status=2)
    np.save("groups", np.arange(40) // 2)
    assert "--anomalous-groups" in cli.error(
        *words, "--truth=truth.npy", "--groups=groups.npy", status=2
    )
    np.save("small", flaws(8)[0, :10])
    assert "not of the image's size" in cli.error(*words, "--truth=small.npy")
    Path("masks").mkdir()
    np.save("masks/other_mask.npy", flaws(1)[0])
    assert "has no true mask for it" in cli.error(*words, "--truth=masks")
    few = SelectiveTest(MODEL, profile=onnx_si.fit(MODEL, plain(20, 0))).detect(9 * plain(1, 1)[0])
    assert few.core is None and "too few normal images" in few.summary()


FORMS = {
    "tiles": (MODEL, (20, 30), {"tile": True}),
    "mask": (
        MODEL,
        (12, 16),
        {"mask": np.arange(192).reshape(12, 16) < 150, "direction": "brighter"},
    ),
    "peak": (MODEL, (12, 16), {"select": "peak", "groups": np.arange(80) // 2}),
    "resized": (
        autoencoder((1, 3, 12, 16)),
        (30, 41, 3),
        {"resize": "bilinear:14", "color": "bgr"},
    ),
    "enlarged": (MODEL, (6, 8), {"resize": "nearest"}),
    "table": (autoencoder((1, 1, 9)), (9,), {"layout": "channels-last"}),
    "volume": (autoencoder((1, 1, 6, 8, 10)), (6, 8, 10), {}),
    "map": (halving((1, 1, 12, 16)), (12, 16), {"score": "output"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("basis", ["normal", "labelled"])
def test_the_exported_core_and_the_detectors_are_ours(form, basis, tmp_path):
    model, shape, options = FORMS[form]
    truth = np.zeros((26, *shape), bool)
    truth[:, *(slice(n // 4, n // 2) for n in shape[:2])] = True
    images = np.float32(
        plain(26, 1, shape) + np.linspace(0, 12, 26).reshape(-1, *[1] * len(shape))[::-1] * truth
    )
    labelled = {"anomalous": images[6:], "truth": truth[6:], "anomalous_groups": range(20)}
    given = options | (labelled if basis == "labelled" else {})
    profile = onnx_si.fit(
        model, np.float32(plain(80, 0, shape)), shrinkage=1, scan="model", windows=[1], **given
    )
    profile.save(tmp_path / "p")
    onnx_si.export(model, tmp_path / "d.onnx", profile=tmp_path / "p", outputs="core")
    (exported,) = onnxruntime.InferenceSession(tmp_path / "d.onnx").run(
        None, {"image": images[::5]}
    )
    ours = list(map(SelectiveTest(model, profile=profile).detect, images[::5]))
    assert (exported == [result.core for result in ours]).all() and ours[0].core_basis == basis
    assert ours[0].core[truth[0]].any() and not ours[-1].core.any()
    assert (onnx_si.Detector(model, profile=profile)(images[0]).core == ours[0].core).all()


def test_it_is_saved_as_nifti_sized_in_millimetres_and_drawn_with_the_true_mask(cli):
    truth, affine = flaws(1)[0], np.diag([2.0, 1.5, 1, 1])
    nibabel.save(nibabel.Nifti1Image(plain(1, 0)[0] + 9 * truth, affine), "scan.nii")
    np.save("truth", truth)
    words = ["test", saved(halving((1, 1, 12, 16)), "m.onnx"), "scan.nii", "--search=none"]
    (row,) = cli.rows(*words, "--save-region=r.nii", "--plot=p.png", "--truth=truth.npy")
    assert nibabel.load("r-core.nii").get_fdata().sum() == row["core_size"] >= 9
    assert (
        f"pixels are real ({3 * row['core_size']} mm^2), by the stated noise" in cli(*words).stdout
    )
    pixels = np.array(Image.open("p.png").convert("RGB")).reshape(-1, 3).astype(int)
    assert (pixels == [*bytes.fromhex(TRUTH[1:])]).all(axis=1).sum() > 50
    assert ((pixels[:, 2] - pixels[:, 0] > 145) & (pixels[:, 1] > 180)).sum() > 500


def test_calibrate_measures_it_with_and_without_a_signal(vae):
    null, found = (
        onnx_si.calibrate(vae, count=40, signal=signal, seed=0, jobs=1).core for signal in (0, 3)
    )
    assert_at_most(null["false_alarms"]["count"], null["false_alarms"]["of"], 0.05)
    assert_at_most(found["strays"]["count"], 40, 0.05)
    assert found["detections"]["rate"] == 1 and found["covered"] > 0.5
