"""The selective test on real Gaussian noise: that of the LIGO detectors."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import onnx_si
from benchmarks import cases, measure
from benchmarks.gwosc import EVENTS
from benchmarks.measure import Rows

ALPHA = 0.05

# The threshold is one that 70% of the normal stretches reach.
QUANTILE = 0.3

# Each test's options, and the key of its p-value.
TESTS: dict[str, tuple[dict[str, Any], str]] = {
    "region": ({}, "pvalue"),
    "region, --randomize 0.5": ({"randomize": 0.5, "seed": 0}, "pvalue"),
    "peak": ({"select": "peak"}, "pvalue"),
    "peak, --randomize 0.5": ({"select": "peak", "randomize": 0.5, "seed": 0}, "pvalue"),
    "Bonferroni over the windows": ({"select": "peak"}, "pvalue_bonferroni"),
}


def _halves(corpus: Path | None, **options: Any) -> Iterator[tuple[Any, dict[str, np.ndarray]]]:
    """A test with a profile of each half of the noise, and the samples that are left for it."""
    stem = cases.needed(corpus) / "real/strain"
    model = stem.with_suffix(".onnx")
    data = dict(np.load(stem.with_suffix(".npz")))
    noise = np.array_split(np.random.default_rng(0).permutation(data["normal"]), 2)
    for known, new, anomalous in zip(noise, noise[::-1], np.array_split(data["anomalous"], 2)):
        profile = onnx_si.fit(
            model, known, quantile=QUANTILE, select=options.get("select", "region")
        )
        samples = {"normal": new, "anomalous": anomalous, "events": data["events"]}
        yield onnx_si.SelectiveTest(model, profile=profile, **options), samples


def rates(corpus: Path | None, folder: Path) -> Rows:
    """Counts among the stretches that have a region."""
    for label, (options, key) in TESTS.items():
        pvalues: dict[str, list[float]] = {"normal": [], "anomalous": []}
        passed = 0
        for test, samples in _halves(corpus, **options):
            passed += bool(test.profile.header["noise_fits"])
            for kind, found in pvalues.items():
                found += [
                    getattr(r, key) for r in test.run_many(samples[kind]) if r.pvalue is not None
                ]
        false, true = (f"{sum(p <= ALPHA for p in ps)} of {len(ps)}" for ps in pvalues.values())
        yield {"test": label, "false alarms": false, "found": true, "noise checks passed": passed}


def events(corpus: Path | None, folder: Path) -> Rows:
    """With the profile of the first half."""
    names = [f"{event}, {site}" for event in EVENTS for site in ("Hanford", "Livingston")]
    rows: list[dict[str, Any]] = [{"event": name} for name in names]
    for label, (options, key) in TESTS.items():
        test, samples = next(_halves(corpus, **options))
        for row, result in zip(rows, test.run_many(samples["events"]), strict=True):
            row[label] = "no region" if result.pvalue is None else f"{getattr(result, key):.2g}"
    yield from rows


main = measure.command(__doc__, rates, events)

if __name__ == "__main__":
    main()
