"""`onnx-si export`."""

from typing import Any

import click

import onnx_si
from onnx_si.cli import common, parameters
from onnx_si.cli.parameters import FILE
from onnx_si.cli.progress import progress_bar
from onnx_si.views import summaries


@click.command("export", cls=parameters.Command)
@click.argument("model", type=FILE)
@click.option("-o", "--output", required=True, type=FILE, metavar="FILE", help="The file to write.")
@parameters.named_options("profile", "scan", "decoder", "latent", "model_output", "input", "layout")
@parameters.json_option
def command(model: str, output: str, as_json: bool, **options: Any) -> None:
    """Write the model and its profile as one ONNX file, which gives the p-value and the map.

    Plain onnxruntime runs it, in any language.
    """
    test = onnx_si.SelectiveTest(model, device="cpu", search="none", **options)
    common.InputFiles(test).protect(output)
    with progress_bar("Exporting"):
        written = onnx_si.export(test, output)
    if as_json:
        common.show_json(written)
    else:
        common.show(summaries.export(written))
