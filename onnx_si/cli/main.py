"""The `onnx-si` command, and its small subcommands."""

from pathlib import Path
from typing import Any

import click

import onnx_si
from onnx_si.api.examples import example_files
from onnx_si.api.inspection import compare_devices, op_table
from onnx_si.base.atomic import replacing
from onnx_si.base.messages import OptionError
from onnx_si.cli import common, learning, parameters, testing
from onnx_si.cli.common import progress_bar
from onnx_si.exporting.export import OUTPUTS
from onnx_si.pipeline.pipeline import Pipeline
from onnx_si.views import summaries


@click.group(
    cls=common.Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(onnx_si.__version__, prog_name="onnx-si")
def main() -> None:
    """Valid p-values for the anomalies that any VAE exported to ONNX finds."""


for command in testing.command, learning.fit, learning.calibrate, learning.evaluate:
    main.add_command(command)


@main.command(cls=parameters.Command)
@click.argument("model", type=parameters.FILE)
@parameters.file_option("-o", "--output", required=True, help="The file to write.")
@click.option("--outputs", metavar="A,B,...", help=f"Among {', '.join(OUTPUTS)}. [pvalue,map]")
@parameters.named_options(
    "profile", "scan", "alpha", "decoder", "latent", "model_output", "input", "layout"
)
@parameters.json_option
def export(model: str, output: str, outputs: str | None, as_json: bool, **options: Any) -> None:
    """Write the model and its profile as one ONNX file, which gives the p-value and the map.

    Plain onnxruntime runs it, in any language.
    """
    pipeline = Pipeline.of(model, options | {"device": "cpu"}, "none")
    common.InputFiles(pipeline).protect(output)
    with progress_bar("Exporting"):
        written = onnx_si.export(pipeline, output, outputs=outputs)
    common.report(as_json, written, summaries.export(written))


@main.command()
@click.argument("model", type=parameters.FILE)
@parameters.test_options(
    "model", "score", without=["select", "filter", "direction", "scan", "normalize", "mask"]
)
@parameters.shape_option
@parameters.json_option
def inspect(model: str, as_json: bool, **options: Any) -> None:
    """Show how a model is read, and which method would test it."""
    found = onnx_si.inspect(model, device="cpu", **options)
    common.report(as_json, found, summaries.inspection(found))


@main.command("check-gpu")
@click.argument("model", type=parameters.FILE)
@click.argument("images", nargs=-1, required=True, type=parameters.FILE)
@parameters.test_options(without=["device", "scheduler"])
@parameters.json_option
def check_gpu(model: str, images: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Test images on the GPU and on the CPU, and compare the results and the times."""
    found = compare_devices(model, images, **options)
    common.report(as_json, vars(found), summaries.comparison(vars(found)))
    if found.differing:
        raise SystemExit(1)


@main.command()
@parameters.json_option
def ops(as_json: bool) -> None:
    """List the ops that have a rule."""
    common.report(as_json, op_table(), summaries.op_table(op_table()))


@main.command()
@click.argument("folder", default="onnx-si-example", type=click.Path(path_type=Path))
@parameters.json_option
def example(folder: Path, as_json: bool) -> None:
    """Copy the example models and images to a folder."""
    contents = {folder / name: content for name, content in example_files()}
    for path, content in contents.items():
        if path.is_file() and path.read_bytes() != content:
            raise OptionError(f"{path} exists and differs from the example; choose another folder")
    for path, content in contents.items():
        with replacing(path) as stream:
            stream.write(content)
    places = dict.fromkeys(str(p if p.parent == folder else p.parent) for p in contents)
    common.report(as_json, {"files": list(map(str, contents))}, "\n".join(places))
