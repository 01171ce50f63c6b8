"""DICOM and NIfTI by their specifications, and masks as people save them."""

import itertools
from pathlib import Path

import imagecodecs
import matplotlib
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from PIL import Image
from pydicom import uid

from onnx_si import InputError, SelectiveTest
from onnx_si.formats import reading
from tests.files.samples import LEVELS
from tests.graphs import autoencoder

TWELVE = LEVELS.astype(np.uint16) * 16
VOLUME = np.random.default_rng(0).integers(0, 999, (4, 8, 12)).astype(np.uint16)
MASK = np.zeros((8, 12), bool)
MASK[1:6, 2:9] = True

pytestmark = pytest.mark.usefixtures("cli")


def dataset(values, kind="MONOCHROME2", bits=12, **tags):
    data = pydicom.Dataset()
    data.SOPClassUID, data.SOPInstanceUID = uid.MRImageStorage, "1.2.3"
    data.set_pixel_data(values, kind, bits, generate_instance_uid=False)
    data.update(tags)
    return data


def stored(data, name="a.dcm"):
    data.save_as(name, enforce_file_format=True)
    return reading.read(name)[0]


def images(shape, source, **options):
    found = SelectiveTest(autoencoder((1, *shape)), **options)._pipeline.reader.many(source)
    return [getattr(image, "error", image) for image in found]


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("rescale", [{}, {"RescaleSlope": 2, "RescaleIntercept": -100}])
def test_monochrome1_reads_as_its_monochrome2_twin(signed, rescale):
    values = TWELVE.astype(np.int16) - 2048 if signed else TWELVE
    negative = (-1 if signed else 4095) - values
    expected = stored(dataset(values, **rescale)).values
    assert (stored(dataset(negative, "MONOCHROME1", **rescale)).values == expected).all()


CODECS = {
    uid.JPEGLossless: lambda v: imagecodecs.jpeg8_encode(
        v, lossless=True, predictor=4, bitspersample=12
    ),
    uid.JPEGLosslessSV1: lambda v: imagecodecs.ljpeg_encode(v, bitspersample=12),
    uid.JPEGLSLossless: imagecodecs.jpegls_encode,
    uid.JPEGLSNearLossless: lambda v: imagecodecs.jpegls_encode(v, level=2),
    uid.JPEGExtended12Bit: lambda v: imagecodecs.jpeg8_encode(v, level=100, bitspersample=12),
}


@pytest.mark.parametrize(
    ("syntax", "signed"), [*((s, False) for s in CODECS), (uid.JPEGLosslessSV1, True)]
)
def test_the_jpeg_forms(syntax, signed):
    values = np.stack([TWELVE, TWELVE[::-1]])
    values = values.astype(np.int16) - 2048 if signed else values
    data, bits = dataset(values), values.astype(np.uint16) & 4095
    data.PixelData = pydicom.encaps.encapsulate([bytes(CODECS[syntax](frame)) for frame in bits])
    data["PixelData"].VR, data.file_meta.TransferSyntaxUID = "OB", syntax
    found, lossy = stored(data), syntax in (uid.JPEGLSNearLossless, uid.JPEGExtended12Bit)
    np.testing.assert_allclose(found.values[..., 0], values, rtol=0, atol=3 * lossy)
    assert any("JPEG" in warning for warning in found.warnings) == lossy


@pytest.mark.parametrize("lossless", [False, True])
def test_jpeg_inside_a_tiff_is_warned_of_if_it_is_lossy(lossless):
    tifffile.imwrite("a.tif", LEVELS, compression="jpeg", compressionargs={"lossless": lossless})
    assert bool(reading.read("a.tif")[0].warnings) != lossless


@pytest.mark.parametrize("form", ["with its meta group", "implicit", "explicit"])
def test_a_file_without_a_preamble(form):
    data = dataset(TWELVE)
    stored(data)
    Path("in").mkdir()
    if form == "with its meta group":
        Path("in/IM1").write_bytes(Path("a.dcm").read_bytes()[132:])
    else:
        del data.file_meta
        data.save_as("in/IM1", implicit_vr=form == "implicit", little_endian=True)
    assert (images((1, 8, 12), "in")[0].values == TWELVE).all()


def series(folder, places, series_uid="1.2.9"):
    """Its names and its instance numbers are both out of order."""
    Path(folder).mkdir(exist_ok=True)
    for name, values, place in zip("cadb", VOLUME, places):
        tags = {
            "SeriesInstanceUID": series_uid,
            "InstanceNumber": ord(name),
            "PixelSpacing": [2, 3],
        }
        tags |= {
            "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
            "ImagePositionPatient": [5, 7, place],
        }
        stored(dataset(values, **tags), f"{folder}/{series_uid}{name}.dcm")


def test_a_series_is_one_volume_in_slice_order_and_takes_a_nifti_mask():
    series("scan", [-3, 1, 5, 9])
    affine = np.array([[-3, 0, 0, -5], [0, -2, 0, -7], [0, 0, 4, -3], [0, 0, 0, 1]])
    nibabel.Nifti1Image((VOLUME.T > 400) * 1.0, affine).to_filename("m.nii")
    (image,) = images((1, 4, 8, 12), "scan", mask="m.nii")
    assert (image.name, image.warnings) == ("scan", ())
    assert (image.values == VOLUME).all() and (image.mask.values == (VOLUME > 400)).all()
    assert SelectiveTest(autoencoder((1, 1, 4, 8, 12))).detect("scan").image == "scan"
    slices = images((1, 8, 12), "scan", mask="m.nii")
    assert [(s.mask.values == (s.values > 400)).all() for s in slices] == [True] * 4


def test_series_are_kept_apart_and_their_faults_named():
    series("scan", [0, 1, 2, 4])
    series("scan", [0, 1, 1, 2], "1.2.10")
    uneven, doubled = images((1, 4, 8, 12), "scan")
    assert "unevenly spaced" in uneven.warnings[0]
    assert "two of its slices lie at one place" in str(doubled)


AFFINE = np.array([[0.1, -2, 0, 9], [1.5, 0.1, 0.2, -4], [0, 0.3, 3, 2], [0, 0, 0, 1]])


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
@pytest.mark.parametrize("flips", [(1, 1, 1), (-1, 1, 1), (1, -1, -1)])
def test_a_mask_and_a_reference_follow_their_affine(order, flips):
    volume = np.moveaxis(VOLUME, 0, -1) * 1.0
    nibabel.Nifti1Image(volume, AFFINE).to_filename("x.nii")
    for name, values in ("m.nii", (volume > 400) * 1.0), ("r.nii", volume + 1):
        nibabel.Nifti1Image(values, AFFINE).as_reoriented(
            np.column_stack([order, flips])
        ).to_filename(name)
    for shape in (1, 8, 12, 4), (1, 8, 12):
        for image in images(shape, "x.nii", mask="m.nii", reference="r.nii"):
            assert (image.mask.values == (image.values > 400)).all()
            assert (image.reference.values == image.values + 1).all()


@pytest.mark.parametrize(
    "change", [np.diag([1.2, 1, 1, 1]), np.eye(4) + np.eye(4, k=3), np.eye(4) + np.eye(4, k=3) / 2]
)
def test_a_mask_on_another_grid_is_refused(change):
    nibabel.Nifti1Image(VOLUME * 1.0, AFFINE).to_filename("x.nii")
    nibabel.Nifti1Image(VOLUME * 1.0, AFFINE @ change).to_filename("m.nii")
    assert "is on another grid" in str(images((1, 4, 8, 12), "x.nii", mask="m.nii")[0])


@pytest.mark.parametrize("kind", [nibabel.Nifti1Pair, nibabel.AnalyzeImage])
def test_a_header_and_its_voxels_are_one_image(kind):
    Path("in").mkdir()
    kind(VOLUME.astype(np.int16), np.eye(4)).to_filename("in/x.hdr")
    for source in "in", "in/x.hdr", "in/x.img":
        (image,) = images((1, 4, 8, 12), source)
        assert (image.values == VOLUME).all()


def test_four_axes_are_volumes_slices_or_channels():
    values = np.random.default_rng(0).random((8, 12, 5, 3))
    nibabel.Nifti1Image(values, np.eye(4)).to_filename("x.nii")
    nibabel.Nifti1Image(1.0 * (values[..., 0] > 0.5), np.eye(4)).to_filename("m.nii")
    assert (images((1, 8, 12, 5), "x.nii")[2].values == values[..., 2]).all()
    assert (images((3, 8, 12), "x.nii")[4].values == np.moveaxis(values[:, :, 4], -1, 0)).all()
    assert (images((1, 8, 12), "x.nii", channel=1)[4].values == values[:, :, 4, 1]).all()
    slices = images((1, 8, 12), "x.nii", mask="m.nii")
    assert len(slices) == 15 and (slices[7].values == values[:, :, 2, 1]).all()
    assert (slices[7].mask.values == (values[:, :, 2, 0] > 0.5)).all()


def mask_of(name):
    return images((1, 8, 12), [LEVELS], mask=name)[0]


@pytest.mark.parametrize("colour", [(255,), (255, 0, 0), (255, 255, 255)])
def test_a_jpeg_mask_does_not_grow(colour):
    Image.fromarray(np.squeeze(MASK[..., None] * np.uint8(colour))).save("m.jpg", quality=85)
    assert (mask_of("m.jpg").mask.values == MASK).all()
    assert "JPEG mask" in mask_of("m.jpg").warnings[0]


@pytest.mark.parametrize("colour", [0, 255])
def test_a_mask_held_in_alpha(colour):
    Image.fromarray(np.dstack([np.full((8, 12, 3), colour), 255 * MASK]).astype(np.uint8)).save(
        "m.png"
    )
    assert (mask_of("m.png").mask.values == MASK).all()
    assert mask_of("m.png").warnings == ()


@pytest.mark.parametrize("name", ["m.png", "m.jpg"])
def test_a_colour_mapped_mask_is_refused(name):
    Image.fromarray(matplotlib.colormaps["viridis"](MASK * 1.0, bytes=True)[..., :3]).save(name)
    with pytest.raises(InputError, match="saved through a colour map"):
        mask_of(name)
