"""The plots of what is behind an image's p-values and intervals."""

import math

import numpy as np

from onnx_si.base.messages import counted
from onnx_si.conformal.registry import wording
from onnx_si.records.results import Maps, Record, ScanFinding
from onnx_si.search.line import REACH
from onnx_si.stats.intervals import IntervalSet
from onnx_si.stats.truncated import Distribution, conditional_distribution, log_density
from onnx_si.views import text
from onnx_si.views.shapes import ANOMALY, KEPT, NEUTRAL, REGION, Mark, Plot

POINTS = 100


def plots(record: Record, maps: Maps) -> list[Plot]:
    found = []
    if maps.verdict and record.anomaly_statistic is not None:
        name = wording(record.settings.options).value
        found.append(_among_normal(record.anomaly_statistic, maps.verdict.normal, name))
    listed = (record.findings or [])[: text.MOST_FINDINGS]
    in_one_unit = len({finding.column for finding in listed}) == 1
    if in_one_unit and listed[0].excess_low is not None:
        found.append(_sizes(listed, record.settings.options.alpha))
    if record.significant is not None and (distribution := record.distribution):
        found += [_whole_line(record, distribution), _near_statistic(record, distribution)]
    return found


def _among_normal(own: float, normal: np.ndarray, name: str) -> Plot:
    """The image's statistic among the normal images'. One far beyond them is drawn at the edge."""
    low = min(float(normal.min()), own)
    high = float(normal.max())
    shown = min(own, high + 1.5 * (high - low or abs(high)))
    high = max(high, shown) + 1e-9
    counts, edges = np.histogram(normal, 30, (low, high))
    label = "this image" + (f", far out at {own:.3g}" if shown < own else "")
    steps = edges.repeat(2)[1:-1], counts.repeat(2)
    histogram = Mark("area", NEUTRAL, counted(len(normal), "normal image"), *steps, 0.6)
    marks = [histogram, Mark("rule", ANOMALY, label, shown)]
    margin = (high - low) / 20
    xlim = low - margin, high + margin
    return Plot("among normal images", name, marks, xlim, (0, 1.5 * counts.max()))


def _sizes(found: list[ScanFinding], alpha: float) -> Plot:
    ends = np.array([[place.excess_low, place.excess_high] for place in found], float)
    marks = [
        Mark("bars", ANOMALY, "findings, the first on top", ends, -np.arange(len(found))),
        Mark("rule", "#000000", None, 0.0),
    ]
    most = 1.1 * float(np.abs(ends).max())
    title = f"size of each finding, {100 * (1 - alpha):g}% interval"
    heights = -len(found), len(found) / 2 + 0.5
    return Plot(title, "mean less normal mean", marks, (-most, most), heights)


def _whole_line(record: Record, distribution: Distribution) -> Plot:
    null = record.null_value or 0.0
    sd = distribution.sd
    t = (distribution.statistic - null) / sd
    parts = (np.array(record.intervals) - null) / sd
    parts = parts.clip(-abs(t) - REACH, abs(t) + REACH)
    parts = parts[parts[:, 0] < parts[:, 1]]
    low = min(-4, t - 1, parts.min() - 1)
    high = max(4, t + 1, parts.max() + 1)
    z = np.concatenate([[low], np.linspace(-4, 4, POINTS // 2 + 1), [high]])
    missing = np.maximum((high - low) / 60 - np.diff(parts), 0)  # A hairline must show.
    parts += missing * [-0.5, 0.5]
    marks = [
        Mark("line", NEUTRAL, "null density", z, np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)),
        Mark("spans", KEPT, "truncation set", parts, opacity=0.35),
        Mark("rule", REGION, f"statistic, at {t:.1f}", t),
    ]
    xlabel = "standard errors from the null value"
    return Plot("the region, before selection", xlabel, marks, (low, high), (0, 0.75))


def _near_statistic(record: Record, distribution: Distribution) -> Plot:
    """The conditional density around the statistic, scaled to its own peak."""
    null = record.null_value or 0.0
    options = record.settings.options
    t = distribution.statistic
    sd = distribution.sd
    truncation = distribution.truncation
    low, high = (t - 3 * sd, t + 3 * sd) if options.randomize else truncation.around(t)
    reach = abs(t - null) + REACH * sd
    low = max(low, null - reach)
    high = min(high, null + reach)
    z = np.unique([*np.linspace(low, high, POINTS), t])
    logs = log_density(distribution, z, null)
    matter = np.flatnonzero((logs > logs.max() - 9) | (z == t))
    z = np.unique(
        [*np.linspace(z[max(matter[0] - 3, 0)], z[min(matter[-1] + 3, len(z) - 1)], POINTS), t]
    )
    logs = log_density(distribution, z, null)
    density = np.exp(logs - logs.max())
    sides = {"greater": z >= t, "less": z <= t}
    smaller = (
        "greater" if distribution.log_above(t, null) < distribution.log_below(t, null) else "less"
    )
    sides |= {"equal-tailed": sides[smaller], "two-sided": np.abs(z - null) >= abs(t - null)}
    title = "the region, given the selection"
    if not options.randomize and len(truncation) > 1:
        own = conditional_distribution(t, sd, IntervalSet(((low, high),)), None)
        share = own.log_above(low, null) - distribution.log_above(-math.inf, null)
        title += f"\n(share of mass here: {text.from_log10(share / math.log(10))})"
    marks = [
        Mark("area", KEPT, "null density", z, density, 0.35),
        Mark("area", KEPT, "more extreme", z, density * sides[options.alternative]),
        Mark("rule", REGION, None, t),
    ]
    margin = (z[-1] - z[0]) / 20
    return Plot(title, "statistic", marks, (z[0] - margin, z[-1] + margin), (0, 1.5))
