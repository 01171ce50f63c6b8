"""What the recipes share: read a folder as onnx-si will, export the model, and say what is next."""

import functools
import shlex
import warnings
from collections.abc import Callable, Sequence

import click
import numpy as np
import onnx
import torch
from onnx import helper

from onnx_si.base.messages import InputError, OnnxSiError, describe_shape, named
from onnx_si.formats.stored import Stored
from onnx_si.images.image import Image
from onnx_si.images.listing import entries
from onnx_si.pipeline.pipeline import Pipeline

Command = Callable[..., None]
# No more values than this are held for training.
MOST_VALUES = 2**28


def recipe(size: int) -> Callable[[Command], click.Command]:
    """A command that takes the folders, and the options that every recipe has."""
    options = [
        click.argument("folders", nargs=-1, required=True),
        click.option("-o", "--output", required=True, metavar="FILE", help="The ONNX file."),
        click.option("--truth", metavar="MASKS", help="Leave out images whose mask marks a pixel."),
        click.option(
            "--size", default=size, type=click.IntRange(16), help=f"Most pixels a side. [{size}]"
        ),
        click.option("--channel", type=int, metavar="N", help="Use only this channel, from 0."),
        click.option("--seed", default=0, help="Seed of all random draws. [0]"),
    ]
    return lambda run: click.command()(functools.reduce(lambda f, add: add(f), options, run))


def _identity(shape: tuple[int, ...]) -> onnx.ModelProto:
    ends = [[helper.make_tensor_value_info(name, 1, (1, *shape))] for name in "xy"]
    graph = helper.make_graph([helper.make_node("Identity", ["x"], ["y"])], "g", ends[0], ends[1])
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)


def _shape(first: Stored, size: int, channel: int | None) -> tuple[int, int, int]:
    """A square of at most the images' own size, in whole blocks of 8."""
    values = first.views()[0] if first.picture else first.values
    is_colour = values.shape[-1] == 3
    lengths = values.shape[-3:-1] if first.picture or is_colour else values.shape[-2:]
    side = max(min(size, *(values.shape[:2] if first.slices_last else lengths)) // 8 * 8, 16)
    return 3 if is_colour and channel is None else 1, side, side


def normal_images(
    folders: Sequence[str], truth: str | None, size: int, channel: int | None, seed: int
) -> torch.Tensor:
    """As (images, channels, rows, columns), prepared by onnx-si's own reader."""
    torch.manual_seed(seed)
    try:
        shape = _shape(next(iter(entries(list(folders)))).read()[0], size, channel)
        options = {"resize": "bilinear", "channel": channel, "search": "none"}
        reader = Pipeline.of(_identity(shape), options).reader.with_companions(None, None, truth)
        images = []
        for image in reader.many(list(folders)):
            if not isinstance(image, Image):
                raise InputError(named(image.name, str(image.error)))
            if not image.is_anomalous:
                images.append(image.values.astype(np.float32))
            if len(images) * image.values.size > MOST_VALUES:
                raise InputError("the images are too many to hold; give fewer, or a smaller --size")
    except OnnxSiError as error:
        raise click.ClickException(str(error)) from error
    if not (images and np.ptp(images)):
        raise click.ClickException("there is no normal image that shows anything")
    click.echo(f"Training on {len(images):,} normal images of {describe_shape(shape)}", err=True)
    return torch.from_numpy(np.array(images))


def finish(
    model: torch.nn.Module, images: torch.Tensor, output: str, channel: int | None, *more: str
) -> None:
    """Export `model`, and print the `fit` command for it, with `more` options."""
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore")
        torch.onnx.export(model.eval(), (images[:1],), output, input_names=["image"], dynamo=False)
    picked = [] if channel is None else ["--channel", str(channel)]
    words = [output, "NORMAL", "--resize", "bilinear", *picked, *more, "--search", "none"]
    click.echo(f"Wrote {output}. Next, with NORMAL images that it was not trained on:")
    click.echo(f"onnx-si fit {shlex.join(words)} -o model.profile")
