import dataclasses
from dataclasses import replace

import numpy as np
import pytest

import onnx_si
from onnx_si.evaluation.calibrate import square
from onnx_si.graph import network
from onnx_si.ops.registry import RULES, Op
from onnx_si.pipeline.analysis import select
from onnx_si.search import cells, survey, tracks, truncation
from onnx_si.search.tracks import Prober
from onnx_si.search.truncation import search_along
from onnx_si.stats.intervals import IntervalSet
from tests.binomial import assert_uniform
from tests.graphs import Graph, autoencoder


def images(count):
    rng = np.random.default_rng(0)
    return [
        rng.standard_normal((16, 16)) + 3 * (i % 2) * square((1, 16, 16), rng)[0]
        for i in range(count)
    ]


def search_for(test, image):
    read = test._pipeline.reader.one(image)
    setup = test._pipeline.setup(read.layout)
    seen = select(setup, read, setup.selector(read.values, read.eligible), "0")
    choice, tester = seen.choice, setup.region_test
    hypothesis = tester.hypotheses.about(
        seen.observation, choice.region, seen.others, seen.eligible
    )
    return search_along(tester.plan, hypothesis.line, choice.event, hypothesis.bounds), hypothesis


@pytest.mark.parametrize(
    ("other", "tolerance"),
    [({"search": "exhaustive"}, 1e-9), ({"method": "sampled"}, 1e-3), ({"memory": 1}, 1e-9)],
)
def test_other_ways_to_search_agree_with_the_guided_one(vae, other, tolerance):
    guided, second = (
        onnx_si.SelectiveTest(vae, threshold=0.7, **options) for options in ({}, other)
    )
    for image in images(10):
        ours, theirs = guided.run(image), second.run(image)
        assert theirs.pvalue == pytest.approx(ours.pvalue, abs=tolerance)
        np.testing.assert_allclose(theirs.intervals, ours.intervals, atol=tolerance)
        assert theirs.pvalue_oc in (None, pytest.approx(ours.pvalue_oc, abs=1e-6))
        assert theirs.verified_points == theirs.pieces


def test_the_survey_keeps_the_same_cells_wherever_the_image_lies_on_the_line(vae):
    test = onnx_si.SelectiveTest(vae, threshold=0.7)
    for image in images(8):
        search, hypothesis = search_for(test, image)
        parts = test.run(image).intervals
        places = np.array(
            [low + share * (high - low) for low, high in parts for share in (0.01, 0.5, 0.99)]
        )
        moved = [search_for(test, x.reshape(16, 16)) for x in hypothesis.line.at(places)]
        spans = [h.line.span(h.observed) for _, h in moved]
        reach = min(high for _, high in spans)
        # Nor does looking much farther change what is kept or trusted nearby.
        searches, spans = [search, *(s for s, _ in moved)], [(-50 * reach, 50 * reach), *spans]
        first, *others = (
            [part.clipped(-reach, reach) for part in s.survey.classify(replace(s.track, span=span))]
            for s, span in zip(searches, spans)
        )
        assert 0 < first[0].length < reach
        assert all(other == first for other in others)


@pytest.mark.parametrize("seed", range(6))
def test_the_survey_finds_every_interval_of_small_rough_networks(seed):
    """Their few units bend sharply, which is the hardest case for chords."""
    rng, graph, x, width = np.random.default_rng(seed), Graph((1, 8)), "x", 8
    for units in 12, 3, 12:
        x = graph.op("MatMul", x, rng.normal(0, (2 / width) ** 0.5, (width, units)))
        x, width = graph.op("Relu", graph.op("Add", x, rng.normal(0, 0.5, units))), units
    graph.op("MatMul", x, rng.normal(0, 0.4, (width, 8)))
    options = {"filter": "none"} if seed % 2 else {"select": "peak:1,3"}
    guided, whole = (
        onnx_si.SelectiveTest(graph.model(), threshold=1.5, search=search, **options)
        for search in ("guided", "exhaustive")
    )
    for image in rng.standard_normal((15, 8)) + 4 * np.eye(8)[0]:
        assert guided.run(image).pvalue == pytest.approx(whole.run(image).pvalue, abs=1e-9)


def spiked(width):
    """Flags the first of 16 values when it is large, and also within `width` of 0.3."""
    graph = Graph((1, 16))
    first = graph.op("MatMul", "x", np.eye(16)[:, :1])
    tent = graph.op(
        "Relu",
        graph.op(
            "Sub", 1.0, graph.op("Abs", graph.op("Div", graph.op("Sub", first, 0.3), 2 * width))
        ),
    )
    graph.op("MatMul", tent, -1.8 * np.eye(16)[:1])
    return graph.model()


def with_first(value):
    return np.append(value, np.zeros(15))


def test_exhaustive_search_finds_a_narrow_island():
    result = onnx_si.SelectiveTest(spiked(0.001), filter="none", search="exhaustive").run(
        with_first(2.0)
    )
    widths = np.diff(result.intervals).ravel()
    assert len(widths) == 3
    assert widths[1] == pytest.approx(0.002 * 16 / 15, rel=1e-3)


@pytest.mark.parametrize("method", ["auto", "sampled"])
def test_an_image_in_a_dropped_cell_is_tested_on_the_dropped_cells(method):
    test = onnx_si.SelectiveTest(spiked(0.001), filter="none", method=method)
    results = [test.run(with_first(value)) for value in np.linspace(0.2992, 0.3008, 5)]
    assert all(result.fallback and len(result.intervals) == 1 for result in results)
    # The island is so narrow that the law on it is flat, and even places give even p-values.
    np.testing.assert_allclose([r.pvalue for r in results], np.linspace(0.9, 0.1, 5), atol=2e-3)
    assert not test.run(with_first(2.0)).fallback


def test_a_second_survey_finds_what_the_first_dropped_without_propagating_all(
    vae, anomalous, monkeypatch
):
    test, classify = onnx_si.SelectiveTest(vae), survey.Survey.classify
    plain, nothing = test.run(anomalous), (IntervalSet(), IntervalSet())
    monkeypatch.setattr(
        survey.Survey, "classify", lambda s, span: classify(s, span) if s.parts > 1 else nothing
    )
    again = test.run(anomalous)
    assert (again.fallback, again.pvalue) == (True, pytest.approx(plain.pvalue, rel=1e-9))
    assert again.pieces < 100


def test_a_careless_survey_costs_no_validity(monkeypatch):
    monkeypatch.setattr(cells, "_weights", lambda _: np.zeros((2, 4)))
    monkeypatch.setattr(survey, "MANY_PIECES", np.inf)
    test, rng = onnx_si.SelectiveTest(autoencoder(), threshold=0.9), np.random.default_rng(0)
    results = [r for r in map(test.run, rng.standard_normal((700, 8, 8))) if r.status == "tested"]
    assert sum(result.fallback for result in results) > 10
    assert_uniform([result.pvalue for result in results])


def test_a_kept_cell_grows_until_it_holds_its_whole_interval(vae, anomalous, monkeypatch):
    test = onnx_si.SelectiveTest(vae)
    whole = test.run(anomalous)
    ((low, high),) = whole.intervals
    sliver = IntervalSet(((low + 0.7 * (high - low), low + 0.71 * (high - low)),))
    monkeypatch.setattr(survey.Survey, "classify", lambda *_: (sliver, IntervalSet()))
    grown = test.run(anomalous)
    assert (grown.pvalue, grown.pvalue_oc) == pytest.approx(
        (whole.pvalue, whole.pvalue_oc), rel=1e-6
    )


def test_a_trusted_cell_shrinks_until_the_set_reaches_it(vae, anomalous, monkeypatch):
    test = onnx_si.SelectiveTest(vae)
    ((low, high),) = expected = test.run(anomalous).intervals
    wide = IntervalSet(((low - (high - low) / 50, high + (high - low) / 50),))
    monkeypatch.setattr(survey.Survey, "classify", lambda *_: (wide, wide))
    monkeypatch.setattr(truncation, "WORTH_PROBING", -1)
    monkeypatch.setattr(Prober, "failures", lambda *_: [])
    np.testing.assert_allclose(test.run(anomalous).intervals, expected, atol=1e-9)


def test_float64_narrows_what_the_noise_of_float32_leaves_open(vae, anomalous, monkeypatch):
    test = onnx_si.SelectiveTest(vae)
    plain = test.run(anomalous)
    monkeypatch.setattr(tracks, "NOISE", 0.003)
    narrowed = test.run(anomalous)
    monkeypatch.setattr(survey, "MANY_PIECES", np.inf)
    rough = test.run(anomalous)
    for result in narrowed, rough:
        np.testing.assert_allclose(result.intervals, plain.intervals, atol=1e-9)
    assert narrowed.pieces < rough.pieces / 2


@pytest.mark.parametrize("options", [{}, {"select": "peak"}, {"method": "sampled"}])
def test_threads_change_no_result(vae, options, monkeypatch):
    monkeypatch.setattr(network, "WORTH_THREADS", 0)
    one, three = (onnx_si.SelectiveTest(vae, threshold=0.9, jobs=n, **options) for n in (1, 3))
    threaded = three._pipeline.setup(three._pipeline.typical_layout()).network
    assert threaded.threads == network.Threads(passes=3, each=1, spare=True)
    for image in images(6)[1::2]:
        alone, shared = one.run(image), three.run(image)
        np.testing.assert_allclose(shared.intervals, alone.intervals, atol=1e-5)
        assert shared.pvalue == pytest.approx(alone.pvalue, abs=1e-5)
    assert "_on_all_threads" in vars(threaded)


def test_the_over_conditioned_pvalue_is_that_of_the_activation_pattern():
    from scipy.stats import norm

    rng = np.random.default_rng(0)
    first, second, x = (
        rng.standard_normal(s).astype(np.float32).astype(float) for s in ((12, 9), (9, 12), 12)
    )
    graph = Graph((1, 12))
    graph.op("MatMul", graph.op("Relu", graph.op("MatMul", "x", first)), second / 8)
    result = onnx_si.SelectiveTest(graph.model(), filter="none", alternative="greater").run(x)
    eta = result.region / result.region_size - ~result.region / (12 - result.region_size)
    b, active = eta / (eta @ eta), x @ first > 0
    r, slope = (v - (v @ first * active) @ second / 8 for v in (x, b))
    changes = -np.concatenate([x @ first / (b @ first), *((r + c) / slope for c in (0, 1.2, -1.2))])
    low, t, high = (
        np.array([changes[changes < 0].max(), 0, changes[changes > 0].min()]) + eta @ x
    ) / np.linalg.norm(eta)
    assert result.pvalue_oc == pytest.approx(
        (norm.sf(t) - norm.sf(high)) / (norm.sf(low) - norm.sf(high))
    )
    assert result.pvalue_bonferroni == min(1, result.pvalue_naive * 2**12)


BREAKS = {
    "no cuts": ("Relu", "bend", lambda op: Op(op.forward)),
    "wrong slope": ("Relu", "bend", lambda op: dataclasses.replace(op, slope=0.01)),
    "slightly off": ("Conv", "conv0", lambda op: Op(lambda x: 1.002 * op.forward(x))),
}


@pytest.mark.parametrize("name", BREAKS)
def test_a_broken_rule_is_caught_and_its_node_named(name, monkeypatch, cli):
    op_type, node, spoil = BREAKS[name]
    rule = RULES[op_type]
    broken = dataclasses.replace(
        rule, function=lambda *inputs, **given: spoil(rule.function(*inputs, **given))
    )
    monkeypatch.setitem(RULES, op_type, broken)
    np.save("x.npy", np.random.default_rng(3).standard_normal((8, 8)))
    with open("m.onnx", "wb") as file:
        file.write(autoencoder().SerializeToString())
    (row,) = cli.rows("test", "m.onnx", "x.npy", "--threshold=0.7", status=1)
    assert (row["status"], row["pvalue"]) == ("error", None)
    assert f"node '{node}' ({op_type}) differs from onnxruntime" in row["message"]


def test_rounding_from_large_terms_that_cancel_is_no_mismatch():
    model = autoencoder(middle=lambda g, x: g.op("Sub", g.op("Add", x, 8000.0), 8000.0))
    image = np.random.default_rng(3).standard_normal((8, 8))
    ours, plain = (
        onnx_si.SelectiveTest(m, threshold=0.7).run(image) for m in (model, autoencoder())
    )
    assert ours.max_verification_error > 2e-4
    assert ours.pvalue == pytest.approx(plain.pvalue, abs=1e-8)


def test_a_search_past_the_limit_on_pieces_is_refused(vae, anomalous):
    with pytest.raises(onnx_si.LimitError, match="--max-pieces"):
        onnx_si.SelectiveTest(vae, search="exhaustive", max_pieces=100).run(anomalous)


def test_progress_rises_to_one(vae, anomalous):
    shares = []
    onnx_si.SelectiveTest(vae, search="exhaustive", verify=False).run(
        anomalous, progress=shares.append
    )
    assert len(shares) > 2
    assert shares == sorted(shares)
    assert shares[-1] == pytest.approx(1)


def test_the_pieces_keep_to_the_memory_budget(vae, anomalous):
    import tracemalloc

    test = onnx_si.SelectiveTest(vae, search="exhaustive", memory=2)
    assert test._pipeline.setup(test._pipeline.typical_layout()).region_test
    tracemalloc.start()
    pieces = test.run(anomalous).pieces
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * 2**20 < pieces * 8 * 2048 / 5


def test_a_memory_budget_that_one_piece_passes_gives_a_warning():
    graph = Graph((1, 1, 128, 128))
    graph.conv(graph.op("Relu", graph.conv("x", 1, 8)), 8, 1)
    image = np.random.default_rng(0).standard_normal((128, 128))
    tight, ample = (
        onnx_si.SelectiveTest(graph.model(), memory=megabytes, jobs=1).detect(image).warnings
        for megabytes in (1, 16)
    )
    assert [warning[:25] for warning in tight if warning not in ample] == [
        "--memory 1 cannot be kept"
    ]
