"""The package's imports, held against the table in `docs/architecture.md`."""

import ast
import graphlib
import re

import pytest

from tests.conftest import ROOT

PACKAGE = ROOT / "onnx_si"


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def sources():
    paths = [*PACKAGE.glob("*.py"), *PACKAGE.glob("*/*.py"), *PACKAGE.glob("ops/*/*.py")]
    return {module_name(path): path.read_text("utf-8") for path in paths}


def imports(modules):
    """Every module's imports from the package, also those inside functions."""
    found = {name: set() for name in modules}
    for name, source in modules.items():
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{name} has a relative import"
                inner = [f"{node.module}.{alias.name}" for alias in node.names]
                found[name] |= {full if full in modules else node.module for full in inner}
    return {name: targets & modules.keys() for name, targets in found.items()}


def upward(modules):
    """The imports that leave their room for one of the same level or a higher one."""
    table = re.findall(r"^\| (\d+) \| (.*?) \|", (ROOT / "docs/architecture.md").read_text(), re.M)
    levels = {room: int(n) for n, cell in table for room in re.findall(r"`(\w+)/?`", cell)}

    def room(name):
        return [*name.split("."), "__init__"][1]

    return [
        (name, target)
        for name, targets in imports(modules).items()
        for target in targets
        if room(name) != room(target) and levels[room(target)] >= levels[room(name)]
    ]


def test_every_import_runs_downward():
    assert len(sources()) > 100
    assert upward(sources()) == []


def test_no_imports_form_a_circle():
    order = list(graphlib.TopologicalSorter(imports(sources())).static_order())
    assert order[-1] == "onnx_si.__main__"


def test_a_planted_import_is_caught():
    modules = sources()
    modules["onnx_si.batches.pools"] += "\ndef late():\n    from onnx_si.api import selective\n"
    assert upward(modules) == [("onnx_si.batches.pools", "onnx_si.api.selective")]
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(imports(modules)).prepare()


def test_no_result_travels_as_an_untyped_dict():
    """Only the JSON of a record and a model's own values come as one."""
    untyped = {
        node.name
        for source in sources().values()
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.FunctionDef) and not node.name.startswith("_")
        if node.returns and "dict[str, Any]" in ast.unparse(node.returns)
    }
    assert untyped == {"to_dict", "trace", "attributes"}
