"""The study of docs/recipes.md, with each recipe for a model run briefly."""

import re
from pathlib import Path

import pytest

import onnx_si
from tests.conftest import ROOT
from tests.patients import patients
from tests.shell import shell

pytestmark = pytest.mark.frameworks


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("models").symlink_to(ROOT / "models")
    return tmp_path


def test_five_commands_take_a_folder_of_patients_to_a_table_and_a_report(folder):
    patients(48)
    text = (ROOT / "docs/recipes.md").read_text("utf-8")
    script = re.search(r"# A whole study\n.*?```sh\n(.*?)```", text, re.DOTALL)[1]
    assert len(script.replace("\\\n", "").splitlines()) == 5
    done = shell(script.replace("denoiser.py", "denoiser.py --steps 60"), folder)
    assert "by labelled images" in Path("report.html").read_text("utf-8")
    assert int(re.search(r"Anomalous: (\d+) of 36", done.stdout)[1]) >= 10
    assert "best_dice" in Path("table.csv").read_text()
    assert onnx_si.inspect("model.onnx")["method"] == "exact"


def test_the_distances_of_features_give_a_map_and_the_command_to_fit_it(folder):
    """A small network with random weights stands in for the pretrained one."""
    from transformers import Dinov2Config, Dinov2Model

    sizes = {"hidden_size": 24, "num_hidden_layers": 1, "num_attention_heads": 2}
    Dinov2Model(Dinov2Config(**sizes)).save_pretrained("weights")
    patients(22)
    made = shell(
        "python models/training/features.py patients/*/*_0.tif --weights weights -o m.onnx", folder
    )
    shell(made.stdout.splitlines()[-1].replace("NORMAL", "patients/*/*_2.tif"), folder)
    test = onnx_si.SelectiveTest("m.onnx", profile="model.profile")
    assert test.detect("patients/P0/P0_1.tif").pvalue_model < 0.05
