"""The results of `test` as text for a terminal."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from onnx_si.base.words import counted, one_line
from onnx_si.records.finding import Finding, Record
from onnx_si.records.options import SPECS, Options, Settings
from onnx_si.stats.multiplicity import benjamini_hochberg

MOST_LISTED = 20

# A region of this share of the image is nearly everything.
MOST_OF_IT = 0.5

DISAGREES = (
    "the interval and the selective p-value disagree about the null value: the test is two-sided "
    "and the interval equal-tailed; --alternative equal-tailed makes them agree"
)
NEXT = "next: `onnx-si fit MODEL NORMAL -o PROFILE` finds a threshold for your images"


def from_log10(logarithm: float) -> str:
    """A probability from its logarithm, since the number itself may underflow."""
    if logarithm > -300:
        return f"{10**logarithm:.3g}"
    exponent = math.floor(logarithm)
    return f"{10 ** (logarithm - exponent):.3g}e{exponent}"


def region_verdict(found: Finding) -> str:
    if found.status == "detected":
        return "detected, and not tested"
    if found.log10_pvalue is None:
        return f"{found.status.replace('_', ' ')}: {one_line(found.message)}"
    word = "significant" if found.significant else "not significant"
    return f"{word}, selective p = {from_log10(found.log10_pvalue)}"


def verdict(record: Record) -> str:
    """The conformal one where there is one, and else the region's."""
    if record.pvalue_conformal is None:
        return region_verdict(record)
    word = "anomalous" if record.anomalous else "not anomalous"
    return f"{word}, conformal p = {record.pvalue_conformal:.3g}"


def interval(found: Finding) -> str:
    low, high = found.ci_low, found.ci_high
    return f"{-math.inf if low is None else low:.4g} to {math.inf if high is None else high:.4g}"


def brief(record: Record) -> str:
    """A line for an image of a batch, and one for each of its components."""
    line, size = f"{one_line(record.image)}: {verdict(record)}", record.region_size or 0
    if record.pvalue_conformal is None:
        line += f", {counted(size, 'pixel')}" if record.status != "no_region" else ""
    else:
        line += f", at {record.anomaly_peak}" if record.anomalous else ""
        if record.status == "tested":
            line += f"; region of {counted(size, 'pixel')} {region_verdict(record)}"
    return "\n".join([line, *_components(record)])


def _extent(found: Finding) -> str | None:
    bounds = ", ".join(f"{low}:{high + 1}" for low, high in found.bounds or [])
    return f"{counted(found.region_size or 0, 'pixel')} within [{bounds}]" if bounds else None


def _components(record: Record) -> list[str]:
    return [
        f"  {f'component {i}':<14}" + "; ".join(filter(None, [region_verdict(part), _extent(part)]))
        for i, part in enumerate(record.components or [], 1)
    ]


def fields(values: Mapping[str, Any]) -> list[str]:
    """Aligned lines for the values that are set."""
    return [f"  {name:<14}{one_line(value, 2000)}" for name, value in values.items() if value]


def detailed(record: Record) -> str:
    """All about one image, the verdict first."""
    head, shown = f"{one_line(record.image)}: {verdict(record)}", dict[str, Any]()
    if record.pvalue_conformal is not None or record.status == "tested":
        head += f" (level {record.settings['alpha']:g})"
    if record.pvalue_conformal is not None:
        shown["rank"] = f"among {counted(record.normal_images or 0, 'normal image')}"
        shown["strongest at"] = f"{record.anomaly_peak}, in a window of {record.anomaly_window}"
        shown["selective"] = region_verdict(record)
    shown["region"] = _extent(record)
    if record.status == "tested":
        shown |= _of_test(record)
    return "\n".join([head, *fields(shown), *_components(record), *settings(record.settings)])


def _of_test(record: Record) -> dict[str, Any]:
    baselines = {
        "naive (invalid)": record.pvalue_naive,
        "Bonferroni": record.pvalue_bonferroni,
        "over-conditioned": record.pvalue_oc,
    }
    checked = f"{record.verified_points:,} verified" if record.verified_points else "not verified"
    work = f"{counted(record.pieces, 'piece')}, {checked}"
    if record.method == "sampled":
        work = f"{record.survey_points:,} forward passes"
    work += f", {counted(record.probes, 'probe')}" if record.probes else ""
    level, because = 100 * (1 - record.settings["alpha"]), record.method_reason
    return {
        "statistic": f"{record.statistic:.4g}, standard error {record.standard_error:.4g}",
        f"{level:g}% interval": f"{interval(record)}, null value {record.null_value:.4g}",
        "caution": record.interval_agrees is False and DISAGREES,
        "baselines": ", ".join(f"{name} {p:.3g}" for name, p in baselines.items() if p is not None),
        "method": f"{record.method}, because {because}" if because else record.method,
        "search": f"{record.search}, {work}, {record.seconds:.2g} s on {record.device}",
        "note": record.fallback
        and "the survey dropped the image's own stretch, so the test is on what it dropped",
    }


def settings(values: Settings) -> list[str]:
    """A line with the settings that differ from the defaults."""
    usual = vars(Options().resolved({})) | {"scale": 1.0, "offset": 0.0, "layout": "no-channels"}
    words = [
        name.replace("_", "-")
        + ("" if value is True else f" {value:.6g}" if isinstance(value, float) else f" {value}")
        for name in SPECS
        if (value := values.get(name)) is not None and value != usual[name]
    ]
    return fields({"settings": ", ".join(words) or "the defaults, which are the paper's"})


class Line(NamedTuple):
    """What a batch's summary needs of one image. `covered` is the region's share of it."""

    image: str
    status: str
    pvalue: float | None
    conformal: float | None
    least: float = 0.0
    covered: float = 0.0
    agrees: bool | None = None

    @classmethod
    def of(cls, record: Record, least: float = 0.0, covered: float = 0.0) -> "Line":
        pvalues = record.pvalue, record.pvalue_conformal
        return cls(
            str(record.image), record.status, *pvalues, least, covered, record.interval_agrees
        )


def counts(lines: Sequence[Line], alpha: float) -> list[str]:
    """Sentences on a batch, the conformal verdicts first."""
    statuses = Counter(line.status for line in lines)
    found = "detected" if statuses["detected"] else "tested"
    said = [
        f"{counted(len(lines), 'image')}: {statuses['tested'] + statuses['detected']:,} with a "
        f"region {found}, {statuses['no_region']:,} with no region, {statuses['error']:,} failed"
    ]
    ranks, pvalues = [line.conformal for line in lines], [line.pvalue for line in lines]
    for words, values in ("anomalous (conformal)", ranks), ("significant (selective)", pvalues):
        if not (tested := sum(p is not None for p in values)):
            continue
        raw, kept = (
            sum(p is not None and p <= alpha for p in column)
            for column in (values, benjamini_hochberg(values))
        )
        said.append(
            f"{raw:,} {words} at level {alpha:g}; {kept:,} after Benjamini-Hochberg adjustment"
        )
        least = max(line.least for line in lines)
        if values is ranks and raw and not kept and least * tested > alpha:
            said.append(
                f"Too few normal images to survive that adjustment: no conformal p-value can be "
                f"under {least:.2g}, so {math.ceil(least * tested / alpha):,} of these images "
                "would have to reach that; fit on more, or use the unadjusted verdicts"
            )
    if disagree := sum(line.agrees is False for line in lines):
        said.append(f"For {counted(disagree, 'image')}, {DISAGREES}")
    return said


def advice(lines: Sequence[Line], used: Settings) -> list[str]:
    """The next command, where the threshold finds nothing or nearly everything."""
    read = [line for line in lines if line.status != "error"]
    if not read or used["profile"] is not None:
        return []
    if all(line.covered > MOST_OF_IT for line in read):
        return [f"The threshold flags most pixels; {NEXT}"]
    return [] if any(line.covered for line in read) else [f"The threshold flags nothing; {NEXT}"]


def summary(lines: Sequence[Line], used: Settings) -> str:
    alpha, ranks = used["alpha"], [line.conformal for line in lines]
    leading = ranks if any(ranks) else [line.pvalue for line in lines]
    flagged = sorted(
        (adjusted, line.image)
        for adjusted, line in zip(benjamini_hochberg(leading), lines)
        if adjusted is not None and adjusted <= alpha
    )
    kind = "conformal p" if any(ranks) else "p"
    listed = [f"  {one_line(name)}: adjusted {kind} = {p:.3g}" for p, name in flagged[:MOST_LISTED]]
    if len(flagged) > MOST_LISTED:
        listed.append(f"  and {len(flagged) - MOST_LISTED:,} more; --csv lists them all")
    return "\n".join(["", *counts(lines, alpha), *listed, *settings(used)])
