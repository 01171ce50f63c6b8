"""The large checks of docs/validation.md, on the corpus."""

from pathlib import Path
from typing import Any

import numpy as np

import onnx_si
from benchmarks import cases, measure
from benchmarks.measure import Rows
from onnx_si.evaluation.calibrate import square
from onnx_si.stats.noise import Autoregressive

# Thresholds a little under the usual largest score of a null image.
OTHER_MODELS = {
    "torch_conv_vae": 0.14,
    "torch_silu": 0.18,
    "torch_attention": 0.17,
    "torch_vq": 0.17,
}


def _pvalues(case: cases.Case, **options: Any) -> np.ndarray:
    return np.array(
        [result.pvalue for result in case.test(jobs=None, **options).run_many(case.images)], float
    )


def _agreement(case: cases.Case, tolerance: float, **other: Any) -> dict[str, Any]:
    default = list(case.test(jobs=None).run_many(case.images))
    gaps = np.abs(np.array([result.pvalue for result in default], float) - _pvalues(case, **other))
    return {
        "model": case.model.stem,
        "against": next(iter(other.values())),
        "images": len(gaps),
        "tolerance": tolerance,
        "agree": int((gaps <= tolerance).sum()),
        "fallbacks": sum(result.fallback for result in default),
        "largest gap": float(gaps.max()),
    }


def searches(corpus: Path | None, folder: Path) -> Rows:
    corpus = cases.needed(corpus)
    paper = corpus / "models/paper_16.onnx"
    yield _agreement(cases.synthetic(paper, 16, 1000), 1e-6, search="exhaustive", verify=False)
    yield _agreement(
        cases.brain(corpus, "brain_64", 64, 50), 1e-6, search="exhaustive", verify=False
    )
    yield _agreement(cases.synthetic(paper, 16, 500), 2e-3, method="sampled")


def probes(corpus: Path | None, folder: Path) -> Rows:
    """The default against `--probes 0`, which takes seconds for the wide sets of a large peak."""
    corpus = cases.needed(corpus)
    for select, real, counts in (
        ("region", 100, (400, 500, 100, 60)),
        ("peak", 8, (350, 250, 10, 6)),
    ):
        chosen = [cases.mixed(corpus, n, real, select) for n in ("brain", "bottle", "solar_poly")]
        for size, count in zip((8, 16, 32, 64), counts):
            case = cases.synthetic(corpus / f"models/paper_{size}.onnx", size, count)
            chosen.append(cases.Case(case.model, case.images, case.options | {"select": select}))
        for case in chosen:
            yield {"select": select} | _agreement(case, 1e-6, probes=0, verify=False)


def _calibrated(model: Path, **options: Any) -> dict[str, Any]:
    found = onnx_si.calibrate(model, seed=0, **options)
    return {
        "model": model.stem,
        "options": ", ".join(
            f"{name} {value}" for name, value in options.items() if name != "count"
        ),
        "images": found.tested,
        "errors": len(found.errors),
        "rejected": found.methods["selective"]["rate"],
        "KS p": found.methods["selective"]["uniformity_pvalue"],
        "naive KS p": found.methods["naive"]["uniformity_pvalue"],
    }


def uniformity(corpus: Path | None, folder: Path) -> Rows:
    corpus = cases.needed(corpus)
    for select in "region", "peak":
        yield _calibrated(corpus / "models/paper_16.onnx", count=2000, select=select)
    for name, threshold in OTHER_MODELS.items():
        yield _calibrated(corpus / f"models/{name}.onnx", sigma=0.1, threshold=threshold)


def randomized(corpus: Path | None, folder: Path) -> Rows:
    corpus = cases.needed(corpus)
    for signal in 0, 2, 3:
        yield _calibrated(corpus / "models/paper_16.onnx", randomize=0.25, signal=signal)


def coverage(corpus: Path | None, folder: Path, count: int = 1000) -> Rows:
    for select, level in ("region", 3), ("region", -3), ("peak", 0), ("peak", 2), ("peak", -3):
        test = onnx_si.SelectiveTest(cases.needed(corpus) / "models/paper_16.onnx", select=select)
        rng = np.random.default_rng(level + 3)
        signals = np.array([level * square((1, 16, 16), rng)[0] for _ in range(count)])
        covered = []
        for signal, result in zip(
            signals, test.run_many(signals + rng.standard_normal(signals.shape))
        ):
            if result.status == "tested" and result.region is not None:
                low, high = result.confidence_interval(0.95)
                covered.append(
                    low <= signal[result.region].mean() - signal[~result.region].mean() <= high
                )
        yield {
            "select": select,
            "signal": level,
            "images": len(covered),
            "covered": float(np.mean(covered)),
        }


def fitted(corpus: Path | None, folder: Path, fits: int = 16) -> Rows:
    """Profiles from 50 images of Gaussian AR(1) 0.5 noise, each tried on fresh images."""
    model = cases.needed(corpus) / "models/paper_16.onnx"
    rng = np.random.default_rng(0)
    noise = Autoregressive(np.ones((1, 16, 16)), 0.5)
    found = {0: list[bool | None](), 4: []}

    def images(count: int, signal: float) -> np.ndarray:
        drawn = [noise.draw(rng.standard_normal) for _ in range(count)]
        return np.array([image + signal * square((1, 16, 16), rng) for image in drawn])[:, 0]

    for _ in range(fits):
        test = onnx_si.SelectiveTest(model, profile=onnx_si.fit(model, images(50, 0), quantile=0.3))
        for signal, count in (0, 200), (4, 40):
            results = map(test.run, images(count, signal))
            found[signal] += [result.significant for result in results if result.status == "tested"]
    for signal, hits in found.items():
        yield {"signal": signal, "regions": len(hits), "rejected": hits.count(True) / len(hits)}


def uneven(corpus: Path | None, folder: Path, fits: int = 24) -> Rows:
    """Peak tests with profiles from 100 images of Gaussian noise that is not stationary."""
    model = cases.needed(corpus) / "models/paper_16.onnx"
    rng = np.random.default_rng(0)
    waves = np.cos(np.outer([1, 2, 3], np.arange(16)) * np.pi / 16)
    patterns = np.einsum("ki,kj->kij", waves, waves[::-1])
    smooth = Autoregressive(np.ones((1, 16, 16)), 0.4)

    def shared_patterns() -> np.ndarray:
        return 0.7 * rng.standard_normal((16, 16)) + np.tensordot(rng.normal(size=3), patterns, 1)

    def one_smooth_corner() -> np.ndarray:
        image = rng.standard_normal((16, 16))
        image[:8, :8] = smooth.draw(rng.standard_normal)[0, :8, :8]
        return image

    for draw in shared_patterns, one_smooth_corner:
        verdicts: dict[int, list[bool | None]] = {0: [], 3: []}
        passed = 0
        for _ in range(fits):
            normal = np.array([draw() for _ in range(100)])
            profile = onnx_si.fit(model, normal, select="peak", quantile=0.9)
            passed += bool(profile.header["noise_fits"])
            test = onnx_si.SelectiveTest(model, profile=profile, scan="model", jobs=1)
            for signal, count in (0, 1000), (3, 20):
                images = [draw() + signal * square((1, 16, 16), rng)[0] for _ in range(count)]
                verdicts[signal] += [result.significant for result in map(test.run, images)]
        false, found = (
            f"{each.count(True)} of {len(each) - each.count(None)}" for each in verdicts.values()
        )
        yield {"noise": draw.__name__, "passed": passed, "false alarms": false, "found": found}


main = measure.command(__doc__, searches, probes, uniformity, randomized, coverage, fitted, uneven)

if __name__ == "__main__":
    main()
