from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

from onnx_si import InputError, LimitError, SelectiveTest
from onnx_si.formats.reading import read_array
from tests.files import samples
from tests.files.samples import LEVELS, VALUES
from tests.graphs import Graph, autoencoder, saved

SETTINGS = {"threshold": 0.47, "sigma": 0.12}
COLOURS = np.dstack([LEVELS[::-1], LEVELS, 255 - LEVELS])


def prepared(shape=(1, 1, 8, 12), **options):
    return SelectiveTest(autoencoder((1, shape[1], 8, 12), declared=shape), **SETTINGS, **options)


def read(test, source):
    return [
        (image.name, image.layout.restore(image.values))
        for image in test._pipeline.reader.many(source)
    ]


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", [*samples.SCALED, *samples.RAW])
def test_every_lossless_form_gives_the_same_pvalue(name):
    (samples.SCALED | samples.RAW)[name](Path(name))
    expected = prepared().run(VALUES)
    result = prepared(scale=1 / 255 if name in samples.RAW else None).run(name)
    assert expected.status == "tested"
    assert result.pvalue == pytest.approx(expected.pvalue, rel=1e-9)


def test_scale_and_offset_override_the_types_scale_and_are_recorded():
    Image.fromarray(LEVELS).save("a.png")
    assert prepared().run("a.png").settings["scale"] == 1 / 255
    test = prepared(scale=0.01, offset=-1)
    np.testing.assert_allclose(read(test, "a.png")[0][1], LEVELS / 100 - 1)
    assert (test.run("a.png").settings["scale"], test.run("a.png").settings["offset"]) == (0.01, -1)


def test_sixteen_bit_colour_keeps_its_low_bits():
    values = np.random.default_rng(0).integers(0, 2**16, (8, 12, 3), np.uint16)
    Path("a.png").write_bytes(imagecodecs.png_encode(values))
    assert (read(prepared((1, 3, 8, 12)), "a.png")[0][1] == values / 65535).all()


def test_a_jpeg_is_read_with_a_warning():
    Image.fromarray(LEVELS).save("a.JPEG", quality=100)
    result = prepared().run("a.JPEG")
    assert result.status == "tested"
    assert any("JPEG" in warning for warning in result.warnings)


@pytest.mark.parametrize("shape", [(1, 1, 8, 12), ("n", 1, "h", "w")])
def test_a_channel_is_picked_and_never_guessed(shape):
    Image.fromarray(COLOURS).save("a.png")
    with pytest.raises(InputError, match=r"received 8 x 12 x 3.*--channel"):
        prepared(shape).run("a.png")
    with pytest.raises(InputError, match="8 x 12 x 3"):
        prepared(shape).run(COLOURS)
    with pytest.raises(InputError, match="has 3 channel"):
        prepared(shape, channel=3).run("a.png")
    first = np.moveaxis(COLOURS, -1, 0) / 255
    for source in (
        "a.png",
        COLOURS / 255,
        first,
        np.stack([first] * 5),
        np.stack([COLOURS / 255] * 5),
    ):
        assert (read(prepared(shape, channel=1), source)[-1][1] == VALUES).all()


def test_an_array_that_reads_two_ways_names_the_option_that_settles_it():
    image = np.random.default_rng(0).random((3, 9, 3))
    with pytest.raises(InputError, match="first or last; say which with --layout"):
        prepared(("n", 3, "h", "w")).run(image)
    last = prepared(("n", 3, "h", "w"), layout="channels-last").run(image)
    first = prepared(("n", 3, "h", "w"), layout="channels-first").run(np.moveaxis(image, -1, 0))
    assert (last.score == np.moveaxis(first.score, 0, -1)).all()


def test_a_colour_picture_for_a_flat_model_needs_its_order():
    graph = Graph((1, COLOURS.size))
    graph.op("Mul", "x", graph.weights(COLOURS.size))
    Image.fromarray(COLOURS).save("a.png")
    with pytest.raises(InputError, match="--layout"):
        SelectiveTest(graph.model()).run("a.png")
    for layout, array in (
        ("channels-last", COLOURS),
        ("channels-first", np.moveaxis(COLOURS, -1, 0)),
    ):
        result = SelectiveTest(graph.model(), layout=layout).run("a.png")
        assert (result.score == SelectiveTest(graph.model()).run(array / 255).score).all()


def test_stacks_in_every_container():
    stack = np.stack([VALUES, VALUES[::-1]])
    np.save("s.npy", stack)
    np.savez("s.npz", images=stack, patients=np.arange(2))
    tifffile.imwrite("s.tif", stack)
    nibabel.Nifti1Image(np.moveaxis(stack, 0, -1), np.eye(4)).to_filename("s.nii")
    samples.dicom(Path("s.dcm"), frames=2)
    for source, label in [(n, n) for n in ("s.npy", "s.tif", "s.nii", "s.npz:images")] + [
        ("s.npz", "s.npz:images")
    ]:
        names, images = zip(*read(prepared(), source))
        assert names == (f"{label}[0]", f"{label}[1]")
        assert (np.array(images) == stack).all()
    assert (read(prepared(), "s.dcm")[1][1] == LEVELS).all()
    volume = SelectiveTest(autoencoder((1, 1, 2, 8, 12)))
    assert [name for name, _ in read(volume, "s.tif")] == ["s.tif"]


def test_several_fitting_arrays_must_be_named():
    np.savez("s.npz", images=VALUES, masks=VALUES > 0.5)
    with pytest.raises(InputError, match=r"\(images, masks\); name one, as in s.npz:images"):
        prepared().run("s.npz")


def test_folders_and_patterns_in_natural_order():
    Path("in [a]/deep").mkdir(parents=True)
    for name in "s10.npy", "s2.npy", "deep/s1.npy", ".hidden.npy":
        np.save(f"in [a]/{name}", VALUES)
    Path("in [a]/notes.txt").write_text("not an image")
    samples.dicom(Path("in [a]/IM1"))
    assert [Path(name).name for name, _ in read(prepared(), "in [a]")] == [
        "IM1",
        "s2.npy",
        "s10.npy",
    ]
    assert [Path(name).name for name, _ in read(prepared(), "**/s*.npy")] == [
        "s1.npy",
        "s2.npy",
        "s10.npy",
    ]


def test_masks_references_and_covariances_come_through_the_same_reader():
    mask, variances = LEVELS > 90, 0.01 + VALUES / 100
    Image.fromarray(np.dstack([mask * np.uint8(200), 0 * LEVELS, 0 * LEVELS])).save("red.png")
    Image.fromarray(samples.RGB[::-1]).save("reference.bmp")
    np.savetxt("variances.csv", variances, delimiter=";")
    model = autoencoder((1, 1, 8, 12))
    files = SelectiveTest(
        model, threshold=0.47, mask="red.png", reference="reference.bmp", covariance="variances.csv"
    )
    arrays = SelectiveTest(
        model, threshold=0.47, mask=mask, reference=VALUES[::-1], covariance=variances
    )
    assert files.run(VALUES).log10_pvalue == pytest.approx(arrays.run(VALUES).log10_pvalue)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("volts\n1,5\n2,25\n", [[1.5], [2.25]]),
        ("0,5\n-0,25\n3\n", [[0.5], [-0.25], [3]]),
        ("a,b\n1,5\n2,25\n", [[1, 5], [2, 25]]),
        (",a,b\n0,0.5,7\n1,2e-3,8\n", [[0.5, 7], [0.002, 8]]),
        ("\N{MINUS SIGN}1.5,2\n", [[-1.5, 2]]),
        ("\uff11\uff0e\uff15\n2.5\n", [[1.5], [2.5]]),
        ("0,1,2\n3,4,5\n", [[0, 1, 2], [3, 4, 5]]),
    ],
)
def test_a_table_reads_as_it_is_meant(text, expected):
    Path("t.csv").write_text(text, "utf-8")
    assert read_array("t.csv").tolist() == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,5\n2,25\n", "could be one number with a decimal comma, or two"),
        ("1,234\t2\n5,678\t3\n", "could mark decimals or thousands"),
        ("1.234,5;2\n", "line 1, column 1: '1.234,5' is not a plain number"),
        ("1.0,2.0\n3.0\n", "line 2 has 1 values"),
        ("1.0,x,2.0\n", "column 2"),
        ("inf\n1.0\n", "line 1, column 1: 'inf'"),
        ("1.O\n1.0\n", "line 1, column 1: '1.O'"),
        ("about 0.5\n1.0\n", "could be a header or the first value"),
        ("a,b\n", "no row of numbers"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_place(text, cause):
    Path("t.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_array("t.csv")


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


def test_no_pickle_is_loaded(cli):
    np.save("a.npy", np.array([Trap()]))
    np.savez("a.npz", header=np.array([Trap()]))
    model = saved(autoencoder((1, 1, 8, 12)), "m.onnx")
    for words in ["a.npy"], ["a.npz"], ["a.npy", "--profile=a.npz"], ["a.npy", "--mask=a.npz"]:
        assert "cannot be read" in cli.error("test", model, *words)
    assert not Path("sprung").exists()


def test_files_that_unpack_past_the_limits_are_refused_before_they_unpack():
    import zipfile

    Image.new("1", (9000, 9000)).save("a.png")
    with pytest.raises(LimitError, match="elements of one image"):
        read_array("a.png")
    with zipfile.ZipFile("a.npz", "w") as archive:
        archive.writestr("a.npy", b"")
        archive.filelist[0].file_size = 2**31 - 1
    with pytest.raises(LimitError, match="decompressed bytes"):
        read_array("a.npz")
    tifffile.imwrite("a.tif", LEVELS, metadata=None)
    with tifffile.TiffFile("a.tif", mode="r+b") as tiff:
        for tag in "ImageWidth", "ImageLength":
            tiff.pages[0].tags[tag].overwrite(60_000)
    with pytest.raises(LimitError, match="decompressed bytes"):
        read_array("a.tif")
