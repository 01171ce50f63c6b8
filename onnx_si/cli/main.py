"""The `onnx-si` command, and its smaller subcommands."""

from pathlib import Path
from typing import Any

import click

import onnx_si
from onnx_si.cli import common, outputs, testing
from onnx_si.errors import OptionError
from onnx_si.examples import EXAMPLES
from onnx_si.files.atomic import replacing
from onnx_si.inspection import op_table
from onnx_si.stats.families import FAMILIES
from onnx_si.views import text


@click.group(
    cls=common.Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(onnx_si.__version__, prog_name="onnx-si")
def main() -> None:
    """Selective p-values for the anomaly regions of any VAE exported to ONNX."""


main.add_command(testing.command)


@main.command()
@click.argument("model", type=common.FILE)
@common.test_options("model", "score", without=["filter", "direction", "normalize", "mask"])
@common.shape_option
@common.json_option
def inspect(model: str, as_json: bool, **options: Any) -> None:
    """Show how a model is read, and which method would test it."""
    found = onnx_si.inspect(model, device="cpu", **options)
    common.show_json(found) if as_json else common.show(text.inspection(found))


@main.command()
@common.json_option
def ops(as_json: bool) -> None:
    """List the ops that have a rule."""
    common.show_json(op_table()) if as_json else common.show(text.op_table(op_table()))


@main.command()
@click.argument("model", type=common.FILE)
@click.argument("normal", nargs=-1, required=True, type=common.FILE)
@click.option(
    "-o", "--output", required=True, type=common.FILE, metavar="PROFILE", help="The file to write."
)
@click.option(
    "--quantile",
    default=0.95,
    show_default=True,
    help="The share of the images that the threshold leaves without a region.",
)
@click.option(
    "--shrinkage", type=float, help="The weight of the covariance's diagonal. [estimated]"
)
@common.test_options("model", "files", "score", without=["normalize"])
@common.json_option
def fit(
    model: str,
    normal: tuple[str, ...],
    output: str,
    quantile: float,
    shrinkage: float | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Estimate the noise model, and suggest a threshold, from normal images."""
    test = onnx_si.SelectiveTest(model, device="cpu", **options)
    common.Inputs(test, normal).protect(output)
    with common.progress_bar("Fitting") as progress:
        profile = onnx_si.fit(
            test, normal, quantile=quantile, shrinkage=shrinkage, progress=progress
        )
    profile.save(output)
    common.show_json({"profile": output} | profile.header) if as_json else common.show(
        text.profile(profile, output)
    )


@main.command()
@click.argument("model", type=common.FILE)
@click.argument("normal", nargs=-1, type=common.FILE)
@click.option("--count", default=1000, show_default=True, help="Simulated images with a region.")
@click.option("--signal", default=0.0, help="Add this to a square of each image, to measure power.")
@click.option("--family", type=click.Choice(list(FAMILIES)), help="Simulate non-Gaussian noise.")
@click.option("--distance", type=float, help="The family's Wasserstein distance from the normal.")
@common.shape_option
@click.option("--plot", type=common.FILE, metavar="FILE", help="Draw the Q-Q plot.")
@common.test_options(without=["per_component"])
@common.json_option
def calibrate(
    model: str, normal: tuple[str, ...], plot: str | None, as_json: bool, **options: Any
) -> None:
    """Measure rejection rates and uniformity, on simulated or on your own normal images."""
    simulation = {
        name: options.pop(name) for name in ("count", "signal", "family", "distance", "shape")
    }
    if plot is not None and not plot.lower().endswith(outputs.PLOT_SUFFIXES):
        raise OptionError(f"--plot must end in one of {', '.join(outputs.PLOT_SUFFIXES)}")
    test = onnx_si.SelectiveTest(model, **options)
    common.Inputs(test, normal).protect(plot)
    for warning in test.warnings:
        common.note(f"Warning: {warning}")
    with common.progress_bar("Calibrating") as progress:
        found = onnx_si.calibrate(test, normal or None, progress=progress, **simulation)
    for error in found.errors:
        common.note(f"Error: {error}")
    common.show_json(found.to_dict()) if as_json else common.show(text.calibration(found))
    if plot is not None:
        from onnx_si.views.figures import rendered
        from onnx_si.views.qq import qq_plot

        with replacing(plot) as stream:
            stream.write(rendered(qq_plot(found), Path(plot).suffix[1:].lower()))
    if found.errors:
        raise SystemExit(1)


@main.command()
@click.argument("folder", default="onnx-si-example", type=click.Path(path_type=Path))
@common.json_option
def example(folder: Path, as_json: bool) -> None:
    """Copy the example models and images to a folder."""
    contents = {folder / name: onnx_si.example(name).read_bytes() for name in EXAMPLES}
    for path, content in contents.items():
        if path.is_file() and path.read_bytes() != content:
            raise OptionError(f"{path} exists and differs from the example; choose another folder")
    for path, content in contents.items():
        with replacing(path) as stream:
            stream.write(content)
    names = [str(path) for path in contents]
    common.show_json({"files": names}) if as_json else common.show("\n".join(names))
