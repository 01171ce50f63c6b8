"""Reproduce the paper's experiments: type I error, power and robustness, with their figures.

MODELS are VAEs trained on N(0, I) images, of any sizes. Power and robustness use the one nearest
to 16 x 16. With none, the project's PyTorch example is used.
"""

import json
import math
import time
from pathlib import Path
from typing import Any

import click
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import onnx_si
from benchmarks import measure
from onnx_si.evaluation.calibrate import FAMILIES
from onnx_si.stats.rates import rejections
from onnx_si.views.picture import METHOD_COLOURS, rendered
from onnx_si.views.shapes import NEUTRAL

Row = dict[str, Any]
NOISES = {"independent": 0.0, "correlated": 0.25}
SIGNALS = (1, 2, 3, 4)
DISTANCES = (0.01, 0.02, 0.03, 0.04)
LEVELS = (0.05, 0.10)


def experiments(models: dict[int, Path], count: int, select: str) -> dict[str, list[Row]]:
    seeds = iter(range(10**6))

    def run(model: Path, **options: Any) -> onnx_si.Calibration:
        found = onnx_si.calibrate(model, count=count, seed=next(seeds), select=select, **options)
        click.echo(f"{model.stem} {options}: {found.methods['selective']['rate']}", err=True)
        if found.errors or found.tested < count:
            raise click.ClickException(f"only {found.tested} images were tested: {found.errors}")
        return found

    def rates(model: Path, **options: Any) -> Row:
        return {name: found["rate"] for name, found in run(model, **options).methods.items()}

    def robust(family: str, distance: float) -> Row:
        unfiltered = {"filter": "none"} if select == "region" else {}
        pvalues = run(main_model, family=family, distance=distance, **unfiltered).pvalues[
            "selective"
        ]
        return {f"level {level}": rejections(pvalues, level)["rate"] for level in LEVELS}

    main_model = models[min(models, key=lambda size: abs(math.log(size / 256)))]
    return {
        "type I error": [
            {"noise": noise, "n": size} | rates(model, ar1=rho)
            for noise, rho in NOISES.items()
            for size, model in sorted(models.items())
        ],
        "power": [
            {"noise": noise, "signal": signal} | rates(main_model, ar1=rho, signal=signal)
            for noise, rho in NOISES.items()
            for signal in SIGNALS
        ],
        "robustness": [
            {"family": f, "distance": d} | robust(f, d) for f in FAMILIES for d in DISTANCES
        ],
    }


def figure_of(results: dict[str, list[Row]]) -> Figure:
    figure = Figure(figsize=(11, 6.4), layout="constrained")

    def curve(panel: Axes, rows: list[Row], x: str, y: str, **style: Any) -> None:
        panel.plot(
            [str(row[x]) for row in rows],
            [row.get(y, math.nan) for row in rows],
            "o-",
            markersize=4,
            **style,
        )
        panel.set_xlabel(x)

    for (errors, power, robustness), noise, level in zip(figure.subplots(2, 3), NOISES, LEVELS):
        for panel, name, x in (errors, "type I error", "n"), (power, "power", "signal"):
            rows = [row for row in results[name] if row["noise"] == noise]
            for method, colour in METHOD_COLOURS.items():
                # An invalid test has no power to compare.
                if method in rows[0] and (name, method) != ("power", "naive"):
                    curve(panel, rows, x, method, color=colour, label=method.replace("_", "-"))
            panel.set(title=f"{name}, {noise} noise", ylim=(-0.02, 1.02))
        for family in FAMILIES:
            rows = [row for row in results["robustness"] if row["family"] == family]
            curve(robustness, rows, "distance", f"level {level}", label=family)
        robustness.set(title=f"non-Gaussian type I error, level {level}", ylim=(0, 2.4 * level))
        for panel, height in (errors, 0.05), (robustness, level):
            panel.axhline(height, color=NEUTRAL, linestyle="--", linewidth=1)
        errors.legend(fontsize="small", loc="upper left")
        robustness.legend(fontsize="small", ncols=2, loc="upper left")
    return figure


@click.command(help=__doc__)
@click.argument("models", nargs=-1, type=click.Path(exists=True, path_type=Path))
@click.option("--count", default=1000, show_default=True, help="Images with a region in each cell.")
@click.option("--output", default="build", show_default=True, type=click.Path(path_type=Path))
@click.option("--select", default="region", type=click.Choice(["region", "peak"]))
def main(models: tuple[Path, ...], count: int, output: Path, select: str) -> None:
    start = time.perf_counter()
    paths = models or (onnx_si.example("vae_torch.onnx"),)
    sized = {math.prod(onnx_si.inspect(path)["image_shape"]): path for path in paths}
    results = experiments(sized, count, select)
    stem = "paper" if select == "region" else select
    for name, rows in results.items():
        click.echo(f"{name}\n\n{measure.table(rows)}\n")
    output.mkdir(parents=True, exist_ok=True)
    (output / f"{stem}.json").write_text(json.dumps(results, indent=1))
    (output / f"{stem}.png").write_bytes(rendered(figure_of(results), dpi=90))
    click.echo(f"{(time.perf_counter() - start) / 60:.1f} minutes on {measure.machine()}")


if __name__ == "__main__":
    main()
