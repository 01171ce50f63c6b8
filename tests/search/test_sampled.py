"""The sampled method on models with jumps and narrow islands."""

import numpy as np
import pytest
from scipy.stats import norm

import onnx_si
from tests.graphs import Graph
from tests.search.test_search import with_first

SD = np.sqrt(16 / 15)


def scoring(score):
    """A model whose residual is `score(graph, first value)` at the first of 16 values, else 0."""
    graph = Graph(("n", 16))
    first = graph.op("MatMul", "x", np.eye(16)[:, :1])
    graph.op("Sub", "x", graph.op("MatMul", score(graph, first), np.eye(16)[:1]))
    return graph.model()


def step(graph, x, at):
    return graph.op("Cast", graph.op("Greater", x, at), to=1)


@pytest.mark.parametrize("search", ["guided", "exhaustive"])
def test_no_interval_is_invented_across_a_jump(search):
    """One value jumps into the region just as another, which must not, does too."""
    graph = Graph(("n", 16))
    first = graph.op("MatMul", "x", np.eye(16)[:, :1])
    rises = np.zeros((2, 16))
    rises[0, :2], rises[1, 1] = (10, 3), -3
    steps = graph.op("Concat", step(graph, first, 0.3), step(graph, first, 8.0), axis=1)
    graph.op("Sub", "x", graph.op("MatMul", steps, rises))
    result = onnx_si.SelectiveTest(graph.model(), filter="none", search=search).run(
        with_first(8.05)
    )
    ((low, _),) = result.intervals
    assert low == pytest.approx(8.05 - 0.05 * 16 / 15, abs=1e-4)
    assert result.pvalue == pytest.approx(norm.sf(8.05 / SD) / norm.sf(low / SD), rel=1e-3)


def tent(graph, x, at, width):
    away = graph.op("Abs", graph.op("Div", graph.op("Sub", x, at), 2 * width))
    return graph.op("Relu", graph.op("Sub", 1.0, away))


def test_the_set_that_is_found_does_not_depend_on_where_the_image_lies():
    def islands(graph, x):
        both = graph.op("Add", tent(graph, x, 0.3, 0.002), tent(graph, x, 1.37, 0.002))
        return graph.op("Mul", both, 2.4)

    test = onnx_si.SelectiveTest(scoring(islands), filter="none", method="sampled")
    first, second = (test.run(with_first(v) + np.r_[0, [(0.3 - v) / 15] * 15]) for v in (0.3, 1.37))
    assert first.fallback and second.fallback
    assert len(first.intervals) == 2
    np.testing.assert_allclose(first.intervals, second.intervals, atol=1e-5)


def test_a_wide_cell_that_seems_inside_is_split_until_its_hole_shows():
    def holed(graph, x):
        return graph.op("Sub", 3.0, graph.op("Mul", tent(graph, x, 2.7, 0.1), 3.6))

    test = onnx_si.SelectiveTest(scoring(holed), filter="none", method="sampled", probes=0)
    (_, end), (start, _) = test.run(with_first(1.0)).intervals
    assert start - end == pytest.approx(0.2 * 16 / 15, abs=1e-4)
