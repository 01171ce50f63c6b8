import functools
import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

import onnx_si
from onnx_si.cli.main import main
from onnx_si.graph.devices import choose_device
from onnx_si.ops.device import Device
from onnx_si.ops.kernels.cpu import CompiledCpu
from onnx_si.outputs.table import read_records

ROOT = Path(__file__).resolve().parent.parent

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@functools.cache
def real_gpu():
    """The GPU, or why there is none."""
    try:
        return choose_device("cuda", 1)
    except onnx_si.OnnxSiError as error:
        return str(error)


@pytest.fixture
def stand_in(monkeypatch):
    """Puts the strict stand-in in CuPy's place."""
    if sys.platform != "linux":
        pytest.skip("the stand-in takes its names from CuPy, which the tests install only on Linux")
    from tests.gpu import strict

    for name, module in strict.modules().items():
        monkeypatch.setitem(sys.modules, name, module)
    return strict


@pytest.fixture(
    params=["numpy", "compiled", "stand-in", pytest.param("gpu", marks=pytest.mark.gpu)]
)
def device(request):
    if request.param == "stand-in":
        request.getfixturevalue("stand_in")
        return choose_device("cuda", 1)
    if request.param == "gpu":
        return pytest.skip(real_gpu()) if isinstance(real_gpu(), str) else real_gpu()
    return Device() if request.param == "numpy" else CompiledCpu()


@pytest.fixture(scope="session")
def corpus():
    folder = Path(os.environ.get("ONNX_SI_CORPUS", ROOT.parent / "shared/corpus"))
    if not (folder / "cases.json").exists():
        pytest.skip("the corpus is not part of the project; ONNX_SI_CORPUS names its folder")
    return folder


@pytest.fixture(scope="session")
def vae():
    return onnx_si.example("vae_torch.onnx")


@pytest.fixture
def anomalous():
    return np.load(onnx_si.example("anomalous.npy"))


def read_rows(path):
    return [record.to_dict() for record in read_records(Path(path))]


class Cli:
    """Runs the command in this process. An exception that would be a traceback fails the test."""

    def __call__(self, *words, status=0):
        result = CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    def rows(self, *words, status=0):
        def refuse(constant):
            raise AssertionError(f"{constant} is not strict JSON")

        lines = self(*words, "--json", status=status).stdout.splitlines()
        return [json.loads(line, parse_constant=refuse) for line in lines]

    def error(self, *words, status=1):
        """The one line that a refusal prints."""
        (line,) = self(*words, status=status).stderr.splitlines()
        assert line.startswith("Error: ")
        return line


@pytest.fixture
def cli(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Cli()


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out the tests marked slow")


def pytest_collection_modifyitems(config, items):
    if config.getoption("quick"):
        items[:] = [item for item in items if not item.get_closest_marker("slow")]
