"""What a test costs in forward passes of its model, warm, verified and on one thread."""

import contextlib
import json
import operator
import pickle
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import onnx

from benchmarks import cases, measure, networks
from benchmarks.measure import Rows


@contextlib.contextmanager
def worker(case: cases.Case, python: str = sys.executable, **options: Any) -> Iterator[Any]:
    """A function that tests image number i in another process."""
    with tempfile.NamedTemporaryFile() as file:
        file.write(pickle.dumps((case.model, case.images, case.settings(**options))))
        file.flush()
        command = [
            *measure.SMALL_PARENT,
            python,
            Path(__file__).with_name("worker.py"),
            file.name,
        ]
        with measure.taking_turns(command, {}) as ask:
            yield ask


def _costs(case: cases.Case, **options: Any) -> dict[str, Any]:
    """The pass is timed around every test, since a shared machine's speed drifts."""
    test = case.test(**options)
    forward = measure.Forward(case.model, case.images[0])
    test.run(case.images[0])
    passes = []
    results = []
    for image in case.images:
        before = forward()
        start = time.perf_counter()
        result = test.run(image)
        seconds = time.perf_counter() - start
        if result.status == "tested":
            passes.append(2 * seconds / (before + forward()))
            results.append(result.bare())
    return {
        "images": len(passes),
        "passes": statistics.fmean(passes),
        "median": statistics.median(passes),
        "slowest": max(passes),
        "survey points": statistics.fmean(result.survey_points for result in results),
        "probes": statistics.fmean(result.probes for result in results),
        "pieces": statistics.fmean(result.pieces for result in results),
        "fallbacks": sum(result.fallback for result in results),
    }


def real(corpus: Path | None, folder: Path) -> Rows:
    """Those of 100 anomalous images that have a region, with a default profile."""
    corpus = cases.needed(corpus)
    for select in "region", "peak":
        for name in "brain", "bottle", "solar_poly":
            yield {"set": name, "select": select} | _costs(
                cases.real(corpus, name, 100, select=select)
            )
        paper = cases.synthetic(corpus / "models/paper_64.onnx", 64, 100)
        yield {"set": "paper_64", "select": select} | _costs(paper, select=select)


def detection(corpus: Path | None, folder: Path) -> Rows:
    """`detect` with its core: with a default profile, and at 512 x 512 under the stated noise."""
    bottle = cases.real(cases.needed(corpus), "bottle")
    normal = np.load(cases.needed(corpus) / "real/bottle.npz")["normal"]
    for label, case in (
        ("bottle, normal", cases.Case(bottle.model, np.tile(normal, (6, 1, 1)), bottle.options)),
        ("bottle, anomalous", replace(bottle, images=np.tile(bottle.images, (14, 1, 1)))),
        ("512 x 512, VAE", cases.untrained(folder, 512, 20)),
        ("512 x 512, U-Net", cases.untrained(folder, 512, 10, networks.unet)),
    ):
        test = case.test(search="none")
        forward = measure.Forward(case.model, case.images[0])
        passes = []
        test.detect(case.images[0])
        for some in np.array_split(case.images, -(-len(case.images) // 10)):
            before = forward()
            start = time.perf_counter()
            for image in some:
                test.detect(image)
            passes.append(2 * (time.perf_counter() - start) / len(some) / (before + forward()))
        yield {"images": label, "passes": statistics.fmean(passes)}


@measure.one_core()
def _fresh(case: cases.Case) -> dict[str, Any]:
    """Each image in a new process, with the model's preparation."""
    forward = measure.Forward(case.model, case.images[0])
    passes = []
    found = []
    for index in range(len(case.images)):
        before = forward()  # A worker that is starting would share the core, and slow the pass.
        with worker(case) as ask:
            result = ask(index)
        passes.append(2 * result["seconds"] / (before + forward()))
        found.append(result)
    return {
        "method": found[0]["method"],
        "images": len(found),
        "seconds": statistics.fmean(result["seconds"] for result in found),
        "passes": statistics.fmean(passes),
        "slowest": max(passes),
        "peak MB": measure.megabytes(max(result["peak"] for result in found)),
    }


def large(corpus: Path | None, folder: Path) -> Rows:
    """Untrained networks, on N(0, I) images of which half have an anomaly."""
    kinds: list[tuple[Callable[[int], Any], tuple[int, ...]]] = [
        (networks.convolutional_vae, (128, 512)),
        (networks.unet, (128, 512)),
        (networks.attention_autoencoder, (128,)),
    ]
    for make, sizes in kinds:
        for size in sizes:
            case = cases.untrained(folder, size, 6 if size == 512 else 2, make)
            yield {"network": make.__name__, "size": size} | _fresh(case)


def cores(corpus: Path | None, folder: Path) -> Rows:
    """One core and two take turns on each 512 x 512 image. The control is two plain passes."""
    case = cases.untrained(folder, 512, 6)
    times = []
    control = []
    pair = [measure.Forward(case.model, case.images[0]) for _ in range(2)]
    with worker(case) as one, worker(case, jobs=2) as two, ThreadPoolExecutor(2) as pool:
        one(0), two(0)
        for i in [*range(len(case.images))] * 3:
            times.append([ask(i)["seconds"] for ask in (one, two)])
            control.append([pair[0](), max(pool.map(operator.call, pair)) / 2])
    (single, double), (alone, together) = np.mean([times, control], axis=1).tolist()
    yield {
        "images": len(case.images),
        "one core s": single,
        "two s": double,
        "ratio": single / double,
        "ratio of plain passes": alone / together,
    }


def memory(corpus: Path | None, folder: Path) -> Rows:
    """A search on a dense autoencoder of 1 GB, with its weights in its file and beside it."""
    image = np.random.default_rng(0).standard_normal((128, 128))
    image[40:44, 60:64] += 4
    np.save(folder / "image.npy", image)
    for external in False, True:
        onnx.save(
            networks.dense_autoencoder(128),
            folder / "m.onnx",
            save_as_external_data=external,
            location="m.data",
        )
        size = sum(file.stat().st_size for file in folder.glob("m.*")) / 2**20
        command = [
            measure.COMMAND,
            "test",
            folder / "m.onnx",
            folder / "image.npy",
            "--threshold=1.6",
        ]
        seconds, peak, output = measure.run([*command, "--jobs=1", "--json"])
        yield {
            "external data": external,
            "status": json.loads(output)["status"],
            "file MB": size,
            "peak MB": peak,
            "ratio": peak / size,
            "seconds": seconds,
        }


main = measure.command(__doc__, real, detection, large, memory, cores)

if __name__ == "__main__":
    main()
