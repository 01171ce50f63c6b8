"""Files and runs that could be misread without a word."""

from pathlib import Path

import cv2
import numpy as np
import pytest
import tifffile
from PIL import Image

import onnx_si
from onnx_si.base import limits
from onnx_si.formats import reading
from onnx_si.formats.stored import Geometry, Stored
from onnx_si.images import geometry
from onnx_si.images.groups import Groups
from onnx_si.images.image import Origin
from onnx_si.images.reader import Reader
from onnx_si.images.resizing import Resize
from tests.api.test_conformal import plain
from tests.conftest import read_rows
from tests.graphs import Graph, autoencoder, saved

MODEL = autoencoder((1, 1, 12, 16))
LEVELS = np.uint8(120 + 20 * plain(60, 0))


def labels(names, sheet, encoding="utf-8"):
    Path("g.csv").write_text(sheet, encoding)
    return Groups("g.csv").of([Origin(name, Path(name), name) for name in names])


@pytest.mark.parametrize("rows", ["010.jpg,b\n002.jpg,a", "10,b\n2,a", "10.0,b\n2.0,a"])
def test_a_sheets_names_match_with_another_extension_or_without_zeros(rows, cli):
    assert labels(["002.png", "010.png"], f"file,patient\n{rows}\n") == ["a", "b"]


@pytest.mark.parametrize("rows", ["y.png,b\nx.png,a", "17,b\n12,a", "1,b\n3,a"])
def test_a_sheet_of_other_names_is_never_taken_in_order(rows, cli):
    with pytest.raises(onnx_si.InputError, match="g.csv"):  # noqa: RUF043
        labels(["01.png", "001.png"], f"file,patient\n{rows}\n")


@pytest.mark.parametrize(
    ("names", "page"),
    [
        (["Šim", "Žim"], "cp1252"),
        (["Иванова", "Петрович"], "cp1251"),
        (["山田太郎さん", "すずき花子"], "cp932"),
    ],
)
def test_a_code_page_keeps_names_apart_and_is_named(names, page, cli):
    with pytest.warns(onnx_si.OnnxSiWarning, match=page):
        found = labels(
            ["a.png", "b.png"], "file,patient\na.png,{}\nb.png,{}\n".format(*names), page
        )
    assert found == names


@pytest.fixture
def words(cli):
    Path("scans").mkdir()
    for k in range(4):
        Image.fromarray(np.uint8(120 + 20 * plain(1, k + 1)[0])).save(f"scans/{k}.png")
    onnx_si.fit(MODEL, LEVELS).save("p")
    folder = Path.cwd()
    return [
        "test",
        folder / saved(MODEL, "m.onnx"),
        f"--profile={folder}/p",
        "--search=none",
        f"--csv={folder}/t.csv",
    ]


def test_resuming_keeps_groups_and_knows_a_path_by_any_spelling(cli, words, monkeypatch):
    cli(*words, "scans", "--groups=folder")
    table = Path("t.csv").absolute()
    before = [row["seconds"] for row in read_rows(table)]
    assert "--groups" in cli.error(*words, "scans", "--resume", status=2)
    cli(*words, "./scans/../scans", "--groups=folder", "--resume")
    monkeypatch.chdir("scans")
    cli(*words, ".", "--groups=folder", "--resume")
    assert [row["seconds"] for row in read_rows(table)] == before


def test_kept_rows_get_the_pvalue_of_their_whole_group(cli, words):
    cli(*words, "scans", "--groups=folder")
    (whole,) = {row["pvalue_group"] for row in read_rows("t.csv")}
    cli(*words, "scans/0.png", "scans/1.png", "--groups=folder")
    cli(*words, "scans/2.png", "scans/3.png", "--groups=folder", "--resume")
    assert [row["pvalue_group"] for row in read_rows("t.csv")] == [whole] * 4


def test_resuming_drops_the_patches_that_a_recording_has_lost(cli):
    words = [
        "test",
        saved(autoencoder((1, 1, 16)), "m.onnx"),
        "--patches=16",
        "--search=none",
        "--csv=t.csv",
    ]
    for name in "a", "b":
        np.save(name, plain(1, 0, (80,))[0])
    cli(*words, "a.npy", "b.npy")
    np.save("a", plain(1, 0, (48,))[0])
    cli(*words, "a.npy", "--resume")
    assert [row["image"][0] for row in read_rows("t.csv")] == [*"aaabbbbb"]


def placed(values, pitch=1.0, height=0.0):
    affine = np.diag([1, pitch, pitch, 1.0])
    affine[0, 3] = height
    return Stored(values[..., None], picture=True, geometry=Geometry(affine, (1, *values.shape)))


def test_a_mask_of_one_slice_must_lie_on_its_image():
    image, mask = placed(LEVELS[0]), LEVELS[1] > 120
    shared = geometry.aligned(placed(mask, height=30), image, "it", shared=True)
    assert (shared.values.squeeze() == mask).all()
    for other, is_shared in (placed(mask, pitch=0.7), True), (placed(mask, height=30), False):
        with pytest.raises(onnx_si.InputError, match="another grid"):
            geometry.aligned(other, image, "it", is_shared)


def test_another_pixel_spacing_is_warned_of(cli):
    nibabel = pytest.importorskip("nibabel")
    for name, pitch, values in (
        ("good", 1, plain(30, 0)),
        ("near", 1.02, plain(2, 1)),
        ("far", 1.3, plain(2, 1)),
    ):
        nibabel.save(
            nibabel.Nifti1Image(values.transpose(1, 2, 0), np.diag([pitch, pitch, 5, 1.0])),
            f"{name}.nii",
        )
    cli("fit", saved(MODEL, "m.onnx"), "good.nii", "-o", "p")
    rows = cli.rows("test", "m.onnx", "near.nii", "far.nii", "--profile=p", "--search=none")
    assert ["pixel_spacing" in row["warning_codes"] for row in rows] == [False, False, True, True]


def test_a_thumbnail_is_no_image(cli):
    with tifffile.TiffWriter("x.tif") as tiff:
        tiff.write(LEVELS[0, :4, :4], subfiletype=1, metadata=None)
        tiff.write(LEVELS[0], metadata=None)
    (stored,) = reading.read("x.tif")
    assert (stored.values[..., 0] == LEVELS[0]).all()


def test_a_folders_other_pictures_are_read_or_named(cli):
    Path("in").mkdir()
    picture = Image.fromarray(LEVELS[0])
    picture.save("in/a.webp", lossless=True)
    for name in "b.pgm", "c.gif", "d.jfif", "e.webp", "f.tga":
        picture.save(f"in/{name}")
    Image.fromarray(np.uint16(LEVELS[0]) * 257).save("in/g.pgm")
    words = ["test", saved(MODEL, "m.onnx"), "in", "--search=none"]
    hashes = [row["image_sha256"] for row in cli.rows(*words)]
    assert [each == hashes[0] for each in hashes] == [True, True, True, False, False, True]
    assert "f.tga" in cli(*words).stderr


@pytest.mark.parametrize("lengths", [(5, 7), (6, 8), (20, 31)])
def test_the_filter_opencv_is_opencvs(lengths):
    for values, allowed in (LEVELS[0], 1), (np.float32(LEVELS[0]), 1e-3):
        ours = Resize.parse("opencv")(values[None], lengths)[0]
        assert np.abs(ours * 1.0 - cv2.resize(values, lengths[::-1])).max() <= allowed


def test_fit_tries_opencvs_resizing(cli):
    """The model has learnt the pattern that the lack of antialiasing makes of a fine grating."""
    grating = np.float32(np.sin(2.3 * np.arange(80)) * np.ones((60, 1)))
    graph = Graph((1, 1, 12, 16))
    graph.op("Add", graph.op("Mul", "x", 0.01), cv2.resize(grating, (16, 12)))
    np.save("good.npy", grating + 0.05 * plain(30, 0, (60, 80)))
    words = ["fit", saved(graph.model(), "m.onnx"), "good.npy", "-o", "p"]
    assert "--resize opencv fits" in cli(*words, "--resize=bilinear").stderr
    assert "fits" not in cli(*words, "--resize=opencv").stderr


def test_fit_refuses_too_many_at_once_and_counts_no_patch_that_it_would_drop(cli, monkeypatch):
    monkeypatch.setattr(limits, "FIT_VALUES", limits.Limit("values", 100 * 192))
    np.save("log.npy", plain(1, 0, (3000,))[0])
    header = onnx_si.fit(autoencoder((1, 1, 32)), "log.npy", patches=1).header
    assert 47 <= header["images"] <= 93 and header["overlapping"] == 0
    prepared, prepare = [], Reader._prepared
    monkeypatch.setattr(Reader, "_prepared", lambda *a: prepared.append(1) or prepare(*a))
    with pytest.raises(onnx_si.LimitError, match="past the limit"):
        onnx_si.fit(MODEL, [plain(60, 0), plain(60, 1)], layout="no-channels")
    assert len(prepared) == 2
