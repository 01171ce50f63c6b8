"""onnx-si against si4onnx: the same images in one run, both warm and on one thread."""

import json
import math
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import click
import numpy as np
from matplotlib.figure import Figure

from benchmarks import cases, measure
from onnx_si.pipeline.result import Result
from onnx_si.search.line import REACH
from onnx_si.stats.intervals import IntervalSet
from onnx_si.views.picture import rendered
from onnx_si.views.shapes import KEPT, NEUTRAL

# The two tools' sets may differ by this many standard errors in all. si4onnx keeps its filter's
# weights in float32, which moves each end by about 1e-7 of the threshold.
SAME_SET = 1e-3


def peer_python(environment: Path) -> Path:
    """si4onnx needs NumPy 1 and PyTorch, so it gets an environment of its own."""
    python = environment / "bin/python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", environment], check=True)
    subprocess.run(
        [python, "-m", "pip", "install", "-q", "si4onnx==0.1.13", "torch==2.13.0"], check=True
    )
    return python


def disagreement(ours: Result, theirs: dict[str, Any]) -> float:
    """The length, in standard errors, on which the sets differ where si4onnx searched."""
    if ours.region_size != theirs["region_size"] or not ours.intervals or not ours.standard_error:
        return math.inf
    sd = ours.standard_error  # si4onnx's pieces are in this unit.
    mine = IntervalSet.of((low / sd, high / sd) for low, high in ours.intervals)
    searched, other = (
        IntervalSet.of(map(tuple, theirs[key])) for key in ("searched", "truncation")
    )
    reach = abs(ours.statistic or 0.0) / sd + REACH
    return (((mine - other) | (other - mine)) & searched).clipped(-reach, reach).length


@measure.one_core()
def compare(case: cases.Case, python: Path, folder: Path, cap: float) -> dict[str, Any]:
    np.save(folder / "images.npy", case.images)
    noise = case.options["threshold"], case.options["sigma"]
    command = [python, Path(__file__).with_name("peer.py"), case.model, folder / "images.npy"]
    guided = case.test()
    guided.run(case.images[0])
    rows = []
    with measure.taking_turns([*command, *noise, cap], {}) as ask:
        for image in case.images:
            theirs = ask("next")
            rows.append(
                {
                    "peer": theirs["seconds"],
                    "capped": theirs["capped"],
                    "gap": disagreement(guided.run(image), theirs),
                    "guided": statistics.median(
                        measure.seconds(guided.run, image) for _ in range(3)
                    ),
                }
            )
            click.echo(f"{case.model.stem} {json.dumps(rows[-1])}", err=True)
    return summarised(case.model.stem, rows)


def summarised(name: str, rows: list[dict[str, Any]]) -> dict[str, Any]:
    """The spread of the ratio comes from drawing the images again, with replacement."""
    mean = {key: statistics.fmean(row[key] for row in rows) for key in rows[0]}
    peer, ours = (np.array([row[key] for row in rows]) for key in ("peer", "guided"))
    draws = np.random.default_rng(0).integers(len(rows), size=(4000, len(rows)))
    ratios = peer / ours
    redrawn = peer[draws].sum(axis=1) / ours[draws].sum(axis=1)
    return {
        "model": name,
        "images": len(rows),
        "si4onnx s": mean["peer"],
        "capped": sum(row["capped"] for row in rows),
        "guided s": mean["guided"],
        "ratio": mean["peer"] / mean["guided"],
        "90% of redraws": "{:,.0f} to {:,.0f}".format(*np.quantile(redrawn, [0.05, 0.95])),
        "single images": f"{ratios.min():,.0f} to {ratios.max():,.0f}",
        "largest gap": max(row["gap"] for row in rows),
    }


def plot(rows: list[dict[str, Any]]) -> Figure:
    figure = Figure(figsize=(8, 3.8), layout="constrained")
    panel = figure.subplots()
    places = np.arange(len(rows))
    series = [
        ("si4onnx s", "si4onnx 0.1.13", NEUTRAL),
        ("guided s", "onnx-si, default", KEPT),
    ]
    for shift, (key, label, colour) in zip((-0.5, 0.5), series):
        bars = panel.bar(
            places + 0.36 * shift, [row[key] for row in rows], 0.36, color=colour, label=label
        )
    panel.bar_label(bars, [f"{row['ratio']:,.0f}x" for row in rows], fontsize="small")
    panel.set(yscale="log", ylabel="seconds an image")
    panel.set_xticks(places, [row["model"] for row in rows])
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


@click.command(help=__doc__)
@click.option("--corpus", type=click.Path(exists=True, path_type=Path), help="[our own models]")
@click.option("--peer", "environment", default=".venv-si4onnx", type=click.Path(path_type=Path))
@click.option("--cap", default=180.0, help="Stop si4onnx after this many seconds on an image.")
@click.option("--plot", "picture", default="build/speed.png", type=click.Path(path_type=Path))
@click.option("--only", multiple=True, help="Time only this model. May be repeated.")
def main(
    corpus: Path | None, environment: Path, cap: float, picture: Path, only: tuple[str, ...]
) -> None:
    python = peer_python(environment)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        chosen = (c for c in cases.against_peer(corpus, folder) if not only or c.model.stem in only)
        rows = [compare(case, python, folder, cap) for case in chosen]
    click.echo(f"{measure.machine()}\n\n{measure.table(rows)}\n")
    click.echo(f"Geometric mean: {statistics.geometric_mean(row['ratio'] for row in rows):,.0f}x")
    picture.parent.mkdir(parents=True, exist_ok=True)
    picture.write_bytes(rendered(plot(rows)))
    if not all(row["largest gap"] <= SAME_SET for row in rows):
        raise click.ClickException("the two tools' truncation sets differ")


if __name__ == "__main__":
    main()
