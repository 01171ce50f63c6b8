"""`onnx-si fit`, `calibrate` and `evaluate`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import onnx_si
from onnx_si.base.atomic import replacing
from onnx_si.base.messages import OptionError, codes
from onnx_si.cli import common, outputs, parameters
from onnx_si.cli.common import progress_bar
from onnx_si.cli.parameters import FILE, file_option
from onnx_si.evaluation.calibrate import FAMILIES
from onnx_si.fitting.fit import MARGIN
from onnx_si.images.groups import write_groups
from onnx_si.outputs.figures import write_figures
from onnx_si.pipeline.pipeline import Pipeline
from onnx_si.records.options import SPECS
from onnx_si.records.summaries import Calibration, Evaluation
from onnx_si.views import summaries


@click.command(cls=parameters.Command)
@click.argument("model", type=FILE)
@click.argument("normal", nargs=-1, required=True, type=FILE)
@file_option("-o", "--output", required=True, metavar="PROFILE", help="The file to write.")
@parameters.groups_option
@file_option("--anomalous", multiple=True, metavar="IMAGE...", help="Labelled anomalies.")
@parameters.labelled_options
@click.option("--margin", default=MARGIN, help=f"Pixels allowed beyond a true mask. [{MARGIN}]")
@click.option(
    "--quantile",
    default=0.95,
    show_default=True,
    help="The share of the images that the threshold leaves without a region.",
)
@click.option("--windows", metavar="K1,K2,...", help="Scan only plain windows of these sizes.")
@click.option(
    "--shrinkage", type=float, help="The weight of the covariance's diagonal. [cross-validated]"
)
@file_option("--save-groups", help="Write the groups that near copies suggest.")
@click.option(
    "--search",
    type=click.Choice(SPECS["search"].kind),
    help="The default for tests with this profile. `none` leaves out the selective p-value.",
)
@click.option(
    "--seed", type=int, metavar="N", help="Seed of the split into training and calibration. [0]"
)
@parameters.test_options("model", "files", "score", "work", without=["normalize", "scheduler"])
@parameters.json_option
def fit(
    model: str,
    normal: tuple[str, ...],
    output: str,
    save_groups: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Learn a profile from normal images: a conformal p-value, a noise model and a threshold.

    Use images that the VAE was not trained on. It reconstructs its training images too well, so
    that new normal images would look anomalous beside them.
    """
    own = _taken(options, "quantile", "shrinkage", "windows", "search", "margin")
    files = _taken(options, "groups", "anomalous", "truth", "anomalous_mask", "anomalous_groups")
    files["anomalous"] = files["anomalous"] or None
    pipeline = Pipeline.of(model, options | {"device": "cpu"}, "none")
    images = list(pipeline.reader.listing(normal))
    common.InputFiles(pipeline, images, common.named(*files.values())).protect(output, save_groups)
    with progress_bar("Fitting") as progress, common.collected() as notices:
        profile = onnx_si.fit(pipeline, images, progress=progress, **own, **files)
    profile.save(output)
    if save_groups is not None and profile.suspected_groups is not None:
        write_groups(save_groups, profile.suspected_groups)
    said = {"warnings": notices, "warning_codes": codes(notices)}
    values = {"profile": output, **profile.header, **said}
    common.report(as_json, values, summaries.profile(profile, output))


@click.command(cls=parameters.Command)
@click.argument("model", type=FILE)
@click.argument("normal", nargs=-1, type=FILE)
@parameters.groups_option
@click.option("--count", default=1000, show_default=True, help="Simulated images with a region.")
@click.option("--signal", default=0.0, help="Add this to a square of each image, to measure power.")
@click.option("--family", type=click.Choice(list(FAMILIES)), help="Simulate non-Gaussian noise.")
@click.option("--distance", type=float, help="The family's Wasserstein distance from the normal.")
@parameters.shape_option
@file_option("--plot", help="Draw the Q-Q plot.")
@parameters.test_options(without=["per_component"])
@parameters.json_option
def calibrate(
    model: str, normal: tuple[str, ...], plot: str | None, as_json: bool, **options: Any
) -> None:
    """Check both p-values' false alarms, on normal images of your own or on simulated ones."""
    own = _taken(options, "count", "signal", "family", "distance", "shape", "groups")
    _check_plot(plot)
    pipeline = Pipeline.of(model, options)
    images = list(pipeline.reader.listing(normal))
    common.InputFiles(pipeline, images, common.named(own["groups"])).protect(plot)
    with progress_bar("Calibrating") as progress:
        found = onnx_si.calibrate(pipeline, images or None, progress=progress, **own)
    _finish(found, summaries.calibration, as_json, plot)


@click.command(cls=parameters.Command)
@click.argument("model", type=FILE)
@click.argument("images", nargs=-1, type=FILE)
@file_option(
    "--normal", multiple=True, metavar="IMAGE...", help="Normal images, not the profile's."
)
@file_option("--anomalous", multiple=True, metavar="IMAGE...", help="Anomalies.")
@file_option("--versus", nargs=2, metavar="MODEL PROFILE", help="Compare with this model.")
@file_option("--csv", help="Write the figures as a table.")
@parameters.labelled_options
@parameters.groups_option
@file_option("--plot", help="Draw the rates.")
@parameters.test_options(without=["per_component"])
@parameters.json_option
def evaluate(model: str, plot: str | None, csv: str | None, as_json: bool, **options: Any) -> None:
    """Measure false alarms, detections and localisation, and say what limits them.

    Give --normal and --anomalous images; or IMAGES of both kinds and their --truth, in which an
    empty mask means a normal image.
    """
    images, normal, anomalous = _taken(options, "images", "normal", "anomalous").values()
    own = _taken(options, "truth", "groups", "anomalous_mask", "anomalous_groups", "versus")
    if bool(images) == bool(normal):
        raise OptionError("give either IMAGES with --truth, or --normal and --anomalous")
    _check_plot(plot)
    pipeline = Pipeline.of(model, options)
    normal, anomalous = (list(pipeline.reader.listing(x)) for x in (images or normal, anomalous))
    companions = common.named(*own.values()) if plot or csv else []
    common.InputFiles(pipeline, normal, anomalous, companions).protect(plot, csv)
    with progress_bar("Evaluating") as progress:
        found = onnx_si.evaluate(pipeline, normal, anomalous or None, progress=progress, **own)
    if csv is not None:
        write_figures(csv, found)
    _finish(found, summaries.evaluation, as_json, plot)


evaluate.greedy = fit.greedy = ("--normal", "--anomalous", "--truth")


def _taken(options: dict[str, Any], *names: str) -> dict[str, Any]:
    """Take a command's own options out of those for its pipeline."""
    return {name: options.pop(name) for name in names}


def _check_plot(plot: str | None) -> None:
    if plot is not None and not plot.lower().endswith(outputs.PLOT_SUFFIXES):
        raise OptionError(f"--plot must end in one of {', '.join(outputs.PLOT_SUFFIXES)}")


def _finish(
    found: Calibration | Evaluation, as_text: Callable[[Any], str], as_json: bool, plot: str | None
) -> None:
    common.warn(found.warnings)
    for error in found.errors:
        common.note(f"Error: {error}")
    common.report(as_json, found.to_dict(), as_text(found))
    if plot is not None:
        from onnx_si.views import picture, rates

        draw: Any = rates.qq_plot if isinstance(found, Calibration) else rates.evaluation_plot
        with replacing(plot) as stream:
            stream.write(picture.rendered(draw(found), Path(plot).suffix[1:].lower()))
    if found.errors:
        raise SystemExit(1)
