"""Real exports with values from brute force. The corpus is not part of the project."""

import json

import pytest

import onnx_si


def test_every_case(corpus):
    for case in json.loads((corpus / "cases.json").read_text()):
        options = {
            k: corpus / v if k in ("decoder", "mask", "reference") else v
            for k, v in case["options"].items()
        }
        result = onnx_si.SelectiveTest(corpus / case["model"], **options).run(
            corpus / case["image"]
        )
        expected, name = case["expect"], case["name"]
        assert result.region_size == expected["region_size"], name
        assert abs(result.pvalue - expected["pvalue"]) <= min(2e-3, 0.05 * expected["pvalue"]), name
        assert (result.method == "sampled") == name.startswith(("torch_attention", "torch_vq")), (
            name
        )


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
