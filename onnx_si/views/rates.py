"""The plots of a calibration and of an evaluation."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import beta

from onnx_si.base.messages import counted
from onnx_si.records.summaries import Calibration, Evaluation
from onnx_si.views.picture import METHOD_COLOURS
from onnx_si.views.shapes import NEUTRAL
from onnx_si.views.summaries import shown_methods


def qq_plot(found: Calibration) -> Figure:
    figure = Figure(figsize=(5.6, 6.2), layout="constrained")
    panel = figure.subplots()
    count = max(method["tested"] for method in found.methods.values())
    ranks = np.arange(1, count + 1)
    band = beta.ppf([[0.025], [0.975]], ranks, ranks[::-1])
    label = f"uniform, 95% for {count:,}"
    panel.fill_between(ranks / (count + 1), *band, color=NEUTRAL, alpha=0.3, lw=0, label=label)
    for name, summary in found.methods.items():
        pvalues = np.sort(found.pvalues[name])
        label = f"{name.replace('_', '-')}: rejects {summary['rate']:.3f} of {len(pvalues):,}"
        expected = np.arange(1, len(pvalues) + 1) / (len(pvalues) + 1)
        marker = "." if len(pvalues) < 30 else None
        style: Any = {"color": METHOD_COLOURS[name], "zorder": 3 if name == "selective" else 2}
        panel.plot(expected, pvalues, label=label, marker=marker, **style)
    title = f"{counted(found.images, 'image')}, level {found.alpha:g}"
    panel.set(xlabel="uniform quantile", ylabel="p-value", title=title)
    figure.legend(loc="outside lower center", ncols=2, fontsize="small", frameon=False)
    return figure


def evaluation_plot(found: Evaluation) -> Figure:
    figure = Figure(figsize=(10.5, 4.6), layout="constrained")
    bars, curves = figure.subplots(1, 2)
    kinds = ["false alarms,\nof the images tested", "found", "found and located"]
    labels = shown_methods(found)
    width = 0.8 / len(labels)
    for place, (name, label) in enumerate(labels.items()):
        colour = METHOD_COLOURS[name]
        method = found.methods[name]
        alarms = method["false_rejections"] or method["false_alarms"]
        rates = list(filter(None, [alarms, method["detections"], method["located"]]))
        middle, low, high = np.array([[r["rate"], r["low"], r["high"]] for r in rates]).T
        places = np.arange(len(rates)) - 0.4 + width * (place + 0.5)
        errors: Any = {"yerr": np.abs([middle - low, high - middle]), "capsize": 2}
        bars.bar(places, middle, width * 0.9, color=colour, alpha=0.75, label=label, **errors)
        null, other = (np.sort(found.pvalues[name][kind]) for kind in ("normal", "anomalous"))
        levels = np.unique([*null, *other])
        shares = [np.append(0, v.searchsorted(levels, "right") / len(v)) for v in (null, other)]
        curves.plot(*shares, color=colour)
    shown = 3 if found.methods["score"]["located"] else 2
    bars.set_xticks(range(shown), kinds[:shown])
    bars.hlines(found.alpha, -0.45, 0.45, NEUTRAL, "--", linewidth=1)
    title = f"at level {found.alpha:g}, with 95% intervals"
    bars.set(ylim=(0, 1.02), ylabel="share of images", title=title)
    curves.plot([0, 1], [0, 1], color=NEUTRAL, linestyle=":", linewidth=1)
    curves.axvline(found.alpha, color=NEUTRAL, linestyle="--", linewidth=1)
    curves.set(xlabel="false alarms", ylabel="found", title="at every level", ylim=(0, 1.02))
    figure.suptitle(f"{found.normal:,} normal and {found.anomalous:,} anomalous images")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure
