"""A mask, a reference and a group for each image."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
from PIL import Image

import onnx_si
from onnx_si import InputError, SelectiveTest
from onnx_si.base.arrays import numbered
from onnx_si.images.groups import Groups
from onnx_si.images.image import Origin
from tests.graphs import autoencoder, saved

RNG = np.random.default_rng(0)
IMAGES, OTHERS = 1.5 * RNG.standard_normal((2, 3, 8, 12))
MASKS = RNG.random((3, 8, 12)) > 0.3
MODEL = autoencoder((1, 1, 8, 12))


def pvalues(images, **options):
    results = SelectiveTest(MODEL, threshold=0.7, jobs=1, **options).run_many(images)
    return [result.message if result.pvalue is None else result.pvalue for result in results]


@pytest.fixture(scope="module")
def expected():
    found = [pvalues(x, mask=m, reference=r)[0] for x, m, r in zip(IMAGES, MASKS, OTHERS)]
    assert all(isinstance(pvalue, float) for pvalue in found)
    return found


@pytest.fixture
def folders(cli):
    for folder in "images", "masks", "references":
        Path(folder).mkdir()
    for name, image, mask, other in zip(["s1", "s2", "s10"], IMAGES, MASKS, OTHERS):
        np.save(f"images/{name}.npy", image)
        Image.fromarray(mask).save(f"masks/{name}_mask.png")
        np.save(f"references/{name.upper()}.npy", other)


def test_stacks_go_with_the_images_in_order(expected, folders):
    assert pvalues(IMAGES, mask=MASKS, reference=OTHERS) == expected
    assert pvalues("images", mask=MASKS, reference=OTHERS) == expected
    assert pvalues(iter(IMAGES), mask=MASKS, reference=OTHERS) == expected


@pytest.mark.parametrize("count", [2, 4])
def test_a_stack_of_another_length_is_refused(count):
    for message in pvalues(list(IMAGES), mask=np.resize(MASKS, (count, 8, 12))):
        assert f"a stack of {count} for 3 images" in message


def test_folders_are_matched_by_name(expected, folders):
    given = {"mask": "masks", "reference": "references"}
    assert pvalues(["images/s10.npy", "images/s1.npy"], **given) == [expected[2], expected[0]]
    Path("masks/s2_mask.png").unlink()
    np.save("masks/s1.npy", MASKS[0])
    both, none, right = pvalues("images", **given)
    assert "could both be its mask" in both and "has no mask for it" in none
    assert right == expected[2]


def test_each_volume_has_its_own_mask(expected, cli):
    for folder, values in ("scans", IMAGES), ("masks", MASKS * 1.0), ("before", OTHERS):
        Path(folder).mkdir()
        for name, order in ("a", 1), ("b", -1):
            volume = nibabel.Nifti1Image(np.moveaxis(values[::order], 0, -1), np.eye(4))
            volume.to_filename(f"{folder}/{name}.nii.gz")
    assert pvalues("scans", mask="masks", reference="before") == expected + expected[::-1]
    assert pvalues("scans/a.nii.gz", mask="masks/a.nii.gz", reference="before/a.nii.gz") == expected


def test_a_slice_with_an_empty_mask_has_no_region():
    assert pvalues(IMAGES, mask=MASKS * [[[0]], [[1]], [[1]]])[0] == "the mask leaves no pixel"


def test_resuming_redoes_an_image_whose_mask_changed(folders, cli):
    words = [
        "test",
        saved(MODEL, "m.onnx"),
        "images",
        "--threshold=0.7",
        "--mask=masks",
        "--csv=t.csv",
    ]
    first = cli.rows(*words)
    Image.fromarray(MASKS[0]).save("masks/s2_mask.png")
    again = cli.rows(*words, "--resume")
    assert [a == b for a, b in zip(first, again)] == [True, False, True]
    assert "is one of the inputs" in cli.error(*words, "--plot=masks/s1_mask.png", status=2)


def test_what_lies_outside_each_images_mask_is_no_anomaly():
    rng = np.random.default_rng(1)
    masks = np.arange(12) < rng.integers(6, 12, (161, 1, 1)) + np.zeros((8, 1))
    images = rng.standard_normal(masks.shape)
    profile = onnx_si.fit(MODEL, images[1:], mask=masks[1:])
    test, mask = SelectiveTest(MODEL, profile=profile), np.arange(12) < np.full((8, 1), 6)
    spot = 6 * (abs(np.indices((8, 12)).T - [4, 10]).max(axis=-1).T <= 1)
    assert not test.detect(images[0] + spot, mask=mask).anomalous
    assert test.detect(images[0] + spot[:, ::-1], mask=mask).anomalous
    unmasked = test.detect(images[0])
    assert unmasked.pvalue_conformal is None
    assert "give --mask" in unmasked.warnings[0]


ORIGINS = [Origin(name, Path(name)) for name in ("a/1.png", "a/2.png", "b/3.png")]


@pytest.mark.parametrize(
    "content",
    [
        b"p1\np1\np2\n",
        b"7\r\n7\r\n 8\r\n\r\n",
        "\ufeffPatient\nZoë\nZoë\nJosé".encode(),
        "group\nZoë\nZoë\nJosé".encode("utf-16"),
        b"file,patient\n3.png,y\n1.png,x\n2.png,x\n",
        b"Scans of May;\nname;who\na\\1.png;x\n2;x\nb/3.png;y\n",
    ],
)
def test_groups_are_read_as_people_write_them(content, tmp_path):
    (tmp_path / "g.csv").write_bytes(content)
    assert numbered(Groups(tmp_path / "g.csv").of(ORIGINS)).tolist() == [0, 0, 1]


def test_groups_from_folders_and_arrays(tmp_path):
    np.savez(tmp_path / "g.npz", who=["x", "x", "y"], other=[1])
    for source in "folder", [5, 5, 2], f"{tmp_path}/g.npz:who":
        assert numbered(Groups(source).of(ORIGINS)).tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a\na\nb\nb\n", "4 labels for 3 images"),
        ("1.png,x\n2.png,x\n", "give b/3.png 0 labels"),
        ("\n", "empty"),
    ],
)
def test_groups_that_do_not_match_are_refused(content, cause, tmp_path):
    (tmp_path / "g.txt").write_text(content)
    with pytest.raises(InputError, match=cause):
        Groups(tmp_path / "g.txt").of(ORIGINS)
