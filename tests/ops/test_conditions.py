"""Where conditions hold along straight pieces, against their values on a fine grid."""

from dataclasses import replace

import numpy as np
import pytest

from onnx_si.ops.conditions import ABOVE, BELOW, FREE, Conditions, Slack
from onnx_si.stats.intervals import IntervalSet

Z, GRID = np.array([-1.0, 0.5, 2.0]), np.linspace(-1, 2, 601)[1:-1] + 1e-4


def by_brute_force(values, level, sides, absolute, floor, slack):
    def margins(rows, benefit, heights=slack.chord_errors):
        given = np.full(rows.shape, abs(slack.least))
        if slack.chord_errors is not None:
            given[1] += np.maximum(heights, slack.lowest)
        given *= benefit * np.copysign(1, slack.least)
        return np.column_stack([np.interp(GRID, Z, column) for column in (rows + given).T])

    gaps = [level[:, None] - sign * values for sign in ((1, -1) if absolute else (1,))]
    below = np.all([margins(gap, 1) > 0 for gap in gaps], axis=0)
    above = np.any([margins(gap, -1) <= 0 for gap in gaps], axis=0)
    held = below[:, sides == BELOW].all(axis=1) & above[:, sides == ABOVE].all(axis=1)
    return held & (margins(level[:, None] - floor, 1, slack.of_level)[:, 0] > 0)


@pytest.mark.parametrize(
    "slack", [Slack(), Slack(0.1, 0.3, 0.1, 0.4), Slack(-0.02, 0.1, 0.03, 0.2)]
)
@pytest.mark.parametrize("absolute", [False, True])
def test_the_stretches_are_those_of_a_fine_grid(device, absolute, slack):
    rng, mixed, holed = np.random.default_rng(0), 0, 0
    for _ in range(80):
        width = rng.choice([3, 130, 300])
        sides = rng.choice([BELOW, FREE], width).astype(np.int8)
        values, level = rng.normal(0, 0.35, (3, width)), rng.uniform(0.8, 1.5, 3)
        loud = rng.choice(width, rng.integers(3), replace=False)
        sides[loud], values[:, loud] = ABOVE, rng.normal(3, 6, (3, len(loud)))
        floor = rng.choice([-9.0, 0.9])
        conditions = Conditions(device.upload(sides, np.int8), absolute, floor)
        own = on_device = slack
        if slack.chord_errors:
            own = replace(slack, chord_errors=rng.uniform(0, slack.chord_errors, width))
            on_device = replace(slack, chord_errors=device.upload(own.chord_errors))
        held, holes = device.holding(Z, device.upload(values), level, conditions, on_device)
        found = IntervalSet.of(held) - IntervalSet.of(holes)
        expected = by_brute_force(values, level, sides, absolute, floor, own)
        assert [z in found for z in GRID] == expected.tolist()
        mixed, holed = mixed + (0 < expected.mean() < 1), holed + (len(found) > 1)
    assert mixed > 20
    assert holed > 1


def test_a_copy_of_the_level_is_free_only_where_it_ties(device):
    level = np.array([1.0, 2.0, 3.0])
    values = device.upload(np.array([[1.0], [2.0], [3.5]]))
    conditions = Conditions(device.upload([BELOW], np.int8), True, 0.0, 1e-13)
    assert device.holding(Z, values, level, conditions, Slack()) == ([(-1.0, 0.5)], [])


@pytest.mark.parametrize("last", [7.0, np.inf, np.nan])
def test_the_largest_tent_keeps_what_is_not_finite(device, last):
    rows, weights = np.zeros((4, 400)), np.array([[1.0, -2, 1, 0], [0, 1, -2, 1]])
    rows[:, 5], rows[3, 200] = [-1, -2, -4, -5], last
    rows = [device.upload(row) for row in rows]
    with np.errstate(invalid="ignore"):
        values, chord_errors, largest = device.chord_errors(
            rows, weights, np.array([0.5, -0.5]), True
        )
    assert device.download(values)[:, 5].tolist() == [-2, -3, -4]
    assert device.download(chord_errors)[[4, 5]].tolist() == [0.5, 0.5]
    assert largest == 7.5 if last == 7 else not np.isfinite(largest)
