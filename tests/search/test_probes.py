"""Probes stand in for the inside of the truncation set, and guard it against holes."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import onnx_si
from onnx_si.search import survey, truncation
from onnx_si.search.line import Density
from onnx_si.search.tracks import Prober
from onnx_si.stats.intervals import IntervalSet
from onnx_si.stats.truncated import TruncatedNormal
from tests.binomial import assert_at_most
from tests.graphs import autoencoder
from tests.search.test_sampled import scoring, tent
from tests.search.test_search import images, search_for, with_first

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("select", ["region", "peak"])
def test_probes_give_the_result_of_propagating_every_piece(vae, select):
    probed, whole = (
        onnx_si.SelectiveTest(vae, threshold=0.9, select=select, probes=count) for count in (32, 0)
    )
    pairs = [(probed.run(x), whole.run(x)) for x in images(24)]
    pairs = [(ours, theirs) for ours, theirs in pairs if theirs.status == "tested"]
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours.intervals, theirs.intervals, atol=1e-9)
        assert (ours.pvalue_oc, theirs.probes) == (pytest.approx(theirs.pvalue_oc, abs=1e-6), 0)
        assert ours.verified_points == ours.pieces > 0
    assert sum(ours.probes >= 4 for ours, _ in pairs) > 5
    assert sum(ours.pieces for ours, _ in pairs) < sum(theirs.pieces for _, theirs in pairs) / 3


def test_the_probes_are_the_same_wherever_the_image_lies_on_the_line(vae, anomalous):
    test = onnx_si.SelectiveTest(vae)
    ((low, high),), (_, hypothesis) = test.run(anomalous).intervals, search_for(test, anomalous)
    moved = [x.reshape(16, 16) for x in hypothesis.line.at(np.linspace(low, high, 7)[1:-1])]
    draws = {search_for(test, image)[0].prober.rng.random() for image in moved}
    assert len(draws) == 1
    assert search_for(test, anomalous.T)[0].prober.rng.random() not in draws


def test_quantiles_split_the_truncated_mass_also_far_out():
    shares = (np.arange(2000) + 0.5) / 2000
    near = TruncatedNormal(0, 2.0, IntervalSet(((-3, -1), (0.5, 4)))).quantiles(shares, 1.0)
    cdf = stats.norm(1, 2).cdf
    whole = cdf(-1) - cdf(-3) + cdf(4) - cdf(0.5)
    assert np.mean(near < 2) == pytest.approx((whole - cdf(4) + cdf(2)) / whole, abs=2e-3)
    far = TruncatedNormal(-90, 1.0, IntervalSet(((-90, -80),))).quantiles(shares, 0.0)
    np.testing.assert_allclose(-far, stats.truncnorm(80, 90).ppf(shares), rtol=1e-9)


def hiding(graph, x):
    """The first value is flagged everywhere but in holes, which take most of the mass near zero.

    With the other values summing to zero, the survey's points are the multiples of a power of two,
    and the holes lie between them.
    """
    holes = [
        tent(graph, x, at, 0.055) for at in (np.arange(-8, 8) + 0.5) * 0.125 * math.sqrt(15 / 16)
    ]
    dips = graph.op(
        "Min",
        graph.op("Mul", graph.op("Relu", graph.op("Sub", graph.op("Max", *holes), 0.5)), 99.0),
        1.0,
    )
    return graph.op("Sub", 2.0, graph.op("Add", dips, dips))


@pytest.mark.parametrize("method", ["auto", "sampled"])
@pytest.mark.parametrize("guarded", [True, False])
def test_a_hidden_hole_breaks_the_level_only_without_the_probes(method, guarded, monkeypatch):
    monkeypatch.setattr(truncation, "WORTH_PROBING", -1)  # So small a model would be propagated.
    if not guarded:
        monkeypatch.setattr(Prober, "failures", lambda *_: np.zeros(0))
    test = onnx_si.SelectiveTest(scoring(hiding), filter="none", method=method, alpha=0.2)
    rng, results = np.random.default_rng(0), []
    while len(results) < (200 if method == "auto" else 100):
        x = rng.standard_normal(16)
        result = test.run(x - x.mean())
        results += [result] * (result.status == "tested")
    hits, bound = sum(result.significant for result in results), 0.2 * (1 + 4 / (3 * math.e * 31))
    if guarded:
        assert_at_most(hits, len(results), bound)
    else:
        with pytest.raises(AssertionError, match="at most"):
            assert_at_most(hits, len(results), bound)


def test_all_probes_run_just_where_the_pvalue_is_near_the_level(vae):
    test = onnx_si.SelectiveTest(vae, threshold=0.9, select="peak")
    results = [r for r in map(test.run, images(40)) if r.probes and not r.fallback]
    assert all(r.probes == (32 if 0.0125 < r.pvalue <= 0.1 else 4) for r in results)
    assert {np.searchsorted([0.0125, 0.1], r.pvalue) for r in results} == {0, 1, 2}


@pytest.mark.parametrize("share", [0.03, 0.25])
def test_small_holes_keep_within_the_bounds_of_32_and_of_4_probes(share, monkeypatch):
    """The holes hold a `share` of the mass, all where the p-value is large, which is the worst.

    The bounds rest on how rarely the probes miss them. Each image has its own line, and so its own.
    """
    monkeypatch.setattr(truncation, "WORTH_PROBING", -1)
    half = stats.norm.ppf(0.5 + share) / 2

    def holed(graph, x):
        dip = graph.op(
            "Min", graph.op("Mul", tent(graph, x, half * 15**0.5 / 4, half * 15**0.5 / 8), 1e4), 1.0
        )
        return graph.op("Sub", 2.0, graph.op("Add", dip, dip))

    whole = IntervalSet(((-100.0, 100.0),))
    monkeypatch.setattr(survey.Survey, "classify", lambda *_: (whole, whole))
    test, rng, count = (
        onnx_si.SelectiveTest(scoring(holed), filter="none"),
        np.random.default_rng(0),
        200,
    )
    for statistic, probes in (2.1, 32), (-1.0, 4):
        missed = 0
        for rest in rng.standard_normal((count, 15)):
            first = statistic * 15**0.5 / 4
            result = test.run(np.append(first, rest - rest.mean() - first / 15))
            missed += len(result.intervals) == 1
        assert_at_most(missed, count, (1 - share) ** probes)
        assert missed < count


@pytest.mark.parametrize("share", [0.5, 0.8])
def test_large_holes_keep_within_the_bound_where_probing_stops_early(share, monkeypatch):
    """Stopping at 4 probes for p up to the level itself, and not a quarter of it, fails here."""
    monkeypatch.setattr(truncation, "WORTH_PROBING", -1)
    whole = IntervalSet(((-100.0, 100.0),))
    monkeypatch.setattr(survey.Survey, "classify", lambda *_: (whole, whole))
    starts = 0.5 + 0.058 * np.arange(8)  # Eight holes on each side, short of the statistic.
    edges = stats.norm.ppf([starts, starts + share / 16]) * 15**0.5 / 4

    def holed(graph, x):
        size = graph.op("Abs", x)
        dips = [tent(graph, size, (a + b) / 2, (b - a) / 4) for a, b in edges.T]
        dip = graph.op("Min", graph.op("Mul", graph.op("Max", *dips), 1e4), 1.0)
        return graph.op("Sub", 2.0, graph.op("Add", dip, dip))

    test = onnx_si.SelectiveTest(scoring(holed), filter="none")
    statistic = stats.norm.isf(1.05 * 0.05 * (1 - share) / 2)  # Its true p-value is just over 0.05.
    first, rng = statistic * 15**0.5 / 4, np.random.default_rng(0)
    images = [np.append(first, x - x.mean() - first / 15) for x in rng.standard_normal((100, 15))]
    rejected = sum(test.run(image).significant for image in images)
    assert_at_most(rejected, 100, (1 - share) ** (4 if share > 0.75 else 32))


@pytest.mark.parametrize("options", [{}, {"search": "exhaustive"}, {"method": "sampled"}])
def test_the_search_widens_where_its_range_would_move_the_interval(options):
    """The set has a second part 50 standard errors below the null value, beyond the first range."""
    model = scoring(
        lambda g, x: g.op("Add", g.op("Relu", x), g.op("Mul", g.op("Relu", g.op("Neg", x)), 0.25))
    )
    result = onnx_si.SelectiveTest(model, filter="none", sigma=0.1, **options).run(
        with_first(1.201)
    )
    (_, far), (near, _) = result.intervals
    assert far == pytest.approx(1.201 - (1.201 + 4.8) * 16 / 15, abs=1e-4)
    law, t = stats.norm(result.ci_low, result.standard_error), result.statistic
    above = law.logsf(t) - np.logaddexp(law.logcdf(far), law.logsf(near))
    assert np.exp(above) == pytest.approx(0.025, rel=1e-4)


def test_an_open_end_stops_where_its_mass_cannot_matter():
    model = scoring(lambda g, x: g.op("Identity", x))
    test = onnx_si.SelectiveTest(model, select="peak:1", threshold=5)
    result = test.run(with_first(20.0))
    (start, far), (near, _) = np.array(result.intervals) / result.standard_error
    t = result.statistic / result.standard_error
    assert -t - 1.5 < start < -t
    whole = np.logaddexp(stats.norm.logsf(near), stats.norm.logcdf(far))
    assert result.log10_pvalue == pytest.approx(
        (stats.norm.logsf(t) + math.log(2) - whole) / math.log(10), abs=1e-9
    )


def test_trust_ends_where_a_later_point_sees_the_event_fail(monkeypatch):
    """The event fails up to 43, where the straight chord of its cell suggests 30."""
    monkeypatch.setattr(Density, "pieces", lambda _, stretch: 1000 * (stretch[1] - stretch[0]))

    def score(graph, x):
        bow = graph.op("Mul", graph.op("Relu", graph.op("Sub", x, 80.0)), 0.01)
        dip = graph.op("Mul", tent(graph, x, 33.0, 6.0), 3.0)
        return graph.op("Sub", graph.op("Add", graph.op("Mul", x, 0.04), bow), dip)

    test = onnx_si.SelectiveTest(scoring(score), filter="none", direction="brighter")
    search, hypothesis = search_for(test, with_first(60.0))
    span = hypothesis.line.span(hypothesis.observed)
    kept, trusted = search.survey.classify(replace(search.track, span=span))
    end = (1.2 + 3 * 45 / 12) / (0.04 + 3 / 12)
    start = hypothesis.observed + (end - 60) * 16 / 15
    assert kept.ends[0] < start < trusted.ends[0] < start + 0.1


def test_a_thin_network_is_surveyed_in_float32_with_the_same_result():
    model = autoencoder(("n", 1, 48, 48))
    rough, whole = (
        onnx_si.SelectiveTest(model, threshold=1.6, sigma=0.5, **options)
        for options in ({}, {"search": "exhaustive", "verify": False})
    )
    image = np.random.default_rng(0).standard_normal((48, 48))
    surveyor = search_for(rough, image)[0].plan.network.surveyor
    if surveyor is None:
        pytest.skip("the kernels beat onnxruntime only with AVX2")
    assert surveyor.forward(image=image.reshape(1, -1)).dtype == np.float32
    np.testing.assert_allclose(rough.run(image).intervals, whole.run(image).intervals, atol=1e-9)
