"""`onnx-si test`."""

import contextlib
import functools
import itertools
from collections.abc import Generator
from pathlib import Path
from timeit import timeit
from typing import Any

import click

from onnx_si.base.messages import ClusterLost, OnnxSiError, OptionError, duration
from onnx_si.cli import common, outputs, parameters
from onnx_si.cli.common import Progress, progress_bar
from onnx_si.cli.outputs import Outputs, PerImage, Rendered, render
from onnx_si.cli.parameters import FILE, file_option
from onnx_si.conformal.registry import model_decides
from onnx_si.formats import nifti
from onnx_si.graph import devices
from onnx_si.images.image import Image, Read
from onnx_si.images.listing import Entry
from onnx_si.outputs.arrays import MAP_SUFFIXES, MASK_SUFFIXES
from onnx_si.outputs.table import Table, read_records
from onnx_si.pipeline.batch import BatchRun, Outcome, labels_of
from onnx_si.pipeline.pipeline import Pipeline
from onnx_si.records.options import Settings
from onnx_si.views.report import Report

# A guided search takes about so many forward passes, and is announced if it takes so many seconds.
SEARCH_PASSES = 80
LONG_SEARCH = 10.0


@click.command("test", cls=parameters.Command)
@click.argument("model", type=FILE)
@click.argument("images", nargs=-1, required=True, type=FILE)
@parameters.test_options()
@parameters.json_option
@parameters.groups_option
@parameters.truth_option
@file_option("--csv", help="Write a table, row by row.")
@click.option("--resume", is_flag=True, help="Keep the finished rows of the --csv table.")
@file_option("--plot", metavar="PATH", help="Draw each image: a file or a folder.")
@file_option("--save-region", metavar="PATH", help="Write each region, its core and the findings.")
@file_option("--save-map", metavar="PATH", help="Write the heat map that gave each verdict.")
@file_option("--report", help="Write one HTML page.")
def command(
    model: str,
    images: tuple[str, ...],
    as_json: bool,
    groups: str | None,
    truth: str | None,
    csv: str | None,
    resume: bool,
    plot: str | None,
    save_region: str | None,
    save_map: str | None,
    report: str | None,
    **options: Any,
) -> None:
    """Find each image's anomaly, and test it.

    IMAGES are files, folders, patterns or stacks. With no options, the paper's settings apply.

    \b
    With a profile from `onnx-si fit`, on real images:
      onnx-si test model.onnx scans/ --profile good.profile --report report.html
    With Gaussian noise of a known level:
      onnx-si test model.onnx image.npy --sigma 0.1 --threshold 0.2 --plot image.png
    """
    if resume and csv is None:
        raise OptionError("--resume needs the --csv table of the run to carry on")
    first_row = (
        next(read_records(Path(csv)), None) if resume and csv and Path(csv).exists() else None
    )
    if first_row and first_row.group is not None and groups is None:
        raise OptionError(f"{csv} was made with --groups; give that again, or write a new table")
    earlier = first_row.settings if first_row else None
    if earlier and options["seed"] is None and options["randomize"]:
        options["seed"] = earlier.options.seed
    pipeline = Pipeline.of(model, options)
    if earlier:
        _check_same(earlier, pipeline, csv)
    if pipeline.ranking is None and (save_map or model_decides(pipeline.options)):
        option = "--save-map" if save_map else "--scan model"
        raise OptionError(f"{option} is of the conformal p-value; give a --profile from `fit`")
    if save_map and save_map.lower().endswith((".png", ".jpg", ".jpeg")):
        raise OptionError("--save-map writes numbers: give a .npy, .tif or .nii name, or --plot")
    reader = pipeline.reader.with_companions(None, None, truth)
    listing = list(reader.listing(images))
    inputs = common.InputFiles(pipeline, listing, common.named(groups, truth))
    inputs.protect(csv, report, plot, save_region, save_map)
    if folder := next((name for name in (csv, report) if name and Path(name).is_dir()), None):
        raise OptionError(f"{folder} is a folder; --csv and --report each take a file's name")
    found = reader.many(listing)
    first = list(itertools.islice(found, 2))
    single = len(first) == 1
    _prepare(pipeline, first[0])
    sinks = Outputs(as_json, single, pipeline)
    for path, kinds, suffixes in (
        (plot, ("plot",), outputs.PLOT_SUFFIXES),
        (save_region, ("region", "anomaly", "core"), MASK_SUFFIXES),
        (save_map, ("map",), MAP_SUFFIXES),
    ):
        if path is not None:
            as_nifti = kinds != ("plot",) and _is_nifti_name(path, listing)
            one_file = len(listing) == 1 if as_nifti else single
            sinks.files.append(PerImage(path, kinds, suffixes, one_file, inputs, pipeline.reader))
    wanted = {kind: files.suffix for files in sinks.files for kind in files.kinds}
    labels = labels_of(pipeline.reader, listing, groups)
    run = BatchRun(pipeline, functools.partial(render, wanted, bool(report)), labels, sinks.arrived)
    common.warn(run.notices)
    sinks.report = None if report is None else Report(Path(report))
    run.table = None if csv is None else Table(Path(csv), resume)
    with progress_bar("Searching" if single else "Testing") as progress:
        _show_all(
            run(itertools.chain(first, found), progress if single else None), sinks, progress, csv
        )
    sinks.finish(run)
    if any(row.status == "error" for row in sinks.rows):
        raise SystemExit(1)


def _is_nifti_name(path: str, listing: list[Entry]) -> bool:
    """Whether an output is to be NIfTI, which only NIfTI images can give a grid."""
    if not path.lower().endswith(nifti.SINGLE):
        return False
    for entry in listing:
        if not (entry.file and nifti.is_nifti(entry.file)):
            raise OptionError(
                f"{path} would be NIfTI on its image's grid, but {entry.name} is not NIfTI; give "
                "a .npy or .tif name"
            )
    return True


def _prepare(pipeline: Pipeline, first: Read) -> None:
    """Where all images have one shape, a fault in the model stops the run before any output."""
    if not isinstance(first, Image):
        return
    with progress_bar("Preparing the model"):
        if None not in pipeline.model.input.spec.dims:
            pipeline.setup(first.layout, first.inputs)
        if pipeline.options.search != "none":
            with contextlib.suppress(OnnxSiError):  # The image's own result will tell.
                _say_device(pipeline, first)
                _say_time(pipeline, first)


def _say_device(pipeline: Pipeline, image: Image) -> None:
    """Only where `--device auto` had a choice."""
    if pipeline.options.device != "auto" or not devices.has_driver():
        return
    setup = pipeline.setup(image.layout, image.inputs)
    if setup.network.device.name == "cuda":
        common.note("--device auto took the GPU.")
    elif not setup.large:
        common.note("--device auto took the CPU, which should be faster for so small a model.")


def _say_time(pipeline: Pipeline, image: Image) -> None:
    run = functools.partial(
        pipeline.setup(image.layout, image.inputs).selector.output, image.values
    )
    if (seconds := SEARCH_PASSES * timeit(run, number=1)) > LONG_SEARCH:
        seconds = min(seconds, SEARCH_PASSES * timeit(run, number=1))  # The first pass warms up.
    if seconds > LONG_SEARCH:
        about = "about" if pipeline.options.search == "guided" else "far more than"
        common.note(
            f"A search will take {about} {duration(seconds)} for each image with a region. "
            "--search none is the quick way: it gives the core and the conformal p-value."
        )


def _check_same(earlier: Settings, pipeline: Pipeline, csv: str | None) -> None:
    for name, (then, now) in earlier.differences(pipeline.settings).items():
        raise OptionError(
            f"{csv} was made with {name} {then}, not {now}; resume with the same settings, or "
            "write a new table"
        )


def _show_all(
    outcomes: Generator[Outcome, None, None], sinks: Outputs, progress: Progress, csv: str | None
) -> None:
    try:
        with contextlib.closing(outcomes):
            for outcome in outcomes:
                sinks.show(outcome.record, outcome.extra or Rendered())
                progress(outcome.origin.share)
    except KeyboardInterrupt:
        if csv:
            common.note(f"The finished rows are in {csv}; add --resume to carry on.")
        raise
    except ClusterLost as error:
        kept = f"the finished rows are in {csv}, so add --resume to carry on"
        advice = kept if csv else "with --csv, --resume would carry on from here"
        raise OnnxSiError(f"{error}; {advice}") from error
