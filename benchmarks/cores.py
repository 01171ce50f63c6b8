"""The core: how often there is one, how often it strays, and what breaks its assumptions."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

import onnx_si
from benchmarks import cases, measure
from benchmarks.measure import Rows
from benchmarks.real import folds


def _share(rates: list[Any]) -> str:
    if not rates[0]:
        return ""
    return f"{sum(rate['count'] for rate in rates) / sum(rate['of'] for rate in rates):.3f}"


def _row(found: list[Any]) -> dict[str, str]:
    """Pooled over the `core` of some evaluations."""
    covered = [each["covered"] for each in found]
    keys = {"normal images": "false_alarms", "anomalies": "detections", "strays": "strays"}
    row = {name: _share([each[key] for each in found]) for name, key in keys.items()}
    return row | {"covered": "" if covered[0] is None else f"{np.mean(covered):.2f}"}


def _squares(rng: np.random.Generator, count: int, side: int, width: int) -> np.ndarray:
    masks = np.zeros((count, side, side), bool)
    for mask, (row, column) in zip(masks, rng.integers(side // 8, side // 2, (count, 2))):
        mask[row : row + width, column : column + width] = True
    return masks


def paper(corpus: Path | None, folder: Path) -> Rows:
    """On the paper's model and signal, with the selective test on the same images."""
    model = cases.needed(corpus) / "models/paper_16.onnx"
    for rho, signal in itertools.product([0, 0.25], [0, 1, 1.5, 2, 4]):
        found = onnx_si.calibrate(model, count=500, signal=signal, ar1=rho, seed=0)
        selective = f"{found.methods['selective']['rate']:.3f}"
        yield {"ar1": rho, "signal": signal, "selective": selective} | _row([found.core])


def normal(corpus: Path | None, folder: Path) -> Rows:
    for name in "brain", "bottle", "kolektor", "casting", "solar_poly", "ecg":
        yield {"set": name} | _row([fold.evaluation().core for fold in folds(corpus, name)])
    stem = cases.needed(corpus) / "real/strain"
    data = np.load(stem.with_suffix(".npz"))
    halves = np.array_split(np.random.default_rng(0).permutation(data["normal"]), 2)
    found = []
    for known, new in zip(halves, halves[::-1]):
        profile = onnx_si.fit(stem.with_suffix(".onnx"), known, quantile=0.3, search="none")
        test = onnx_si.SelectiveTest(stem.with_suffix(".onnx"), profile=profile)
        found.append(onnx_si.evaluate(test, new, data["anomalous"]).core)
    yield {"set": "strain"} | _row(found)


def _labelled(model: Path, data: dict[str, np.ndarray], seed: int) -> tuple[Any, list[np.ndarray]]:
    """A test with a profile of 60% of the groups, and the others' normal images, anomalies,
    masks."""
    count = len(data["normal"])
    healthy = data.get("normal_group", np.arange(count))
    sick = data.get("anomalous_group", count + np.arange(len(data["anomalous"])))
    known = np.random.default_rng(seed).permutation(np.union1d(healthy, sick))
    a, b = (np.isin(groups, known[: len(known) * 3 // 5]) for groups in (healthy, sick))
    labelled: Any = {"anomalous": data["anomalous"][b], "truth": data["masks"][b]}
    labelled |= {"anomalous_groups": sick[b], "groups": healthy[a]}
    direction = "brighter" if "brain" in model.name else "both"
    profile = onnx_si.fit(model, data["normal"][a], direction=direction, search="none", **labelled)
    rest = [data["normal"][~a], data["anomalous"][~b], data["masks"][~b]]
    return onnx_si.SelectiveTest(model, profile=profile), rest


def labelled(corpus: Path | None, folder: Path) -> Rows:
    """Over five splits."""
    real = cases.needed(corpus) / "real"
    for name in "brain", "brain_denoiser", "bottle", "bottle_denoiser":
        data = dict(np.load(real / f"{name.removesuffix('_denoiser')}.npz"))
        found = []
        for seed in range(5):
            test, (healthy, sick, masks) = _labelled(real / f"{name}.onnx", data, seed)
            found.append(onnx_si.evaluate(test, healthy, sick, truth=masks).core)
        yield {"model": name} | _row(found)


def broken(corpus: Path | None, folder: Path) -> Rows:
    """Each basis on images that break its assumption. Every core here is false."""
    rng = np.random.default_rng(0)
    real = cases.needed(corpus) / "real"

    def row(name: str, test: Any, images: np.ndarray, truth: np.ndarray | None = None) -> Any:
        results = list(test.run_many(images))
        allowed = (
            np.zeros(images.shape, bool)
            if truth is None
            else ndimage.maximum_filter(truth, (1, 5, 5))
        )
        false = [(result.core & ~inside).any() for result, inside in zip(results, allowed)]
        warned = [bool(result.warnings) for result in results]
        return {
            "case": name,
            "false cores": f"{np.mean(false):.3f}",
            "warned": f"{np.mean(warned):.2f}",
        }

    test = onnx_si.SelectiveTest(real.parent / "models/paper_16.onnx", search="none")
    noise = rng.standard_normal((2000, 16, 16))
    yield row("noise: a gain of 1 ± 0.2", test, noise * rng.normal(1, 0.2, (2000, 1, 1)))
    yield row("noise: Student's t, 3 degrees", test, rng.standard_t(3, noise.shape) / 3**0.5)
    yield row("noise: a slope of 2 across the image", test, noise + np.linspace(-1, 1, 16))
    data = dict(np.load(real / "bottle.npz"))
    images = rng.permutation(data["normal"]).astype(np.float32)
    test = onnx_si.SelectiveTest(
        real / "bottle.onnx", profile=onnx_si.fit(real / "bottle.onnx", images[:89], search="none")
    )
    yield row(
        "normal: a gain of 1 ± 0.1 in new bottles alone",
        test,
        images[89:] * rng.normal(1, 0.1, (60, 1, 1)),
    )
    yield row("normal: new bottles shifted by a pixel", test, np.roll(images[89:], 1, axis=2))
    for name in "bottle", "bottle_denoiser":
        test, (healthy, _, _) = _labelled(real / f"{name}.onnx", data, 0)
        truth = _squares(rng, len(healthy), 64, 14)
        yield row(f"labelled, {name}: a new, gross defect", test, healthy + 300.0 * truth, truth)


main = measure.command(__doc__, paper, normal, labelled, broken)

if __name__ == "__main__":
    main()
