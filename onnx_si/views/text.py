"""The result of one image as text. Each line answers one question, and the verdict comes first."""

import math
from collections.abc import Mapping
from typing import Any

from onnx_si.base.messages import counted, one_line, slices
from onnx_si.conformal.model_score import MODEL
from onnx_si.conformal.registry import model_decides, wording
from onnx_si.records.options import SPECS, Options, Settings, flag
from onnx_si.records.results import Record, RegionResult, ScanFinding
from onnx_si.scan.feature_maps import WHOLE_ERROR

MOST_FINDINGS = 5

DISAGREES = (
    "the interval and the selective p-value disagree about the null value: the test is two-sided "
    "and the interval equal-tailed; --alternative equal-tailed makes them agree"
)
NO_VERDICT = "no verdict, since the fitted noise model does not fit"
TOO_FEW = "no verdict, with so few normal images"
OF_THE_IMAGE = (
    "a finding's p-value speaks of the image, and only the core of the place: a flaw elsewhere can "
    "disturb the reconstruction here"
)
BASES = {"noise": "the stated noise", "normal": "normal images", "labelled": "labelled images"}


def from_log10(logarithm: float) -> str:
    """A probability from its logarithm, since the number itself may underflow."""
    if logarithm > -300:
        return f"{10**logarithm:.3g}"
    exponent = math.floor(logarithm)
    return f"{10 ** (logarithm - exponent):.3g}e{exponent}"


def region_verdict(found: RegionResult, leads: bool = True) -> str:
    """The selective test's verdict. Unless it `leads`, it speaks only of the region's mean."""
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
    name = wording(record.settings.options).pvalue
    return f"{conformal_word(record.anomalous)}, {name} p = {record.pvalue_conformal:.3g}"


def conformal_word(anomalous: bool | None) -> str:
    if anomalous is None:
        return TOO_FEW
    return "anomalous" if anomalous else "not anomalous"


def group_verdict(pvalue: float | None, alpha: float, possible: bool) -> str:
    """`possible` says that a p-value can reach the level."""
    if pvalue is None:
        return "not tested"
    word = f"{conformal_word(pvalue <= alpha)} as a whole" if possible else TOO_FEW
    return f"{word}, p = {pvalue:.3g}"


def interval(found: RegionResult) -> str:
    low = found.ci_low
    high = found.ci_high
    return f"{-math.inf if low is None else low:.4g} to {math.inf if high is None else high:.4g}"


def places(record: Record) -> str:
    """How many findings there are."""
    return counted(len(record.findings), "finding") if record.findings else ""


def of_model(record: Record) -> str:
    """The model's own p-value, unless that is the verdict."""
    if record.pvalue_model is None or model_decides(record.settings.options):
        return ""
    return f"model's p = {record.pvalue_model:.3g}"


def _joined(*phrases: str) -> str:
    return "; ".join(phrase for phrase in phrases if phrase)


def brief(record: Record) -> str:
    """A line for an image of a batch, and one for each of its components."""
    line = f"{one_line(record.image)}: {verdict(record)}"
    if record.pvalue_conformal is None and record.status != "no_region":
        line += f", {counted(record.region_size or 0, 'pixel')}"
    elif record.findings:
        line = _joined(f"{line}, {where(record.findings[0])}", places(record), of_model(record))
    if record.core_size:
        line = _joined(line, f"a core of {counted(record.core_size, 'pixel')}")
    return "\n".join([line, *fields(_components(record))])


def where(place: ScanFinding) -> str:
    if place.layer == WHOLE_ERROR:
        return "in the whole image"
    words = [] if place.column is None else [f"in {one_line(place.column, 80)}"]
    if place.time is not None:
        words.append(f"at {one_line(place.time, 80)}")
    elif place.column is None or len(place.peak) > 1:
        words.append(f"at {place.peak}")
    return " ".join(words)


def _extent(found: RegionResult) -> str:
    if not found.bounds:
        return ""
    return f"{counted(found.region_size or 0, 'pixel')} within {slices(found.bounds)}"


def _components(record: Record) -> dict[str, str]:
    leads = record.pvalue_conformal is None
    return {
        f"component {i}": _joined(region_verdict(part, leads), _extent(part))
        for i, part in enumerate(record.components or [], 1)
    }


def fields(values: Mapping[str, Any]) -> list[str]:
    """Aligned lines for the values that are set."""
    return [f"  {name:<14}{one_line(value, 2000)}" for name, value in values.items() if value]


def core(record: Record) -> str:
    """How many of the region's pixels are real."""
    if record.core_size is None:
        return f"none, since {record.core_reason}" if record.core_reason else ""
    basis = f"by {BASES[str(record.core_basis)]}, p = {record.pvalue_core:.3g}"
    if record.pvalue_core == 0:
        basis = f"by {BASES[str(record.core_basis)]}, p < 1e-300"
    if not record.core_size:
        return f"no pixel is shown to be real, {basis}; that does not make the image normal"
    verb = "is" if record.core_size == 1 else "are"
    real = f"{record.core_size:,} of the region's {record.region_size:,} pixels {verb} real"
    if record.core_mm and record.spacing:
        real += f" ({record.core_mm:,.4g} mm{['', '^2', '^3'][len(record.spacing) - 1]})"
    return f"{real}, {basis}"


def finding(place: ScanFinding, alpha: float) -> str:
    found = f"{where(place)}, p = {place.pvalue:.3g}"
    if place.layer == MODEL:
        found += ", by the model's score"
    elif place.layer is not None:
        family = "blobs" if place.layer == "core" else place.layer  # It is not the region's core.
        found += f", by the scan's `{family}`"
        if place.found_by == "both":
            found += " and the model's score"
        else:
            found += f", {'in' if place.in_region else 'outside'} the model's region"
    if place.in_core is not None:
        found += ", with real pixels" if place.in_core else ", with no pixel shown to be real"
    size = f"{slices(place.box)} is {place.excess:+.3g} from normal"
    if place.excess_low is not None:
        size += (
            f" ({100 * (1 - alpha):g}% interval {place.excess_low:.3g} to {place.excess_high:.3g})"
        )
    return _joined(found, size)


def detailed(record: Record) -> str:
    """All about one image."""
    alpha = record.settings.options.alpha
    ranked = record.pvalue_conformal is not None
    head = f"{one_line(record.image)}: {verdict(record)}"
    if ranked or record.significant is not None:
        head += f" (level {alpha:g})"
    shown: dict[str, Any] = {}
    if record.group is not None:
        whole = group_verdict(record.pvalue_group, alpha, record.anomalous is not None)
        shown["group"] = f"{record.group}: {whole}"
    region = _extent(record)
    if ranked:
        shown |= _of_findings(record)
        among = counted(record.normal_images or 0, "normal image")
        groups = record.normal_groups
        shown["ranked among"] = f"{counted(groups, 'group')}, of {among}" if groups else among
        region = region or f"none: {record.message}"
    shown["region"] = _joined(region, of_model(record))
    shown["core"] = record.region_size and core(record)
    if record.status == "tested" and record.significant is None:
        shown["selective"] = f"not valid here: {NO_VERDICT}"
    elif record.status == "tested":
        shown |= {"selective": ranked and region_verdict(record, False)} | _of_test(record)
    return "\n".join([head, *fields(shown | _components(record)), *settings(record.settings)])


def _of_findings(record: Record) -> dict[str, str]:
    options = record.settings.options
    found = record.findings or []
    listed = found[:MOST_FINDINGS]
    shown = {f"finding {i}": finding(place, options.alpha) for i, place in enumerate(listed, 1)}
    if len(found) > len(listed):
        shown["and"] = f"{len(found) - len(listed):,} more, which --json and --csv list"
    notes = [OF_THE_IMAGE] if listed else []
    if listed and options.resize:
        notes.append("each size is a mean of the resized image, so a small flaw is fainter in it")
    return shown | {"note": _joined(*notes)}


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
    level = 100 * (1 - record.settings.options.alpha)
    because = record.method_reason
    return {
        "statistic": f"{record.statistic:.4g}, standard error {record.standard_error:.4g}",
        f"{level:g}% interval": f"{interval(record)}, null value {record.null_value:.4g}",
        "caution": record.interval_agrees is False and DISAGREES,
        "baselines": ", ".join(f"{name} {p:.3g}" for name, p in baselines.items() if p is not None),
        "method": f"{record.method}, because {because}" if because else record.method,
        "search": f"{record.search}, {work}, {record.seconds:.2g} s on {record.device}",
        "fallback": record.fallback
        and "the survey dropped the image's own stretch, so the test is on what it dropped",
    }


USUAL = vars(Options.of({})) | {"scale": 1.0, "offset": 0.0, "layout": "no-channels"}


def _shown(value: object) -> str:
    if isinstance(value, list):
        return ",".join(map(_shown, value))
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def settings(values: Settings) -> list[str]:
    """A line with the settings that differ from the defaults."""
    changed = {n: v for n in SPECS if (v := values.get(n)) is not None and v != USUAL[n]}
    words = [flag(n)[2:] + ("" if v is True else f" {_shown(v)}") for n, v in changed.items()]
    return fields({"settings": ", ".join(words) or "the defaults, which are the paper's"})
