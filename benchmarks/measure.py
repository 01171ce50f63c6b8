"""What the benchmarks share: clocks, peak memory and a description of the machine."""

import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
COMMAND = str(Path(sys.executable).with_name("onnx-si"))


def seconds(function: Callable[..., Any], *arguments: Any) -> float:
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start


def forward_seconds(model: Path, image: np.ndarray) -> float:
    """The median time of one warm onnxruntime pass of a channels-first model, on one thread."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(model, options)
    feed = {session.get_inputs()[0].name: image[None, None].astype(np.float32)}
    return statistics.median(seconds(session.run, None, feed) for _ in range(31))


def run(command: Sequence[Any]) -> tuple[float, float, str]:
    """A command's seconds, the peak megabytes of its largest process, and its output."""
    # A child starts with its parent's peak, so a small process in between does the measuring.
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
    return elapsed, peak / (2**20 if sys.platform == "darwin" else 2**10), "\n".join(output)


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
