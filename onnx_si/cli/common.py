"""What the commands share: progress, errors, output, and the guard on inputs."""

import contextlib
import io
import json
import os
import re
import sys
import threading
import time
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import click

from onnx_si.base.messages import (
    Notice,
    OnnxSiError,
    OnnxSiWarning,
    OptionError,
    duration,
    one_line,
)
from onnx_si.images.listing import Entry, entries
from onnx_si.pipeline.pipeline import Pipeline

# The bar appears after so many seconds. A line is written after so many, and then ever more rarely.
DELAY = 0.5
FIRST_LINE = 15.0
LONGEST_GAP = 120.0

STEPS = 1000


class Progress:
    """Call it with the share of the work that is done. It writes to standard error."""

    drawn = False

    def __init__(self, label: str) -> None:
        self.bar = click.progressbar(length=STEPS, label=label, file=sys.stderr)
        self.label = label
        self.start = time.monotonic()
        self.share = 0.0
        self.on_terminal = sys.stderr.isatty()
        self.ended = threading.Event()

    def __call__(self, share: float) -> None:
        self.share = share
        if self.on_terminal and time.monotonic() >= self.start + DELAY:
            self.bar.make_step(max(int(share * STEPS) - self.bar.pos, 0))
            click.echo(f"\r{self.bar.format_progress_line()}\x1b[K", err=True, nl=False)
            Progress.drawn = True

    def write_lines(self) -> None:
        """Until the work has `ended`, and also through a step that tells nothing of its share."""
        gap = FIRST_LINE
        while not self.ended.wait(gap):
            if not (self.on_terminal and self.share):
                done = f", {self.share:.0%} done" if self.share else ""
                Progress.clear()
                click.echo(
                    f"{self.label}: {duration(time.monotonic() - self.start)}{done}", err=True
                )
            gap = min(2 * gap, LONGEST_GAP)

    @classmethod
    def clear(cls) -> None:
        if cls.drawn:
            click.echo("\r\x1b[K", err=True, nl=False)
            cls.drawn = False


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Progress]:
    progress = Progress(label)
    writer = threading.Thread(target=progress.write_lines, daemon=True)
    writer.start()
    try:
        yield progress
    finally:
        progress.ended.set()
        writer.join()
        Progress.clear()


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
