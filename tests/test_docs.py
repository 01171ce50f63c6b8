"""The manual's commands run, and its tables cover the code."""

import re
from pathlib import Path

import click
import numpy as np
import pytest
from scipy.ndimage import binary_dilation

import onnx_si
from onnx_si.api.examples import WASHERS
from onnx_si.base import limits
from onnx_si.cli.main import main
from onnx_si.models.washers import washers
from onnx_si.records.results import RESULT_KEYS
from tests import stand_ins
from tests.conftest import ROOT, read_rows
from tests.shell import shell

pytestmark = pytest.mark.slow


def page(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def blocks(name, language):
    return "".join(re.findall(rf"```{language}\n(.*?)```", page(name), re.DOTALL))


def test_the_tutorial_runs_and_finds_the_flaws(tmp_path):
    done = shell(blocks("tutorial.md", "sh"), tmp_path)
    assert "Warning" not in done.stderr
    assert (
        "The conformal p-value passes" in done.stdout and "selective p-value passes" in done.stdout
    )
    assert "anomalous.npy: significant" in done.stdout
    folder = tmp_path / "washers"
    rows, (seed, count, flawed) = read_rows(folder / "results.csv"), WASHERS["to-test"]
    for row, flaw in list(zip(rows, washers(count, seed, flawed)[1]))[::2]:
        assert row["pvalue_conformal"] < 0.07
        near = binary_dilation(flaw, iterations=2)
        peaks = [finding["peak"] for finding in row["findings"][:2]] or [row["anomaly_peak"]]
        assert any(near[*peak] for peak in peaks)
    assert np.load(folder / "regions/004-anomaly.npy")[tuple(rows[4]["anomaly_peak"])]
    assert (
        (folder / "report.html").read_text().count('<script type="text/plain"')
        == len(rows)
        == count
    )


@pytest.mark.parametrize("heading", stand_ins.RECIPES)
def test_a_recipe_runs_and_finds_what_was_planted(heading, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page("../README.md" if heading == "Real images" else "recipes.md")
    script = re.search(rf"# {heading}\n.*?```sh\n(onnx-si .*?)```", text, re.DOTALL)[1]
    expected = stand_ins.RECIPES[heading]()
    done = shell(script, tmp_path)
    assert re.search(expected, done.stdout) and "Warning" not in done.stderr
    assert "Anomalous: " in Path("report.html").read_text("utf-8")


def test_the_readmes_first_output_is_what_the_command_prints(cli, vae):
    printed = cli("test", vae, onnx_si.example("anomalous.npy")).stdout.splitlines()
    shown = blocks("../README.md", "text").splitlines()
    assert (
        shown[0].partition(": ")[2] == printed[0].partition(": ")[2] and shown[1:] == printed[1:6]
    )


def test_the_page_on_deployment_runs(tmp_path, monkeypatch, capsys):
    shell(blocks("deployment.md", "sh"), tmp_path)
    monkeypatch.chdir(tmp_path / "washers")
    exec(blocks("deployment.md", "python"), {})
    exported, own, drift = capsys.readouterr().out.splitlines()
    assert (
        exported.split() == own.split()[:2] == ["0.005", "True"]
        and 10 < int(drift.split()[-1]) < 40
    )


def test_every_warning_has_its_code_in_the_manual():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "onnx_si").glob("*/*.py"))
    made = {"batch_low", "batch_high", "too_few_images", "too_few_groups", "uncoded"}
    listed = re.findall(r"`(\w+)`", "".join(re.findall(r"^\|.*?\|", page("warnings.md"), re.M)))
    assert set(listed) == made | set(re.findall(r'Notice\(\s*"(\w+)"', source))


def test_the_python_example_runs(capsys):
    exec(blocks("reference.md", "python"), {})
    assert float(capsys.readouterr().out.split()[0]) < 0.05


def test_the_reference_has_every_option_key_and_name():
    flags = [
        o.opts[-1] for c in main.commands.values() for o in c.params if isinstance(o, click.Option)
    ]
    names = [*flags, *main.commands, *RESULT_KEYS, *set(onnx_si.__all__) - {"__version__"}]
    assert [n for n in names if not re.search(rf"[` ]{n}[` (]", page("reference.md"))] == []


def test_the_limits_are_those_documented():
    rows = [
        f"| {x.name} | {x.most:,} |" for x in vars(limits).values() if isinstance(x, limits.Limit)
    ]
    assert re.findall(r"^\|.*\d \|$", page("limits.md"), re.MULTILINE) == rows


@pytest.mark.parametrize(
    "path", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda p: p.name
)
def test_links_lead_somewhere(path):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", path.read_text("utf-8")):
        linked = path.parent / target if target else path
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                heading.lower().replace(" ", "-").replace("'", "") for heading in headings
            ]
