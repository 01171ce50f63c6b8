"""What the two training recipes find on the real sets. It needs `.venv-frameworks`.

Each model is made from a set's `train` images, and tested in five folds of its normal ones.
"""

import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

import onnx_si
from benchmarks import cases, measure, real
from benchmarks.measure import Rows

RECIPES = Path(__file__).parent.parent / "models/training"
SETS = "brain", "bottle", "solar_poly", "casting"


def _trained(recipe: str, data: dict[str, np.ndarray], folder: Path) -> tuple[Path, str]:
    """The model, and the seconds that its command took."""
    np.save(folder / "train.npy", data["train"])
    model = folder / f"{recipe}.onnx"
    start = time.perf_counter()
    command = [sys.executable, RECIPES / f"{recipe}.py", folder / "train.npy", "-o", model]
    subprocess.run(list(map(str, command)), check=True, capture_output=True)
    return model, f"{time.perf_counter() - start:.0f}"


def _row(model: Any, data: dict[str, np.ndarray], **options: Any) -> dict[str, str]:
    found = [fold.evaluation() for fold in real.folds_of(model, data, **options)]
    methods = {"verdict": "conformal", "model's score": "model"}
    keys = {"false alarms": "false_alarms", "found": "detections"}
    return {f"{a}: {b}": real.cell(found, methods[a], keys[b]) for a in methods for b in keys}


def denoiser(corpus: Path | None, folder: Path) -> Rows:
    for name in SETS[:2]:
        data = dict(np.load(cases.needed(corpus) / f"real/{name}.npz"))
        model, seconds = _trained("denoiser", data, folder)
        result = onnx_si.SelectiveTest(model, sigma=10, threshold=10).run(data["anomalous"][0])
        yield {"set": name, "training, s": seconds, "method": result.method} | _row(model, data)


def features(corpus: Path | None, folder: Path) -> Rows:
    """The verdict on a map depends on nothing else. So each map is made once, for all folds."""
    for name in SETS:
        data = dict(np.load(cases.needed(corpus) / f"real/{name}.npz"))
        model, seconds = _trained("features", data, folder)
        test = onnx_si.SelectiveTest(model, score="output", search="none")
        for kind in "normal", "anomalous":
            data[kind] = np.array([test.detect(image).reconstruction for image in data[kind]])
        passing_on = real.scaling(cases.needed(corpus) / f"real/{name}.onnx", 1.0)
        yield {"set": name, "training, s": seconds} | _row(passing_on, data, score="output")


main = measure.command(__doc__, denoiser, features)

if __name__ == "__main__":
    main()
