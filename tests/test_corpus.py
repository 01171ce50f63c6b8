"""Real exports with values from brute force. The corpus is not part of the project."""

import json

import pytest

import onnx_si

pytestmark = pytest.mark.slow


def run_case(folder, case):
    files = ("decoder", "mask", "reference")
    options = {k: folder / v if k in files else v for k, v in case["options"].items()}
    return onnx_si.SelectiveTest(folder / case["model"], **options).run(folder / case["image"])


@pytest.mark.parametrize("part", [".", "more"])
def test_every_case(corpus, part):
    for case in json.loads((corpus / part / "cases.json").read_text()):
        if case["name"] == "coloured_mask":
            with pytest.raises(onnx_si.InputError, match="colour map"):
                run_case(corpus / part, case)
            continue
        result = run_case(corpus / part, case)
        expected, name = case["expect"], case["name"]
        assert result.region_size == expected["region_size"], name
        assert abs(result.pvalue - expected["pvalue"]) <= min(2e-3, 0.05 * expected["pvalue"]), name
        if part == ".":
            assert (result.method == "sampled") == name.startswith(("torch_attention", "torch_vq"))
            # MRI slices are no white noise, the Keras colour images have a strong tint, and in one
            # residual of the VQ-VAE neighbours correlate by 0.7.
            due = {"brain": "noise", "torch_vq-1": "correlated", "keras_rgb": "channels differ"}
            new = [w for w in result.warnings if "far from the assumed sigma" not in w]
            assert all(any(k in name and v in w for k, v in due.items()) for w in new), name


def test_the_same_weights_from_both_frameworks(corpus):
    tests = [
        onnx_si.SelectiveTest(corpus / f"models/paper_16{kind}.onnx")
        for kind in ("", "_torch", "_sampling")
    ]
    for image in sorted(corpus.glob("images/paper_16-*.npy")):
        first, *others = (test.run(image).pvalue for test in tests)
        assert others == pytest.approx([first] * 2, abs=1e-6)


def test_a_published_slice_of_another_size_is_refused(corpus, cli):
    line = cli.error(
        "test", corpus / "models/brain_64.onnx", corpus / "mri/files/slice.tif", "--channel=1"
    )
    assert "expected 64 x 64, received 256 x 256" in line
