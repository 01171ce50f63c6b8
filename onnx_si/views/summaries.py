"""What the commands other than `test` find, as text for a terminal."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from onnx_si.base.messages import counted, describe_shape, listed, one_line
from onnx_si.conformal.registry import model_decides, wording
from onnx_si.conformal.split import FEWEST_CALIBRATION_GROUPS
from onnx_si.profiles.profile import Profile
from onnx_si.profiles.storage import Header
from onnx_si.records.summaries import Calibration, CoreRates, Evaluation, Inspection, OpRule
from onnx_si.stats.rates import Rate
from onnx_si.views.text import BASES, fields, settings

WIDTH = 100
MOST_FOLDERS = 12
VERSUS = (
    "Against {model}, whose score has an AUROC of {auroc:.3f}: {auroc_difference:+.3f} "
    "({auroc_low:+.3f} to {auroc_high:+.3f}), paired."
)
PIXELS = (
    "  Pixels, by the model's score: average precision {average_precision:.3f}, best Dice "
    "{best_dice:.3f}; the region's mean Dice is {dice:.3f}."
)
LESIONS = "  Lesions: the region touches {found:,} of {total:,}, and has {false:,} false parts."


def inspection(found: Inspection) -> str:
    def shapes(named: Mapping[str, Any]) -> str:
        return ", ".join(
            f"{n} ({describe_shape(s) if s else 'not declared'})" for n, s in named.items()
        )

    def tally(ops: Mapping[str, int]) -> str:
        return ", ".join(f"{op} x{count}" for op, count in ops.items())

    shown = {
        "method": f"{found['method']}, because {found['reason']}",
        "format": f"opset {found['opset']}, {found['precision']}, batch size {found['batch_size']}",
        "input": shapes(found["inputs"]),
        "constants": ", ".join(found["constant_inputs"]),
        "outputs": shapes(found["outputs"]),
        "uses output": found["reconstruction"],
        "latent mean": found["latent"],
        "layout": f"{found['layout']}, tried on {describe_shape(tuple(found['image_shape']))}",
        "ops": tally(found["ops"]),
        "sampling": ", ".join(
            f"{node} replaced by its mean" for node in found["removed"]["sampling"]
        ),
        "removed": tally(found["removed"]["ops"]),
    }
    return "\n".join([one_line(found["model"]), *fields(shown)])


def op_table(rules: Sequence[OpRule]) -> str:
    lines = [f"{rule['op']:<20}{rule['kind']:<18}{rule['limits']}".rstrip() for rule in rules]
    return "\n".join([*lines, f"\n{len(rules)} ops have rules. Any other gets the sampled method."])


NOISE_CHECK = {
    True: "the fitted noise model fits, as far as these images show: the selective p-value applies",
    False: (
        "the fitted noise model does not fit, so the selective p-value gives no verdict, and the "
        "model's p-value stands for the region"
    ),
    None: "too few images to check the fitted noise model, which the selective p-value needs",
}


def _false_alarms(header: Header) -> str:
    if header["false_alarm_bound"] is not None:
        return (
            f"at level 0.05, this profile flags at most {header['false_alarm_bound']:.1%} of "
            "normal images, with 90% confidence"
        )
    if header["groups"]:
        return (
            "at level 0.05, the share of a new group's images that is flagged is at most 5% as an "
            "average over groups and profiles; in one group it can be far higher"
        )
    return "no bound, since the images do not look independent; see the warning"


def profile(fitted: Profile, path: str) -> str:
    header = fitted.header
    ranking = fitted.ranking(fitted.fitted)
    assert ranking is not None
    images = f"{header['images']:,} of {describe_shape(tuple(header['shape']))}"
    among = f"{header['ranked']:,} of them"
    if header["groups"]:
        images += f", in {counted(header['groups'], 'group')}"
        among = counted(len(ranking.sizes), "group")
    if repeats := header["copies"] + header["overlapping"]:
        images += f"; {repeats:,} repeat others, and are left out"
    shown = {
        "images": images,
        "last axis": _last_axis(header),
        "conformal": f"ranks among {among}, down to p = {ranking.least:.2g}",
        "false alarms": ranking.least <= 0.05 and _false_alarms(header),
        "core": _core_basis(fitted),
        "noise": _noise(fitted),
        "threshold": (
            f"{fitted.threshold:g}, which {1 - header['quantile']:.0%} of these images reach"
        ),
        "most unusual": ", ".join(header["most_unusual"]),
        "advice": "look at those, since a defect among them hides others; remove one only if it is "
        "a confirmed defect",
        "caution": "if the VAE was trained on these images, new normal ones will look anomalous; "
        "fit on others",
        "next": "check it on other normal images, with `onnx-si calibrate` and --profile",
    }
    return "\n".join([f"Wrote the profile {one_line(path)}", *fields(shown)])


def _core_basis(fitted: Profile) -> str:
    header = fitted.header
    if (header["labelled_groups"] or 0) >= FEWEST_CALIBRATION_GROUPS:
        groups = f" in {header['labelled_groups']:,} groups"
        images = counted(header["labelled"] or 0, "labelled image")
        images += groups if header["labelled_groups"] != header["labelled"] else ""
        return f"by {images}, within {counted(header['margin'] or 0, 'pixel')} of a true mask"
    if "window means" not in fitted.statistics:
        return "none, since there are too few images for a training split"
    return "by the normal images; labelled ones, as --anomalous and --truth, often find more"


def _noise(fitted: Profile) -> str:
    fits = fitted.header["noise_fits"]
    said = [NOISE_CHECK[fits]]
    if fits is False and fitted.options.get("search") != "none":
        said.append("--search none saves the selective test's time")
    said.append(f"mean sd {math.sqrt(fitted.noise.variances.mean()):.3g}")
    return "; ".join(said)


def _last_axis(header: Header) -> str | None:
    """Which way a sheet or a short signal was taken."""
    if header.get("columns_apart"):
        return "columns, each with its own unit; if they have an order, give --layout no-channels"
    if header["layout"] == "no-channels" and (header["columns"] or len(header["shape"]) == 1):
        return "ordered, as in a signal; for a table's columns, give --layout channels-last"
    return None


def export(written: Mapping[str, Any]) -> str:
    shape = describe_shape(tuple(written["shape"]))
    shown = {
        "input": f"`image`: a batch of {shape}, {written['type']}, as your normal images are",
        "columns": ", ".join(written["columns"] or ()),
        "outputs": ", ".join(f"`{name}`" for name in written["outputs"]),
        "p-value": f"down to {written['least_pvalue']:.2g}, and NaN for a broken image",
        "verdict": "an image is normal only if its p-value is above your level, such as 0.05",
        "checked": "in onnxruntime, it gives trial images the values that `onnx-si test` does",
    }
    return "\n".join([f"Wrote the detector {one_line(written['file'])}", *fields(shown)])


def _paragraphs(verdict: str) -> list[str]:
    return [textwrap.fill(line, WIDTH, subsequent_indent="  ") for line in verdict.splitlines()]


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) + 3 for column in zip(*rows)]
    return [("  " + "".join(map(str.ljust, row, widths))).rstrip() for row in rows]


def _share(rate: Rate | None) -> str:
    if rate is None:
        return ""
    return "{count:,} of {of:,}, {rate:.1%} ({low:.1%} to {high:.1%})".format(**rate)


def method_label(method: str) -> str:
    labels = {
        "naive": "naive (invalid)",
        "score": "score alone",
        "model": "model's score",
        "squared_error": "mean squared error",
    }
    return labels.get(method, method.replace("_", "-"))


def shown_methods(found: Evaluation) -> dict[str, str]:
    """The label of each method to show, with the model's score only once."""
    options = found.settings.options
    repeated = {"score"} if "model" in found.methods else set()
    repeated |= {"model"} if model_decides(options) else set()
    labels = {name: method_label(name) for name in found.methods if name not in repeated}
    return labels | ({"conformal": wording(options).method} if "conformal" in labels else {})


def _of_core(core: CoreRates | None, alpha: float) -> list[str]:
    if core is None:
        return []
    beyond = f"past {counted(core['margin'], 'pixel')} from the true mask"
    rows = [
        ["in normal images", _share(core["false_alarms"])],
        ["in anomalous images", _share(core["detections"])],
        [beyond, _share(core["strays"])],
        ["share of the masks covered", "" if core["covered"] is None else f"{core['covered']:.1%}"],
    ]
    lines = ["", f"Images with a core, by {BASES[core['basis']]}"]
    lines += _aligned([row for row in rows if row[1]])
    if any(rate and rate["low"] > alpha for rate in (core["false_alarms"], core["strays"])):
        lines.append("  The core is false too often here, so do not rely on it.")
    return lines


def calibration(found: Calibration) -> str:
    groups = f" in {counted(found.groups, 'group')}" if found.groups else ""
    rows = [["p-value", "rejected, of those tested (95% interval)", "uniformity p"]]
    for name, m in found.methods.items():
        share = Rate(count=m["rejected"], of=m["tested"], rate=m["rate"], low=0, high=0)
        share |= {"low": m["rate_low"], "high": m["rate_high"]}
        rows.append([method_label(name), _share(share), f"{m['uniformity_pvalue']:.2g}"])
    counts = f"{counted(found.images, 'image')}{groups}, {len(found.errors):,} failed"
    counts += f"; level {found.alpha:g}"
    lines = [*_paragraphs(found.verdict), "", counts, *_aligned(rows)]
    lines += _of_core(found.core, found.alpha)
    return "\n".join([*lines, *settings(found.settings)])


def evaluation(found: Evaluation) -> str:
    located = "found and located" if found.methods["score"]["located"] else ""
    rows = [["", "false alarms, of those tested", "found", "AUROC", located]]
    for name, label in shown_methods(found).items():
        rates = found.methods[name]
        alarms = _share(rates["false_rejections"]) or "none tested"
        area = "{auroc:.3f} ({auroc_low:.3f} to {auroc_high:.3f})".format(**rates)
        rows.append([label, alarms, _share(rates["detections"]), area, _share(rates["located"])])
    if groups := found.groups:
        shares = _share(groups["false_alarms"]), _share(groups["detections"])
        rows.append(["conformal, of whole groups", *shares, "", ""])
    lines = [
        *_paragraphs(found.verdict),
        f"\n{found.normal:,} normal and {counted(found.anomalous, 'anomalous image')}, "
        f"{len(found.errors):,} failed; level {found.alpha:g}, with 95% intervals",
        *_aligned(rows),
    ]
    if found.versus:
        lines.append(f"  {one_line(VERSUS.format(**found.versus))}")
    if found.pixels and found.lesions:
        lines += [PIXELS.format(**found.pixels), LESIONS.format(**found.lesions)]
    if found.dice:
        overlaps = " and ".join(f"{dice:.2f} for the {name}" for name, dice in found.dice.items())
        lines.append(f"  Dice with the true masks, in the anomalies found: {overlaps}.")
    lines += _of_core(found.core, found.alpha)
    if len(found.folders) > MOST_FOLDERS:
        lines.append(
            f"\n--json and --csv have the rates of each of {len(found.folders):,} folders."
        )
    elif found.folders:
        rows = [["folder", "holds", "flagged", located]]
        for folder in found.folders:
            holds = "anomalies" if folder["anomalous"] else "normal images"
            shares = _share(folder["flagged"]), _share(folder["located"])
            rows.append([one_line(folder["folder"] or "."), holds, *shares])
        lines += ["", *_aligned(rows)]
    return "\n".join([*lines, *settings(found.settings)])


def comparison(found: dict[str, Any]) -> str:
    verdict = f"The GPU gives the CPU's results, in {counted(found['tested'], 'selective test')}."
    if found["differing"]:
        verdict = f"Do not use the GPU: it differs from the CPU on {listed(found['differing'])}."
    return (
        f"{verdict}\nIt is {found['ratio']:.3g} times as fast: {found['gpu_seconds']:.3g} s "
        f"against {found['cpu_seconds']:.3g} s.\nonnxruntime ran on the "
        f"{'GPU' if found['onnxruntime_on_gpu'] else 'CPU'}."
    )
