import math

import mpmath
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from onnx_si.stats.intervals import IntervalSet
from onnx_si.stats.truncated import (
    ALTERNATIVES,
    conditional_distribution,
    confidence_interval,
    log_naive_pvalue,
    log_pvalue,
)

mpmath.mp.dps = 60


def mass(parts, mean, sd, low=-mpmath.inf, high=mpmath.inf):
    total = mpmath.mpf(0)
    for part in parts:
        a, b = ((mpmath.mpf(end) - mean) / sd for end in (max(part[0], low), min(part[1], high)))
        if a < b:
            total += mpmath.ncdf(-a) - mpmath.ncdf(-b) if a > 0 else mpmath.ncdf(b) - mpmath.ncdf(a)
    return total


def exact_pvalue(t, sd, parts, null, alternative):
    whole, below, above = (mass(parts, null, sd, *ends) for ends in [(), (-mpmath.inf, t), (t,)])
    distance = abs(mpmath.mpf(t) - null)
    outside = mass(parts, null, sd, high=null - distance) + mass(parts, null, sd, null + distance)
    tails = {
        "two-sided": outside,
        "equal-tailed": 2 * min(below, above),
        "greater": above,
        "less": below,
    }
    return tails[alternative] / whole


WIDTHS = st.floats(-6, 1).map(lambda exponent: 10**exponent)
PLACES = st.floats(-200, 200)


@settings(max_examples=400)
@given(
    parts=st.lists(st.tuples(PLACES, WIDTHS), min_size=1, max_size=4),
    share=st.floats(0.001, 0.999),
    sd=st.sampled_from([1.0, 0.0037, 41.0]),
    null=st.sampled_from([0.0, -0.5]),
    alternative=st.sampled_from(ALTERNATIVES),
)
def test_pvalues_match_mpmath(parts, share, sd, null, alternative):
    parts = [(null + start * sd, null + (start + width) * sd) for start, width in parts]
    t, truncation = parts[0][0] + share * (parts[0][1] - parts[0][0]), IntervalSet.of(parts)
    ours = log_pvalue(conditional_distribution(t, sd, truncation, None), null, alternative)
    # A difference of logarithms is a relative error, and survives underflow.
    assert abs(ours - mpmath.log(exact_pvalue(t, sd, truncation, null, alternative))) < 1e-9


@pytest.mark.parametrize("start", [0, 3, 50, 200, -200])
def test_the_narrowest_intervals_match_mpmath(start):
    truncation, t = IntervalSet(((start, start + 1e-6),)), start + 3e-7
    ours = math.exp(
        log_pvalue(conditional_distribution(t, 1.0, truncation, None), 0.0, "two-sided")
    )
    assert ours == pytest.approx(float(exact_pvalue(t, 1.0, truncation, 0, "two-sided")), rel=1e-9)


def test_the_naive_pvalue_is_the_normal_tail():
    assert math.exp(log_naive_pvalue(1.959963984540054, 1, 0, "two-sided")) == pytest.approx(0.05)
    assert log_naive_pvalue(-100, 1, 0, "less") == pytest.approx(
        float(mpmath.log(mpmath.ncdf(-100)))
    )


@pytest.mark.parametrize(
    ("t", "parts"),
    [
        (1.0, [(-9, 9)]),
        (80.001, [(80, 80.002)]),
        (-2.0, [(-2.001, -1), (6, 7)]),
        (3e-7, [(0, 1e-6)]),
    ],
)
def test_interval_ends_leave_the_right_tails(t, parts):
    low, high = confidence_interval(
        conditional_distribution(t, 1.0, IntervalSet.of(parts), None), 0.9, "two-sided"
    )
    assert float(exact_pvalue(t, 1.0, parts, low, "greater")) == pytest.approx(0.05, rel=1e-7)
    assert float(exact_pvalue(t, 1.0, parts, high, "less")) == pytest.approx(0.05, rel=1e-7)


def test_a_one_sided_test_has_a_one_sided_interval():
    law = conditional_distribution(0.0, 2.0, ~IntervalSet(), None)
    assert confidence_interval(law, 0.975, "greater") == pytest.approx((-3.919928, math.inf))
    assert confidence_interval(law, 0.975, "less") == pytest.approx((-math.inf, 3.919928))


@pytest.mark.parametrize("gamma", [1e-3, 0.25, 4.0])
@pytest.mark.parametrize(("t", "parts"), [(1.0, [(-3, -2), (0.5, 12)]), (30.0, [(30.2, 30.21)])])
def test_randomized_tails_match_the_density_as_it_is_defined(t, parts, gamma):
    """phi(u) P(u + w in Z), integrated over u; the code integrates over Z instead."""
    with mpmath.workdps(25):
        blur = math.sqrt(gamma)

        def density(u):
            return mpmath.npdf(u) * mass(parts, u, blur)

        def integral(side):
            ends = {t, *(t + side * 2.0**k for k in range(-10, 7))}
            near = {
                e / (1 + gamma) + k * min(blur, 1)
                for part in parts
                for e in part
                for k in range(-6, 7)
            }
            ends = sorted(ends | {e for e in near if (e - t) * side > 0})
            scale = max(map(density, ends))
            return scale * mpmath.quad(
                lambda u: density(u) / scale, ends, method="gauss-legendre", maxdegree=3
            )

        above, below = integral(1), integral(-1)
        expected = float(mpmath.log(above / (above + below)))
    ours = log_pvalue(
        conditional_distribution(t, 1.0, IntervalSet.of(parts), gamma), 0.0, "greater"
    )
    assert ours == pytest.approx(expected, abs=1e-7)
