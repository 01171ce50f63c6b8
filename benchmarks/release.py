"""This checkout against an earlier release. The two take turns on each image, on one core.

ONNX_SI_OTHER_PYTHON names the Python of an environment with that release installed.
"""

import os
import statistics
import subprocess
import sys
from pathlib import Path
from typing import Any

import click
import numpy as np

from benchmarks import cases, measure, passes
from benchmarks.measure import Rows

# The variable that names the other release's Python.
OTHER = "ONNX_SI_OTHER_PYTHON"


def _other_python() -> str:
    if OTHER not in os.environ:
        raise click.UsageError(f"set {OTHER} to the Python of another install")
    return os.environ[OTHER]


def _fitted(python: str, case: cases.Case, folder: Path, *options: str) -> cases.Case:
    """`case`, with a profile that this Python's release has fitted to the images in `folder`."""
    profile = folder / f"{len(list(folder.iterdir()))}.profile"
    command = [python, "-I", "-m", "onnx_si", "fit", case.model, folder / "normal.npy", *options]
    subprocess.run([*map(str, command), "-o", str(profile)], check=True, capture_output=True)
    return cases.Case(case.model, case.images, {"profile": str(profile)})


def _real(corpus: Path | None, name: str, folder: Path) -> cases.Case:
    """Up to 100 anomalous images. The normal ones go to `folder`."""
    stem = cases.needed(corpus) / "real" / name
    with np.load(stem.with_suffix(".npz")) as data:
        np.save(folder / "normal.npy", data["normal"])
        images = np.random.default_rng(0).permutation(data["anomalous"])[:100]
    return cases.Case(stem.with_suffix(".onnx"), images)


@measure.one_core()
def search(corpus: Path | None, folder: Path) -> Rows:
    """The time of a selective test in passes, each with its own release's default profile."""
    for select in "region", "peak":
        for name in "brain", "bottle", "solar_poly":
            case = _real(corpus, name, folder)
            pythons = _other_python(), sys.executable
            theirs, ours = (
                _fitted(python, case, folder, f"--select={select}") for python in pythons
            )
            forward = measure.Forward(case.model, case.images[0])
            with passes.worker(theirs, pythons[0]) as old, passes.worker(ours) as new:
                old(0), new(0)
                rows = [(old(i), new(i), forward()) for i in [*range(len(case.images))] * 2]
            tested: list[Any] = [row for row in rows if row[0]["pvalue"] and row[1]["pvalue"]]
            before, now = (
                statistics.fmean(row[k]["seconds"] / row[2] for row in tested) for k in (0, 1)
            )
            yield {
                "set": name,
                "select": select,
                "images": len(tested) // 2,
                "other's passes": before,
                "passes": now,
                "ratio": now / before,
                "other's fallbacks": sum(row[0]["fallback"] for row in tested) // 2,
                "fallbacks": sum(row[1]["fallback"] for row in tested) // 2,
            }


main = measure.command(__doc__, search)

if __name__ == "__main__":
    main()
