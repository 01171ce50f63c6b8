"""Whole commands at real size, each against the plain work in the same run."""

import json
import statistics
import sys
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from PIL import Image

from benchmarks import cases, measure, networks
from benchmarks.measure import COMMAND, Rows

PLAIN = (
    "import sys, numpy, onnxruntime as o; s = o.InferenceSession(sys.argv[1]); "
    "x = numpy.zeros((1, int(sys.argv[2]), 256, 256), 'f'); s.run(None, "
    "{s.get_inputs()[0].name: x})"
)


def _in_turns(*commands: list[Any], rounds: int = 3) -> list[list[float]]:
    """Each command's median seconds and peak megabytes."""
    runs = [[measure.run(command)[:2] for command in commands] for _ in range(rounds)]
    return np.median(runs, axis=0).tolist()


def large_model(corpus: Path | None, folder: Path) -> Rows:
    """One image with `--search none`, against loading the model in onnxruntime and one pass."""
    onnx.save(networks.heavy_autoencoder(256), model := folder / "heavy.onnx")
    np.save(image := folder / "image.npy", np.random.default_rng(0).standard_normal((256, 256)))
    plain, ours = _in_turns(
        [sys.executable, "-c", PLAIN, model, 1], [COMMAND, "test", model, image, "--search=none"]
    )
    for name, theirs, own in zip(("seconds", "peak MB"), plain, ours):
        yield {"measure": name, "onnxruntime": theirs, "onnx-si": own, "ratio": own / theirs}


def report(corpus: Path | None, folder: Path) -> Rows:
    """200 bottles, half of them anomalous, with `--report` and `--save-region` and without."""
    case = cases.real(cases.needed(corpus), "bottle")
    case.options["profile"].save(profile := folder / "bottle.profile")
    normal = np.load(cases.needed(corpus) / "real/bottle.npz")["train"]
    np.save(
        stack := folder / "s.npy",
        [*np.resize(case.images, (100, 64, 64)), *np.resize(normal, (100, 64, 64))],
    )
    outputs = [f"--report={folder / 'r.html'}", f"--save-region={folder / 'regions'}"]
    for search in "none", "guided":
        test = [COMMAND, "test", case.model, stack, f"--profile={profile}", f"--search={search}"]
        (bare, _), (whole, _) = _in_turns(test, [*test, *outputs])
        size = (folder / "r.html").stat().st_size / 1e6
        yield {
            "search": search,
            "without s": bare,
            "with s": whole,
            "ratio": whole / bare,
            "page MB": size,
        }


def tiles(corpus: Path | None, folder: Path) -> Rows:
    """`fit` on 100 pictures and `--search none` on one, by the tiles of a 64 x 64 model."""
    onnx.save(networks.convolutional_vae(64), model := folder / "tile.onnx")
    if corpus:
        model = corpus / "real/kolektor.onnx"
    rng = np.random.default_rng(0)
    for side, count in (512, 24), (1024, 24), (2048, 100):
        (good := folder / f"good {side}").mkdir()
        for i in range(count + 1):
            values = rng.normal(100, 10, (side, side)).astype(np.uint8)
            Image.fromarray(values).save(image := (good if i < count else folder) / f"{i}.bmp")
        fit = measure.run(
            [COMMAND, "fit", model, good, "--tile", "--scale=1", "-o", profile := folder / "p"]
        )
        test = [COMMAND, "test", model, image, f"--profile={profile}", "--search=none", "--jobs=1"]
        forward = measure.Forward(model, values[:64, :64])
        passes = (side // 32 - 1) ** 2
        runs = []
        for _ in range(3):
            before = forward()
            (seconds, peak, output) = measure.run([*test, "--json"])
            own = json.loads(output)["seconds"]
            runs.append([own, 2 * own / passes / (before + forward()), seconds, peak])
        names = "test s", "over the tiles' passes", "command s", "peak MB"
        yield {"side": side, **dict(zip(names, map(statistics.median, zip(*runs))))} | {
            "fitted on": count,
            "fit s": fit[0],
            "fit MB": fit[1],
        }


def anomalib(corpus: Path | None, folder: Path) -> Rows:
    """`--corpus` is the folder of the recipe in docs/recipes.md, with 90 pictures in `good`."""
    model = cases.needed(corpus) / "weights/onnx/model.onnx"
    profile = folder / "p"
    fit = [COMMAND, "fit", model, cases.needed(corpus) / "good", "--score=output", "-o", profile]
    (_, plain), (seconds, peak) = _in_turns([sys.executable, "-c", PLAIN, model, 3], fit, rounds=1)
    size = profile.stat().st_size / 1e6
    yield {"fit s": seconds, "peak MB": peak, "onnxruntime alone MB": plain, "profile MB": size}


main = measure.command(__doc__, large_model, report, tiles, anomalib)

if __name__ == "__main__":
    main()
