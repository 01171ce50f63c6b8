"""What the commands share: errors, output, the guard on inputs, and progress."""

import contextlib
import io
import json
import os
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import click

from onnx_si.base.messages import Notice, OnnxSiError, OnnxSiWarning, OptionError, one_line
from onnx_si.cli.progress import Progress
from onnx_si.images.listing import Entry, entries
from onnx_si.pipeline.pipeline import Pipeline


class UsageError(click.ClickException):
    exit_code = 2


class Commands(click.Group):
    """Turns the errors that users can cause into one line and an exit status."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("always", OnnxSiWarning)
                warnings.showwarning = lambda message, *_, **__: note(f"Warning: {message}")
                return super().invoke(ctx)
        except OptionError as error:
            raise UsageError(one_line(error, 1000)) from error
        except OnnxSiError as error:
            raise click.ClickException(one_line(error, 1000)) from error
        except MemoryError as error:
            raise click.ClickException("out of memory") from error
        except KeyboardInterrupt:
            note("Interrupted.")
            ctx.exit(130)


@contextlib.contextmanager
def collected() -> Iterator[list[Notice]]:
    """Our warnings within the block. They are shown as well."""
    notices = list[Notice]()
    shown = warnings.showwarning

    def keep(message: Warning | str, *rest: Any, **named: Any) -> None:
        notices.extend(arg for arg in getattr(message, "args", ()) if isinstance(arg, Notice))
        shown(message, *rest, **named)

    with warnings.catch_warnings():
        warnings.showwarning = keep
        yield notices


def note(message: str) -> None:
    Progress.clear()
    click.echo(one_line(message, 1000), err=True)


def warn(notices: Iterable[str]) -> None:
    for notice in notices:
        note(f"Warning: {notice}")


def show(text: str) -> None:
    Progress.clear()
    encoding = sys.stdout.encoding or "utf-8"
    try:
        click.echo(text.encode(encoding, "backslashreplace").decode(encoding))
    except BrokenPipeError:
        raise  # Click ends quietly, as a command before `head` should.
    except OSError as error:
        sys.stdout = io.StringIO()  # Python would try the same write again at its exit.
        raise OnnxSiError(f"the standard output cannot be written: {error.strerror}") from error


def report(as_json: bool, values: Any, text: str) -> None:
    show_json(values) if as_json else show(text)


def show_json(value: Any) -> None:
    show(json.dumps(value, allow_nan=False))


def named(*given: str | tuple[str, ...] | None) -> list[Entry]:
    """The files that these options name."""
    names = [name for each in given if each for name in ([each] if isinstance(each, str) else each)]
    table = r"(\.(csv|tsv|txt|gz|xls[xm]|parquet)):.*"
    return list(entries([re.sub(table, r"\1", name) for name in names]))


class InputFiles:
    """The files that a run reads, so that no output takes the place of one."""

    def __init__(self, pipeline: Pipeline, *named: Iterable[Entry]) -> None:
        files = [file for entries in named for entry in entries for file in entry.files]
        self.identities = {_identity(path) for path in (*pipeline.files, *files)} - {None}

    def protect(self, *outputs: Path | str | None) -> None:
        paths = [Path(output) for output in outputs if output is not None]
        if len({os.path.realpath(path) for path in paths}) < len(paths):
            raise OptionError("two outputs have the same name; give each its own")
        for path in paths:
            if _identity(path) in self.identities:
                raise OptionError(f"{path} is one of the inputs; give the output another name")
            folder = next(parent for parent in path.absolute().parents if parent.exists())
            if not (folder.is_dir() and os.access(folder, os.W_OK)):
                raise OnnxSiError(f"{path} cannot be written: {folder} is not a writable folder")


def _identity(path: Path) -> tuple[int, int] | None:
    """The same for every name and link of one file."""
    try:
        status = path.stat()
        return (status.st_dev, status.st_ino) if path.is_file() else None
    except (OSError, ValueError):
        return None
