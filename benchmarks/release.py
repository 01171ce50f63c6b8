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

import onnx_si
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


@measure.one_core()
def detection(corpus: Path | None, folder: Path) -> Rows:
    """The conformal p-value of one bottle, as a share of the time of the other's `detect`."""
    case = _real(corpus, "bottle", folder)
    known, new = np.split(np.load(folder / "normal.npy"), [110])
    np.save(folder / "normal.npy", known)
    for kind, images in ("normal", new), ("anomalous", case.images):
        case = cases.Case(case.model, images)
        theirs, ours = (
            _fitted(python, case, folder) for python in (_other_python(), sys.executable)
        )
        onnx_si.export(case.model, file := folder / "detector.onnx", **ours.options)
        with (
            passes.worker(theirs, _other_python(), search="none") as old,
            passes.worker(ours, search="none") as detect,
            passes.worker(ours, through="Detector") as detector,
            passes.worker(ours, through=str(file)) as exported,
        ):
            order = [0, *range(len(images))] * 8
            times = [
                [ask(i)["seconds"] for ask in (old, detect, detector, exported)] for i in order
            ]
        before, *now = np.mean(times[1:], axis=0).tolist()
        ratios = dict(zip(("detect", "Detector", "exported file"), (each / before for each in now)))
        yield {"images": kind, "other's ms": 1000 * before} | ratios


def large_picture(corpus: Path | None, folder: Path) -> Rows:
    """The command on one picture of 2,048 x 2,048, by tiles, with the other's profile and ours."""
    model = cases.needed(corpus) / "real/kolektor.onnx"
    pictures = np.random.default_rng(0).normal(100, 10, (23, 2048, 2048)).astype(np.uint8)
    np.save(folder / "normal.npy", pictures[1:])
    np.save(image := folder / "image.npy", pictures[0])
    commands = []
    for python in _other_python(), sys.executable:
        case = _fitted(python, cases.Case(model, pictures), folder, "--tile", "--shrinkage=1")
        options = f"--profile={case.options['profile']}", "--search=none", "--jobs=1"
        commands.append([python, "-I", "-m", "onnx_si", "test", model, image, *options])
    theirs, ours = np.median(
        [[measure.run(each)[:2] for each in commands] for _ in range(5)], axis=0
    )
    for name, before, now in zip(("seconds", "peak MB"), theirs.tolist(), ours.tolist()):
        yield {"measure": name, "other's": before, "ours": now, "ratio": now / before}


main = measure.command(__doc__, search, detection, large_picture)

if __name__ == "__main__":
    main()
