"""Where scans lie in the patient: masks on series and frames, and other orientations."""

import nibabel
import numpy as np
import pydicom
import pytest

import onnx_si
from onnx_si import SelectiveTest
from tests.files.test_medical import VOLUME, dataset, images, series
from tests.files.test_preparation import blind

pytestmark = pytest.mark.usefixtures("cli")

MASK = np.random.default_rng(1).random(VOLUME.shape) < 0.7


def save_mask(shift=0):
    """On the grid of `series`. NIfTI's axes point right and forward, and DICOM's the other way."""
    affine = np.array([[-3, 0, 0, -5], [0, -2, 0, -7], [0, 0, 4, shift], [0, 0, 0, 1.0]])
    nibabel.Nifti1Image(MASK.T.astype(np.uint8), affine).to_filename("mask.nii")
    return "mask.nii"


def item(**tags):
    data = pydicom.Dataset()
    data.update(tags)
    return [data]


def enhanced(order):
    shared = item(
        PlaneOrientationSequence=item(ImageOrientationPatient=[1, 0, 0, 0, 1, 0]),
        PixelMeasuresSequence=item(PixelSpacing=[2, 3]),
    )
    places = [
        item(PlanePositionSequence=item(ImagePositionPatient=[5, 7, 4 * k]))[0] for k in order
    ]
    tags = {"SharedFunctionalGroupsSequence": shared, "PerFrameFunctionalGroupsSequence": places}
    dataset(VOLUME[order], **tags).save_as("frames.dcm", enforce_file_format=True)
    return "frames.dcm"


def test_each_slice_of_a_series_has_its_own_part_of_one_mask_volume():
    series("scan", [0, 4, 8, 12])
    for image in images((1, 8, 12), "scan", mask=save_mask()):
        (k,) = np.flatnonzero((image.values == VOLUME).all(axis=(1, 2)))
        assert (image.eligible[0] == MASK[k]).all()
    assert onnx_si.fit(blind(1, 8, 12), "scan", mask="mask.nii").header["masks"] == "own"


def test_enhanced_frames_take_a_mask_by_their_own_positions():
    order = [2, 0, 3, 1]
    frames = images((1, 8, 12), enhanced(order), mask=save_mask())
    assert (np.concatenate([frame.eligible for frame in frames]) == MASK[order]).all()
    (error, *_) = images((1, 8, 12), "frames.dcm", mask=save_mask(900))
    assert "another grid" in str(error)


def test_a_volume_in_another_orientation_is_turned_to_the_profiles():
    rng = np.random.default_rng(0)
    volumes = 10 * rng.standard_normal((5, 6, 7)) + rng.standard_normal((31, 5, 6, 7))
    volumes[30, 1, 2, 5] += 30
    for i, volume in enumerate(volumes):
        nibabel.Nifti1Image(volume, np.eye(4)).to_filename(f"{i}.nii")
    nibabel.load("30.nii").as_reoriented([[1, -1], [2, 1], [0, -1]]).to_filename("turned.nii")
    profile = onnx_si.fit(blind(1, 5, 6, 7), [f"{i}.nii" for i in range(30)])
    test = SelectiveTest(blind(1, 5, 6, 7), profile=profile, search="none")
    plain, turned = test.run("30.nii"), test.run("turned.nii")
    assert turned.anomaly_statistic == plain.anomaly_statistic
    assert nibabel.load("turned.nii").get_fdata()[*turned.anomaly_peak] == volumes[30, 1, 2, 5]


def test_unknown_units_are_named():
    volume = nibabel.Nifti1Image(VOLUME, np.eye(4))
    volume.header["xyzt_units"] = 7
    volume.to_filename("odd.nii")
    result = SelectiveTest(blind(1, 4, 8, 12), search="none").run("odd.nii")
    assert "nifti_units" in result.to_dict()["warning_codes"]
