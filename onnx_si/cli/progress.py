"""Show that long work goes on: a bar on a terminal, and elsewhere a line now and then."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

import click

from onnx_si.base.messages import duration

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
