"""What the commands other than `test` find, as text for a terminal."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from onnx_si.base.words import counted, describe_shape, one_line
from onnx_si.profiles.profile import Profile
from onnx_si.records.model import Inspection, OpRule
from onnx_si.records.rates import Calibration, Evaluation
from onnx_si.stats.rates import Rate
from onnx_si.views.text import fields, settings

WIDTH = 100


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


def profile(fitted: Profile, path: str) -> str:
    assert fitted.scan is not None
    header = fitted.header
    groups = f", in {counted(header['groups'], 'group')}" if header["groups"] else ""
    shown = {
        "images": f"{header['images']:,} of {describe_shape(header['shape'])}{groups}",
        "conformal": f"ranks among {header['ranked']:,} of them, down to p = "
        f"{fitted.scan.ranking.least:.2g}; windows {', '.join(map(str, header['windows']))}",
        "noise": f"mean sd {math.sqrt(fitted.noise.variances.mean()):.3g}, "
        f"rank {len(fitted.noise.factors)}, shrinkage {header['shrinkage']:.3g}",
        "threshold": f"{fitted.threshold:g}, "
        f"which {1 - header['quantile']:.0%} of these images reach",
        "caution": "if the VAE was trained on these images, new normal ones will look anomalous; "
        "fit on others",
        "next": "check it on other normal images, with `onnx-si calibrate` and --profile",
    }
    return "\n".join([f"Wrote the profile {one_line(path)}", *fields(shown)])


def calibration(found: Calibration) -> str:
    groups = f" in {counted(found.groups, 'group')}" if found.groups else ""
    lines = [
        found.verdict,
        f"\n{counted(found.images, 'image')}{groups}, {found.tested:,} with a region tested, "
        f"{len(found.errors):,} failed",
        f"  {'method':<18}{'rejected':>9}{'rate':>8}  {'95% interval':<16}uniformity p",
    ]
    for name, m in found.methods.items():
        lines.append(
            f"  {name.replace('_', '-'):<18}{m['rejected']:>9}{m['rate']:>8.3f}  "
            f"{m['rate_low']:.3f} to {m['rate_high']:.3f}  {m['uniformity_pvalue']:.2g}"
        )
    return "\n".join([*lines, *settings(found.settings)])


def evaluation(found: Evaluation) -> str:
    def share(rate: Rate | None) -> str:
        return f"{rate['rate']:.3f} ({rate['low']:.3f} to {rate['high']:.3f})" if rate else ""

    located = "found and located" if found.methods["score"]["located"] else ""
    rows = [("", "false alarms", "found", located)] + [
        (found.label(name), share(m["false_alarms"]), share(m["detections"]), share(m["located"]))
        for name, m in found.methods.items()
    ]
    lines = [
        textwrap.fill(found.verdict, WIDTH),
        f"\n{found.normal:,} normal and {counted(found.anomalous, 'anomalous image')}, "
        f"{len(found.errors):,} failed; level {found.alpha:g}, with 95% intervals",
        *(f"  {name:<17}{a:<25}{b:<25}{c}".rstrip() for name, a, b, c in rows),
        f"  The score's area under the ROC curve is {found.auroc:.3f}.",
    ]
    return "\n".join([*lines, *settings(found.settings)])
