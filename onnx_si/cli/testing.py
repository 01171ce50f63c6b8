"""`onnx-si test`."""

import contextlib
import itertools
from pathlib import Path
from typing import Any

import click

from onnx_si.api.selective import SelectiveTest
from onnx_si.base.errors import ClusterLost, OnnxSiError, OptionError
from onnx_si.base.words import Warnings, named
from onnx_si.batches.batch import Batch
from onnx_si.batches.interrupts import uninterrupted
from onnx_si.cli import common, outputs, parameters
from onnx_si.cli.outputs import Job, Outcome, PerImage, Worker
from onnx_si.cli.parameters import FILE
from onnx_si.files.images import Image, Read
from onnx_si.files.table import Table, read_records
from onnx_si.records.options import Settings
from onnx_si.views import text
from onnx_si.views.report import Report

# A resumed run may differ in these: they are paths beside a hash, are covered by each image's own
# hashes, or change no result.
FREE_SETTINGS = (
    *("model", "decoder", "mask", "covariance", "reference", "profile", "input"),
    *("scale", "offset", "layout", "mask_sha256", "reference_sha256"),
    *("device", "memory", "max_pieces", "probes", "version"),
)

# Settings that version 0.1 did not record, with the value that it always had.
IMPLIED = {"select": "region"}


@click.command("test", cls=parameters.Command)
@click.argument("model", type=FILE)
@click.argument("images", nargs=-1, required=True, type=FILE)
@parameters.test_options()
@parameters.json_option
@click.option("--csv", type=FILE, metavar="FILE", help="Write a table, row by row.")
@click.option("--resume", is_flag=True, help="Keep the finished rows of the --csv table.")
@click.option("--plot", type=FILE, metavar="PATH", help="Draw each image: a file or a folder.")
@click.option(
    "--save-region",
    type=FILE,
    metavar="PATH",
    help="Write each region's mask, and any anomaly mask.",
)
@click.option("--report", type=FILE, metavar="FILE", help="Write one HTML page.")
def command(
    model: str,
    images: tuple[str, ...],
    as_json: bool,
    csv: str | None,
    resume: bool,
    plot: str | None,
    save_region: str | None,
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
    earlier = _earlier_settings(Path(csv)) if resume and csv else None
    if earlier and options["seed"] is None and options["randomize"]:
        options["seed"] = earlier["seed"]
    test = SelectiveTest(model, **options)
    if earlier:
        _check_same(earlier, test, csv)
    listing = list(test.reader.listing(images))
    inputs = common.Inputs(test, listing)
    inputs.protect(csv, report, plot, save_region)
    if folder := next((name for name in (csv, report) if name and Path(name).is_dir()), None):
        raise OptionError(f"{folder} is a folder; --csv and --report each take a file's name")
    found = test.reader.many(listing)
    first = list(itertools.islice(found, 2))
    single = len(first) == 1
    _prepare(test, first[0])
    sinks = Sinks(as_json, single, test)
    if plot is not None:
        sinks.plots = PerImage(plot, "plot", outputs.PLOT_SUFFIXES, single, inputs)
    if save_region is not None:
        sinks.regions = PerImage(save_region, "region", outputs.REGION_SUFFIXES, single, inputs)
    sinks.report = None if report is None else Report(Path(report))
    sinks.table = None if csv is None else Table(Path(csv), resume)
    jobs = map(sinks.job, itertools.chain(first, found))
    plots, regions = (files.suffix if files else None for files in (sinks.plots, sinks.regions))
    worker = Worker(test.pipeline, plots, regions, report is not None)
    with common.progress_bar("Searching" if single else "Testing") as progress:
        if single and test.options.scheduler is None:
            sinks.write(worker(next(jobs), progress))
        else:
            _run(Batch(worker, worker.failure, jobs, test.workers), sinks, progress)
    sinks.finish()
    if any(line.status == "error" for line in sinks.lines):
        raise SystemExit(1)


def _prepare(test: SelectiveTest, first: Read) -> None:
    """Where all images have one shape, a fault in the model stops the run before any output."""
    if None not in test.model.input.spec.dims and isinstance(first, Image):
        test.pipeline.engine(first.layout)


def _earlier_settings(path: Path) -> Settings | None:
    return next((IMPLIED | r.settings for r in read_records(path)), None) if path.exists() else None


def _check_same(earlier: Settings, test: SelectiveTest, csv: str | None) -> None:
    for name in sorted({*earlier, *test.settings}.difference(FREE_SETTINGS)):
        if earlier.get(name) != test.settings.get(name):
            raise OptionError(
                f"{csv} was made with {name} {earlier.get(name)}, not {test.settings.get(name)}; "
                "resume with the same settings, or write a new table"
            )


def _run(batch: Batch[Job, Outcome], sinks: "Sinks", progress: common.Progress) -> None:
    with contextlib.closing(iter(batch)) as outcomes:
        try:
            for outcome in outcomes:
                with uninterrupted():
                    sinks.write(outcome)
                progress(outcome.share)
        except KeyboardInterrupt:
            with uninterrupted():
                for outcome in batch.finished():
                    sinks.write(outcome)
                if sinks.table:
                    common.note(
                        f"The finished rows are in {sinks.table.path}; add --resume to carry on."
                    )
            raise
        except ClusterLost as error:
            kept = (
                f"the finished rows are in {sinks.table.path}, so add --resume to carry on"
                if sinks.table
                else "with --csv, --resume would carry on from here"
            )
            raise OnnxSiError(f"{error}; {kept}") from error


class Sinks:
    """Everywhere that a run's results go."""

    def __init__(self, as_json: bool, single: bool, test: SelectiveTest) -> None:
        self.as_json, self.single, self.settings = as_json, single, test.settings
        scan = test.profile.scan if test.profile else None
        self.least = scan.ranking.least if scan else 0.0
        self.plots: PerImage | None = None
        self.regions: PerImage | None = None
        self.report: Report | None = None
        self.table: Table | None = None
        self.lines: list[text.Line] = []
        self.warnings, self.read = Warnings(), False

    def job(self, image: Read) -> Job:
        earlier = self.table.finished(image.name) if self.table else None
        if (
            earlier
            and earlier.settings["version"].startswith("0.1.")
            and (earlier.method == "sampled" or earlier.settings["contrast"].startswith("smoothed"))
        ):
            earlier = None  # Version 0.1 could get these wrong.
        return Job(image, earlier)

    def write(self, outcome: Outcome) -> None:
        record, name = outcome.record, str(outcome.record.image)
        if self.table:
            self.table.add(record, outcome.reused)
        for warning in self.warnings.add(name, record.warnings):
            common.note(f"Warning: {warning}")
        if record.status == "error":
            common.note(f"Error: {named(name, str(record.message))}")
        elif not self.read:
            self.settings, self.read = record.settings, True
        if self.as_json:
            common.show_json(record.to_dict())
        elif record.status != "error":
            common.show(text.detailed(record) if self.single else text.brief(record))
        if self.plots:
            self.plots.write(name, outcome.files)
        if self.regions:
            self.regions.write(name, outcome.files, "anomaly")
        if self.report:
            self.report.add(record, outcome.files.get("thumbnail"))
        self.lines.append(text.Line.of(record, self.least, outcome.covered))

    def finish(self) -> None:
        if self.table:
            self.table.finish()
        if self.report:
            self.report.finish(self.lines, self.warnings, self.settings)
        for kind, count in self.warnings.counts.items():
            if count > 1:
                common.note(f"Warning: for {count:,} images in all, {kind}")
        if not self.as_json:
            summary = [] if self.single else [text.summary(self.lines, self.settings)]
            for line in *summary, *text.advice(self.lines, self.settings):
                common.show(line)
