import csv
import os
import pty
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import false_discovery_control

import onnx_si
from onnx_si.cli.main import main
from onnx_si.formats.reading import read
from onnx_si.images.companions import marked

ANOMALOUS, NORMAL = onnx_si.example("anomalous.npy"), onnx_si.example("normal.npy")
PROMISED = [
    "image",
    "status",
    "region_size",
    "statistic",
    "standard_error",
    "pvalue",
    "log10_pvalue",
    "pvalue_naive",
    "pvalue_bonferroni",
    "pvalue_oc",
    "ci_low",
    "ci_high",
    "intervals",
    "method",
    "search",
    "device",
    "pieces",
    "verified_points",
    "max_verification_error",
    "seconds",
    "settings",
]


def test_the_text_gives_the_verdict_first_and_the_settings_last(cli, vae):
    result = cli("test", vae, ANOMALOUS)
    first, region, *_, last = result.stdout.splitlines()
    assert first.startswith(f"{ANOMALOUS}: significant, selective p = ")
    assert region.split()[0] == "region"
    assert last.split(None, 1) == ["settings", "the defaults, which are the paper's"]
    other = cli("test", vae, ANOMALOUS, "--sigma=1.5", "--ar1=0.1", "--threshold=1.2").stdout
    assert other.splitlines()[-1].split(None, 1) == ["settings", "sigma 1.5, ar1 0.1"]
    assert result.stderr == ""


def test_json_has_the_promised_keys_as_the_python_result_has(cli, vae):
    (row,), result = cli.rows("test", vae, ANOMALOUS), onnx_si.SelectiveTest(vae).run(ANOMALOUS)
    for key in set(PROMISED) - {"seconds"}:
        assert row[key] == getattr(result, key), key
    assert len(row["settings"]["model_sha256"]) == 64
    assert row["settings"]["version"] == onnx_si.__version__


def test_no_region_is_a_normal_outcome(cli, vae):
    assert (
        "no region: no pixel's score reaches the threshold 9; the largest is"
        in cli("test", vae, NORMAL, "--threshold=9").stdout
    )


def test_a_threshold_that_flags_nothing_or_nearly_all_names_the_next_command(cli, vae):
    for threshold, words in ("9", "flags nothing"), ("0.01", "flags most pixels"):
        last = cli("test", vae, NORMAL, "--threshold", threshold).stdout.splitlines()[-1]
        assert words in last
        assert "onnx-si fit" in last
    plain = cli("test", vae, ANOMALOUS).stdout
    assert "onnx-si fit" not in plain
    assert "(s)" not in plain


def test_the_help_has_examples_and_sections_with_the_common_options_first(cli):
    short = cli("test", "--help").stdout
    assert len(re.findall(r"^  -", short, re.MULTILINE)) <= 20 and "--help-all" in short
    assert not re.search(r"^  (MODEL|IMAGES\.\.\.)", short, re.MULTILINE)
    text = cli("test", "--help-all").stdout
    sections = re.findall(r"^(\w[\w ]+):$", text, re.MULTILINE)
    assert sections == [
        "Common options",
        "Model and files",
        "Score",
        "Noise",
        "Hypothesis",
        "Search and work",
    ]
    assert text.count("onnx-si test model.onnx") == 2
    assert re.search(r"Common options:\n +--profile", text)


def test_a_pvalue_that_underflows_is_still_shown(cli, vae):
    np.save("x.npy", np.pad(np.full((1, 1), 300.0), ((7, 8), (7, 8))))
    words = ["test", vae, "x.npy", "--filter=none", "--threshold=100"]
    (row,) = cli.rows(*words)
    assert row["pvalue"] == 0
    assert f"e{int(np.floor(row['log10_pvalue']))} " in cli(*words).stdout


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (
            np.where(np.eye(16), np.nan, 0),
            "x.npy: the image has 16 NaN or infinite values, the first at [0, 0]",
        ),
        (np.zeros((20, 16)), "x.npy: wrong shape: expected 16 x 16, received 20 x 16"),
        (np.zeros(256), "expected 16 x 16, received 256"),
        (np.zeros((0, 16, 16)), "no images"),
        (np.zeros((16, 16), complex), "complex128, not real numbers"),
        (np.full((16, 16), 1e300), "not finite"),
        (None, "x.npy cannot be read: No such file"),
    ],
)
def test_a_bad_image_gives_one_line(cli, vae, image, cause):
    if image is not None:
        np.save("x.npy", image)
    assert cause in cli.error("test", vae, "x.npy")


@pytest.mark.parametrize(
    "option", ["--sigma=0", "--sigma=-1", "--sigma=nan", "--jobs=0", "--resume"]
)
def test_a_bad_option_gives_one_line_and_status_2(cli, vae, option):
    assert option.split("=")[0] in cli.error("test", vae, NORMAL, option, status=2)


def test_a_noise_warning_is_given_once_and_counted(cli, vae):
    np.save("dim.npy", np.random.default_rng(0).normal(0, 0.1, (3, 16, 16)))
    first, total = cli("test", vae, "dim.npy").stderr.splitlines()
    assert "dim.npy[0]: the image's noise level is far from the assumed sigma" in first
    assert "3 images" in total


def test_a_bad_image_is_a_row_and_the_rest_go_on(cli, vae):
    images = np.random.default_rng(0).normal(0, 1.5, (6, 16, 16))
    images[1, 0, 0] = np.inf
    np.save("s.npy", images)
    rows = cli.rows("test", vae, "s.npy", "absent.png", ANOMALOUS, "--csv=t.csv", status=1)
    assert [row["image"] for row in rows] == [
        *(f"s.npy[{i}]" for i in range(6)),
        "absent.png",
        str(ANOMALOUS),
    ]
    assert [i for i, row in enumerate(rows) if row["status"] == "error"] == [1, 6]
    with open("t.csv", encoding="utf-8-sig", newline="") as file:
        tested = [row for row in csv.DictReader(file) if row["pvalue"]]
    pvalues = [row["pvalue"] for row in rows if row["status"] == "tested"]
    assert [float(row["pvalue"]) for row in tested] == pvalues
    assert [float(row["pvalue_bh"]) for row in tested] == pytest.approx(
        false_discovery_control(pvalues)
    )
    summary = cli("test", vae, "s.npy", ANOMALOUS, status=1).stdout
    assert "(Benjamini-Hochberg)" in summary
    assert f"{ANOMALOUS}: adjusted p = " in summary


def test_file_names_stay_text_in_a_table_and_on_a_terminal(cli, vae):
    names = ["=cmd|' calc'!A0.npy", "@a.npy", "+1.npy", "'b.npy", 'c,"d"\n\x1b[2Jé.npy']
    for name in names:
        Path(name).write_bytes(ANOMALOUS.read_bytes())
    assert "\x1b" not in cli("test", vae, *names, "--csv=t.csv").stdout
    with open("t.csv", encoding="utf-8-sig", newline="") as file:
        assert [row["image"] for row in csv.DictReader(file)] == [
            *(f"'{n}" for n in names[:4]),
            names[4],
        ]
    before = Path("t.csv").read_bytes()
    assert [
        row["image"] for row in cli.rows("test", vae, *names, "--csv=t.csv", "--resume")
    ] == names
    assert Path("t.csv").read_bytes() == before


@pytest.mark.parametrize("path", ["r.npy", "r.png", "r.tif"])
def test_the_saved_region_reads_back_as_a_mask(cli, vae, path):
    cli("test", vae, ANOMALOUS, "--save-region", path)
    assert (
        marked(read(path)[0], "it")[0] == onnx_si.SelectiveTest(vae).run(ANOMALOUS).region
    ).all()


def test_a_batch_gives_each_image_files_of_its_own(cli, vae):
    for folder in "a", "b":
        Path(folder).mkdir()
        np.save(f"{folder}/x.npy", np.load(ANOMALOUS))
    cli("test", vae, "a", "b", "--save-region=out", "--plot=out/p.svg")
    assert sorted(os.listdir("out")) == [
        "p-x-2.svg",
        "p-x.svg",
        "x-2-core.npy",
        "x-2-region.npy",
        "x-core.npy",
        "x-region.npy",
    ]


@pytest.mark.parametrize("option", ["--csv", "--report", "--plot", "--save-region"])
@pytest.mark.parametrize("target", ["m.onnx", "in/x.npy", "mask.npy", "link.npy"])
def test_no_output_overwrites_an_input(cli, vae, option, target):
    Path("in").mkdir()
    Path("m.onnx").write_bytes(vae.read_bytes())
    np.save("in/x.npy", np.load(ANOMALOUS))
    np.save("mask.npy", np.ones((16, 16)))
    os.link("in/x.npy", "link.npy")
    before = Path(target).read_bytes()
    assert "is one of the inputs" in cli.error(
        "test", "m.onnx", "in", "--mask=mask.npy", option, target, status=2
    )
    assert "is one of the inputs" in cli.error(
        "fit", "m.onnx", "in", "--mask=mask.npy", "-o", target, status=2
    )
    assert Path(target).read_bytes() == before


def test_an_output_that_cannot_be_written_stops_the_run_first(cli, vae):
    Path("file").touch()
    assert "cannot be written" in cli.error("test", vae, ANOMALOUS, "--report=file/r.html")


def test_inspect_shows_what_was_removed_and_why_the_method(cli, vae):
    (found,) = cli.rows("inspect", vae)
    assert (found["method"], found["reconstruction"], found["inputs"]) == (
        "exact",
        "reconstruction",
        {"image": [None, 1, 16, 16]},
    )
    assert found["removed"]["ops"]["Exp"] == 1
    assert "(RandomNormalLike) replaced by its mean" in cli("inspect", vae).stdout


def test_ops_lists_the_registry(cli):
    assert {rule["op"] for rule in cli.rows("ops")[0]} == set(onnx_si.ops.RULES)
    assert "Sigmoid             smooth" in cli("ops").stdout


def test_the_examples_can_be_copied_but_replace_nothing(cli):
    cli("example", "here")
    assert Path("here/normal.npy").read_bytes() == NORMAL.read_bytes()
    Path("here/normal.npy").write_text("mine")
    assert "exists and differs" in cli.error("example", "here", status=2)


def test_version_and_completion(cli):
    from click.shell_completion import BashComplete

    assert cli("--version").stdout == f"onnx-si, version {onnx_si.__version__}\n"
    complete = BashComplete(main, {}, "onnx-si", "_ONNX_SI_COMPLETE").get_completions
    assert [item.value for item in complete(["test", "--search"], "ex")] == ["exhaustive"]
    assert [item.type for item in complete(["test"], "")] == ["file"]


def test_a_terminal_gets_a_progress_bar(vae):
    ours, theirs = pty.openpty()
    code = "from onnx_si.cli import main, common; common.DELAY = 0; main.main()"
    command = [sys.executable, "-c", code, "test", vae, ANOMALOUS, "--search=exhaustive"]
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=theirs, check=True)
    assert b"Searching  [#" in os.read(ours, 10_000)
    assert b"Searching" not in done.stdout


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="it needs Linux's full device")
def test_output_to_a_full_disk_is_one_line():
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "onnx_si", "ops", "--json"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    expected = "Error: the standard output cannot be written: No space left on device\n"
    assert (done.returncode, done.stderr) == (1, expected)


def test_a_callable_is_refused_as_a_model():
    with pytest.raises(onnx_si.ModelError, match="is a function; export it to ONNX"):
        onnx_si.SelectiveTest(lambda image: image)
