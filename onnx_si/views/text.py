"""The result of one image as text. Each line answers one question, and the verdict comes first."""

import math
from collections.abc import Mapping
from typing import Any

from onnx_si.base.words import counted, one_line, slices
from onnx_si.records.options import SPECS, Options
from onnx_si.records.results import Record, RegionResult, ScanFinding
from onnx_si.records.settings import Settings

MOST_FINDINGS = 5

DISAGREES = (
    "the interval and the selective p-value disagree about the null value: the test is two-sided "
    "and the interval equal-tailed; --alternative equal-tailed makes them agree"
)
NO_VERDICT = "no verdict, since the normal images' noise is not Gaussian"
INSTEAD = "read the conformal p-value and the findings"
UNCONFIRMED = (
    "an unconfirmed place may differ in its texture and not in its mean, or may only have been "
    "disturbed by an anomaly elsewhere"
)


def from_log10(logarithm: float) -> str:
    """A probability from its logarithm, since the number itself may underflow."""
    if logarithm > -300:
        return f"{10**logarithm:.3g}"
    exponent = math.floor(logarithm)
    return f"{10 ** (logarithm - exponent):.3g}e{exponent}"


def region_verdict(found: RegionResult, leads: bool = True) -> str:
    """Beside a conformal verdict it does not lead, and only says what it shows of the region."""
    if found.status == "detected":
        return "detected, and not tested"
    if found.log10_pvalue is None:
        return f"{found.status.replace('_', ' ')}: {one_line(found.message)}"
    if found.significant is None:
        return NO_VERDICT
    words = ("not significant", "significant")
    if not leads:
        words = ("its mean is not shown to differ", "its mean differs")
    return f"{words[found.significant]}, selective p = {from_log10(found.log10_pvalue)}"


def verdict(record: Record) -> str:
    """The conformal one where there is one, and else the region's."""
    if record.pvalue_conformal is None:
        return region_verdict(record)
    word = "anomalous" if record.anomalous else "not anomalous"
    return f"{word}, conformal p = {record.pvalue_conformal:.3g}"


def group_verdict(pvalue: float | None, alpha: float) -> str:
    if pvalue is None:
        return "not tested"
    return f"{'anomalous' if pvalue <= alpha else 'not anomalous'} as a whole, p = {pvalue:.3g}"


def interval(found: RegionResult) -> str:
    low, high = found.ci_low, found.ci_high
    return f"{-math.inf if low is None else low:.4g} to {math.inf if high is None else high:.4g}"


def places(record: Record) -> str:
    """How many findings there are, and how many of them are confirmed."""
    found = record.findings or []
    confirmed = sum(place.confirmed for place in found)
    return f"{counted(len(found), 'finding')}, {confirmed:,} confirmed" if found else ""


def brief(record: Record) -> str:
    """A line for an image of a batch, and one for each of its components."""
    line = f"{one_line(record.image)}: {verdict(record)}"
    if record.pvalue_conformal is None and record.status != "no_region":
        line += f", {counted(record.region_size or 0, 'pixel')}"
    elif record.anomalous:
        line += f", at {record.anomaly_peak}; {places(record)}"
    return "\n".join([line, *fields(_components(record))])


def _extent(found: RegionResult) -> str | None:
    return (
        found.bounds and f"{counted(found.region_size or 0, 'pixel')} within {slices(found.bounds)}"
    ) or None


def _components(record: Record) -> dict[str, str]:
    leads = record.pvalue_conformal is None
    return {
        f"component {i}": "; ".join(filter(None, [region_verdict(part, leads), _extent(part)]))
        for i, part in enumerate(record.components or [], 1)
    }


def fields(values: Mapping[str, Any]) -> list[str]:
    """Aligned lines for the values that are set."""
    return [f"  {name:<14}{one_line(value, 2000)}" for name, value in values.items() if value]


def finding(place: ScanFinding, alpha: float) -> str:
    size = f"{slices(place.box)} is {place.excess:+.3g} from normal"
    if place.excess_low is not None:
        size += (
            f" ({100 * (1 - alpha):g}% interval {place.excess_low:.3g} to {place.excess_high:.3g})"
        )
    word = "confirmed" if place.confirmed else "unconfirmed"
    return f"{word}, at {place.peak}, p = {place.pvalue:.3g}; {size}"


def detailed(record: Record) -> str:
    """All about one image."""
    head, shown = f"{one_line(record.image)}: {verdict(record)}", dict[str, Any]()
    alpha, ranked = record.settings.options.alpha, record.pvalue_conformal is not None
    if ranked or record.significant is not None:
        head += f" (level {alpha:g})"
    if record.group is not None:
        shown["group"] = f"{record.group}: {group_verdict(record.pvalue_group, alpha)}"
    if ranked:
        shown |= _of_findings(record.findings or [], alpha)
        shown["ranked among"] = counted(record.normal_images or 0, "normal image")
    shown["region"] = _extent(record) or (ranked and f"none: {record.message}")
    if record.status == "tested" and record.significant is None:
        shown["selective"] = f"{NO_VERDICT}; {INSTEAD}"
    elif record.status == "tested":
        shown |= {"selective": ranked and region_verdict(record, False)} | _of_test(record)
    return "\n".join([head, *fields(shown | _components(record)), *settings(record.settings)])


def _of_findings(found: list[ScanFinding], alpha: float) -> dict[str, Any]:
    listed, more = found[:MOST_FINDINGS], len(found) - MOST_FINDINGS
    shown: dict[str, Any] = {f"finding {i}": finding(p, alpha) for i, p in enumerate(listed, 1)}
    shown["and"] = more > 0 and f"{more:,} more, which --json and --csv list"
    return shown | {"unconfirmed": not all(place.confirmed for place in listed) and UNCONFIRMED}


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
    level, because = 100 * (1 - record.settings.options.alpha), record.method_reason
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


USUAL = vars(Options.of({})) | {"scale": 1.0, "offset": 0.0, "layout": "no-channels"}


def _shown(value: object) -> str:
    if isinstance(value, list):
        return ",".join(map(_shown, value))
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def settings(values: Settings) -> list[str]:
    """A line with the settings that differ from the defaults."""
    words = [
        name.replace("_", "-") + ("" if value is True else f" {_shown(value)}")
        for name in SPECS
        if (value := values.get(name)) is not None and value != USUAL[name]
    ]
    return fields({"settings": ", ".join(words) or "the defaults, which are the paper's"})
