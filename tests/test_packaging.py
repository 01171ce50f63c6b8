"""The package as users install it, outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import onnx_si
from tests.conftest import ROOT

pytestmark = pytest.mark.slow

CHECK = """
import importlib.util, sys, onnx_si
from onnx_si.cli.main import main
from onnx_si.ops.kernels.cpu import fastest_cpu
from onnx_si.ops.kernels.cuda import SOURCES
assert onnx_si.__file__.startswith(sys.argv[1]) and len(SOURCES) == 3
assert importlib.util.find_spec("ops") is None
assert type(fastest_cpu()).__name__ == sys.argv[2]
main(["example", "."], standalone_mode=False)
main(["test", "vae_torch.onnx", "anomalous.npy", "--json", "--report=r.html", "--device=cpu"])
"""


def run(*command, **keywords):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **keywords)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize(
    ("source", "compiler", "device"), [("git", "cc", "CompiledCpu"), ("wheel", "false", "Device")]
)
def test_an_installed_copy_runs_the_main_job(source, compiler, device, tmp_path, vae, anomalous):
    """The wheel is built from the source archive, and with no working compiler."""
    copy, site, work = tmp_path / "copy", tmp_path / "site", tmp_path / "work"
    leave = shutil.ignore_patterns(
        ".*", "build", "dist", "*.so", "*.egg-info", "__pycache__", "tests"
    )
    shutil.copytree(ROOT, copy, symlinks=True, ignore=leave)
    work.mkdir()
    environment = os.environ | {"CC": compiler}
    if source == "git":
        git = ["git", "-C", copy, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for words in ["init"], ["add", "."], ["commit", "-m", "copy"]:
            run(*git, *words)
        package = f"git+{copy.as_uri()}"
    else:
        run(sys.executable, "-m", "build", "--no-isolation", copy, env=environment)
        (package,) = copy.glob(f"dist/onnx_si-{onnx_si.__version__}-cp311-abi3-*.whl")
    pip = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--no-index",
        "--no-cache-dir",
    ]
    run(*pip, "--target", site, package, env=environment)
    # Without `site`, Python sees the dependencies but not the hook of the editable install.
    paths = os.pathsep.join([str(site), str(Path(pytest.__file__).parent.parent)])
    output = run(
        sys.executable,
        "-S",
        "-c",
        CHECK,
        site,
        device,
        cwd=work,
        env=os.environ | {"PYTHONPATH": paths},
    )
    expected = onnx_si.SelectiveTest(vae).run(anomalous).pvalue
    assert json.loads(output.stdout.splitlines()[-1])["pvalue"] == pytest.approx(expected, rel=1e-8)
    assert not list(site.rglob("training"))
    assert ("the C kernels are missing" in output.stderr) == (device == "Device")


def test_the_citation_names_this_version():
    assert f"\nversion: {onnx_si.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_examples_are_small_and_name_no_path():
    contents = [path.read_bytes() for path in (ROOT / "models").glob("*.*")]
    assert 0 < sum(map(len, contents)) < 2_000_000
    assert not any(
        mark in content
        for content in contents
        for mark in (b"site-packages", b'.py"', b"/tmp/", b"/home/")
    )
