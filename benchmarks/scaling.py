"""Time and memory by image size, batch size and cores, and from a cold start.

PARTS are their names; none is all. With --corpus, `paper_16` and `brain_128_plain` are used where
our own models would be.
"""

import json
import statistics
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np

import onnx_si
from benchmarks import cases, measure

Rows = Iterator[dict[str, Any]]


def _tested(
    case: cases.Case, folder: Path, *options: Any, jobs: int = 1
) -> tuple[list[dict[str, Any]], float]:
    """The tested images' results, and the command's peak memory."""
    np.save(folder / "images.npy", case.images)
    command = [
        measure.COMMAND,
        "test",
        case.model,
        folder / "images.npy",
        f"--threshold={case.threshold}",
    ]
    _, peak, output = measure.run([*command, "--json", "--device=cpu", f"--jobs={jobs}", *options])
    rows = [json.loads(line) for line in output.splitlines()]
    return [row for row in rows if row["status"] == "tested"], peak


def _small_model(corpus: Path | None) -> Path:
    return corpus / "models/paper_16.onnx" if corpus else onnx_si.example("vae_keras.onnx")


def _anomaly(folder: Path, size: int) -> cases.Case:
    case = cases.untrained(folder, size, 2)
    return cases.Case(case.model, case.images[1])


def sizes(corpus: Path | None, folder: Path) -> Rows:
    for size in 64, 128, 256, 512:
        case = cases.untrained(folder, size, 4)
        before = measure.forward_seconds(case.model, case.images[0])
        rows, peak = _tested(case, folder)
        forward = (before + measure.forward_seconds(case.model, case.images[0])) / 2
        times = [row["seconds"] for row in rows]
        mean = statistics.fmean(times)
        yield {
            "size": size,
            "seconds": mean,
            "pieces": statistics.fmean(row["pieces"] for row in rows),
            "passes": mean / forward,
            "most passes": max(times) / forward,
            "peak MB": peak,
        }


def memory(corpus: Path | None, folder: Path) -> Rows:
    large = _anomaly(folder, 512)
    np.save(
        folder / "normal.npy", np.random.default_rng(0).standard_normal((200, 512, 512), np.float32)
    )
    profile = folder / "profile"
    # White noise would be shrunk to its diagonal, and leave none of the 200 factors.
    fit = [
        measure.COMMAND,
        "fit",
        large.model,
        folder / "normal.npy",
        "-o",
        profile,
        "--shrinkage=0.99",
    ]
    seconds, peak, _ = measure.run(fit)
    yield {"run": "512 x 512, fit on 200 images", "seconds": seconds, "peak MB": peak}
    middle = (
        cases.brain(corpus, "brain_128_plain", 128, 2)
        if corpus
        else cases.untrained(folder, 128, 2)
    )
    slice_ = cases.Case(middle.model, middle.images[0], middle.threshold)
    for name, case, options in (
        ("512 x 512, --profile", large, [f"--profile={profile}"]),
        ("512 x 512, --ar1 0.25", large, ["--ar1=0.25"]),
        (
            f"{middle.model.stem}, exhaustive",
            slice_,
            ["--search=exhaustive", f"--sigma={middle.sigma}"],
        ),
    ):
        (row,), peak = _tested(case, folder, *options)
        yield {"run": name, "seconds": row["seconds"], "peak MB": peak}


def threads(corpus: Path | None, folder: Path) -> Rows:
    single = _anomaly(folder, 256)
    for jobs in 1, 2:
        yield {
            "cores": jobs,
            "seconds": min(_tested(single, folder, jobs=jobs)[0][0]["seconds"] for _ in range(2)),
        }


def batches(corpus: Path | None, folder: Path) -> Rows:
    images = np.random.default_rng(0).standard_normal((10_000, 16, 16), np.float32)
    for count, jobs in (1000, 2), (10_000, 2), (10_000, 1):
        np.save(folder / "stack.npy", images[:count])
        options = [f"--jobs={jobs}", "--device=cpu", f"--csv={folder / 'table.csv'}"]
        seconds, peak, _ = measure.run(
            [measure.COMMAND, "test", _small_model(corpus), folder / "stack.npy", *options]
        )
        yield {"images": count, "cores": jobs, "seconds": seconds, "peak MB": peak}


def cold(corpus: Path | None, folder: Path) -> Rows:
    imports = [sys.executable, "-c", "import onnx, onnxruntime, scipy.special, click"]
    test = [measure.COMMAND, "test", _small_model(corpus), onnx_si.example("anomalous.npy")]
    pairs = [(measure.run(imports)[0], measure.run(test)[0]) for _ in range(15)]
    bare, whole = (statistics.median(times) for times in zip(*pairs))
    yield {"imports s": bare, "onnx-si test s": whole, "ratio": whole / bare}


PARTS: dict[str, Callable[[Path | None, Path], Rows]] = {
    part.__name__: part for part in (sizes, memory, threads, batches, cold)
}


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--corpus", type=click.Path(exists=True, path_type=Path))
def main(parts: tuple[str, ...], corpus: Path | None) -> None:
    click.echo(measure.machine())
    with tempfile.TemporaryDirectory() as folder:
        for name in parts or PARTS:
            click.echo(f"\n{name}\n\n{measure.table(list(PARTS[name](corpus, Path(folder))))}")


if __name__ == "__main__":
    main()
