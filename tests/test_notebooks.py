"""onnx-si in notebooks and data pipelines."""

import inspect

import nbclient
import nbformat
import numpy as np
import pandas
import pytest
from matplotlib.figure import Figure

import onnx_si
from onnx_si.records.options import SPECS
from onnx_si.records.results import RESULT_KEYS
from tests.conftest import ROOT

pytestmark = pytest.mark.slow


def test_the_notebook_runs_and_shows_a_result_a_figure_and_a_table(tmp_path):
    notebook = nbformat.read(ROOT / "docs/tour.ipynb", 4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    result, figure, table = (output.data for output in outputs if "data" in output)
    assert "anomalous, conformal p" in result["text/html"]
    assert "<svg" in result["text/html"]
    assert "image/png" in figure
    assert table["text/html"].count("<td>True</td>") >= 5


def test_a_result_plots_itself_and_a_failure_says_why_not(vae, anomalous):
    good, bad = onnx_si.SelectiveTest(vae).run_many([anomalous, "<b>absent.npy"])
    assert isinstance(good.plot(), Figure)
    with pytest.raises(onnx_si.OptionError, match="no picture"):
        bad.plot()
    assert "&lt;b&gt;absent.npy" in bad._repr_html_()
    assert "<b>absent" not in bad._repr_html_()


def test_results_make_a_tidy_table(vae, anomalous):
    results = list(onnx_si.SelectiveTest(vae).run_many([anomalous, 0 * anomalous, "absent.npy"]))
    table = pandas.DataFrame(result.to_dict() for result in results)
    assert list(table.columns) == list(RESULT_KEYS)
    assert list(table.status) == ["tested", "no_region", "error"]
    assert (table.pvalue.dtype, table.pvalue[0]) == (float, results[0].pvalue)


class Wrapped:
    def __init__(self, values):
        self.values = values

    def __array__(self, dtype=None, copy=None):
        return self.values


def test_anything_with_an_array_method_is_an_image_a_stack_or_a_mask(vae, anomalous):
    test, whole = onnx_si.SelectiveTest(vae), Wrapped(np.ones((16, 16)))
    expected = test.run(anomalous).pvalue
    assert test.run(Wrapped(anomalous), mask=whole).pvalue == expected
    assert test.run(pandas.DataFrame(anomalous)).pvalue == expected
    assert [r.pvalue for r in test.run_many(Wrapped(np.array([anomalous] * 2)))] == [expected] * 2


def test_editors_see_every_keyword():
    assert list(inspect.signature(onnx_si.SelectiveTest).parameters) == ["model", *SPECS]
