"""What the benchmarks share: clocks, peak memory, tables and a command that prints them."""

import contextlib
import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np
import onnxruntime

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
COMMAND = str(Path(sys.executable).with_name("onnx-si"))

# A child starts with its parent's peak memory, so a small process must stand between the two.
SMALL_PARENT = [sys.executable, "-c", "import subprocess, sys; subprocess.run(sys.argv[1:])"]

Rows = Iterator[dict[str, Any]]


def seconds(function: Callable[..., Any], *arguments: Any) -> float:
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start


class Forward:
    """Times a warm onnxruntime pass of a model of grey images on one thread, as a median."""

    def __init__(self, model: Path, image: np.ndarray) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self.session = onnxruntime.InferenceSession(model, options)
        given = self.session.get_inputs()[0]
        axes = (0, 3) if given.shape[-1] == 1 else (0, 1)
        self.feed = {given.name: np.expand_dims(image, axes).astype(np.float32)}
        self.session.run(None, self.feed)
        self.repeats = 15 if seconds(self.session.run, None, self.feed) < 0.2 else 5

    def __call__(self) -> float:
        return statistics.median(
            seconds(self.session.run, None, self.feed) for _ in range(self.repeats)
        )


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """Keep this process and its children on one core: a shared machine's cores differ in speed."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


@contextlib.contextmanager
def taking_turns(command: Sequence[Any], variables: dict[str, str]) -> Iterator[Any]:
    """A function that sends the command a line, and gives its answer, which is a line of JSON."""
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    environment = os.environ | ONE_THREAD | variables
    with subprocess.Popen(list(map(str, command)), env=environment, **pipes) as child:

        def ask(line: object) -> Any:
            assert child.stdin and child.stdout
            child.stdin.write(f"{line}\n")
            return json.loads(child.stdout.readline())

        yield ask


def megabytes(maxrss: float) -> float:
    return maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def run(command: Sequence[Any]) -> tuple[float, float, str]:
    """A command's seconds, the peak megabytes of its largest process, and its output."""
    wrapper = (
        "import resource, subprocess, sys, time; start = time.perf_counter(); "
        "subprocess.run(sys.argv[1:], check=True); "
        "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    done = subprocess.run(
        [sys.executable, "-c", wrapper, *map(str, command)],
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    *output, last = done.stdout.splitlines()
    elapsed, peak = map(float, last.split())
    return elapsed, megabytes(peak), "\n".join(output)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(": ")[1] for line in lines if "model name" in line), platform.machine())
    return (
        f"{name}, {os.cpu_count()} cores, Python {platform.python_version()}, "
        f"NumPy {np.__version__}, onnxruntime {onnxruntime.__version__}"
    )


def table(rows: Sequence[dict[str, Any]]) -> str:
    """Rows with the same keys, in Markdown."""

    def cell(value: Any) -> str:
        if not isinstance(value, float):
            return f"{value:,}" if isinstance(value, int) else str(value)
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"

    lines = [
        list(rows[0]),
        ["---"] * len(rows[0]),
        *([cell(v) for v in row.values()] for row in rows),
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def command(purpose: str | None, *parts: Callable[[Path | None, Path], Rows]) -> click.Command:
    """A command that prints each part's table. A part takes the corpus and a scratch folder."""
    named = {part.__name__: part for part in parts}

    @click.command(help=f"{purpose} With no part named, it runs them all.")
    @click.argument("names", nargs=-1, type=click.Choice(list(named)))
    @click.option("--corpus", type=click.Path(exists=True, path_type=Path))
    def main(names: tuple[str, ...], corpus: Path | None) -> None:
        click.echo(machine())
        with tempfile.TemporaryDirectory() as folder:
            for name in names or named:
                rows = []
                for row in named[name](corpus, Path(folder)):
                    rows.append(row)
                    click.echo(row, err=True)
                click.echo(f"\n{name}\n\n{table(rows)}")

    return main
