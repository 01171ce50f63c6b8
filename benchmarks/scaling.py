"""Time and memory of fits, exhaustive searches, batches and a cold start.

With --corpus, `paper_16` and `brain_128_plain` are used where our own models would be.
"""

import json
import statistics
import sys
from pathlib import Path
from typing import Any

import numpy as np

import onnx_si
from benchmarks import cases, measure
from benchmarks.measure import Rows


def _tested(case: cases.Case, folder: Path, *options: Any) -> dict[str, float]:
    """The seconds of the test of the case's second image, and the command's peak memory."""
    np.save(folder / "image.npy", case.images[1])
    words = ["test", case.model, folder / "image.npy", f"--threshold={case.options['threshold']}"]
    _, peak, output = measure.run(
        [measure.COMMAND, *words, "--json", "--device=cpu", "--jobs=1", *options]
    )
    return {"seconds": json.loads(output)["seconds"], "peak MB": peak}


def _small_model(corpus: Path | None) -> Path:
    return corpus / "models/paper_16.onnx" if corpus else onnx_si.example("vae_keras.onnx")


def memory(corpus: Path | None, folder: Path) -> Rows:
    large = cases.untrained(folder, 512, 2)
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
    yield {"run": "512 x 512, --profile"} | _tested(large, folder, f"--profile={profile}")
    yield {"run": "512 x 512, --ar1 0.25"} | _tested(large, folder, "--ar1=0.25")
    middle = (
        cases.brain(corpus, "brain_128_plain", 128, 2)
        if corpus
        else cases.untrained(folder, 128, 2)
    )
    options = "--search=exhaustive", f"--sigma={middle.options['sigma']}"
    yield {"run": f"{middle.model.stem}, exhaustive"} | _tested(middle, folder, *options)


def batches(corpus: Path | None, folder: Path) -> Rows:
    images = np.random.default_rng(0).standard_normal((4000, 16, 16), np.float32)
    for count, jobs in (400, 2), (4000, 2), (4000, 1):
        np.save(folder / "stack.npy", images[:count])
        options = [f"--jobs={jobs}", "--device=cpu", f"--csv={folder / 'table.csv'}"]
        seconds, peak, _ = measure.run(
            [measure.COMMAND, "test", _small_model(corpus), folder / "stack.npy", *options]
        )
        yield {"images": count, "cores": jobs, "seconds": seconds, "peak MB": peak}


BARE_SCRIPT = """
import sys, numpy, onnxruntime
session = onnxruntime.InferenceSession(sys.argv[1])
image = numpy.load(sys.argv[2]).astype("f")[None, None]
session.run(None, {session.get_inputs()[0].name: image})
"""


def cold(corpus: Path | None, folder: Path) -> Rows:
    """A whole command on one small image, against a script that only runs the model."""
    files = onnx_si.example("vae_torch.onnx"), onnx_si.example("anomalous.npy")
    normal = np.random.default_rng(0).standard_normal((100, 16, 16))
    onnx_si.fit(files[0], normal).save(folder / "profile")
    script = [sys.executable, "-c", BARE_SCRIPT, *files]
    for name, more in ("no profile", []), ("profile", [f"--profile={folder / 'profile'}"]):
        test = [measure.COMMAND, "test", *files, *more]
        pairs = [(measure.run(script)[0], measure.run(test)[0]) for _ in range(15)]
        bare, whole = (statistics.median(times) for times in zip(*pairs))
        yield {"with": name, "script s": bare, "onnx-si test s": whole, "ratio": whole / bare}


main = measure.command(__doc__, memory, batches, cold)

if __name__ == "__main__":
    main()
