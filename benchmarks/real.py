"""False alarms and detections on the real sets, each in five folds of its normal samples."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import onnx_si
from benchmarks import cases, measure
from benchmarks.measure import Rows
from onnx_si.scan.layers import KINDS
from onnx_si.scan.scan import Samples, Scan, sides
from onnx_si.stats.conformal import Ranking

SETS, FOLDS, ALPHA = ("brain", "bottle", "ecg", "solar_poly", "casting", "kolektor"), 5, 0.05


@dataclass(frozen=True)
class Fold:
    """A default profile of the `others`, this fold's `normal` samples, and the whole set."""

    model: Path
    profile: onnx_si.Profile
    others: np.ndarray
    normal: np.ndarray
    data: dict[str, np.ndarray]


@functools.cache
def _folds(corpus: Path | None, name: str) -> list[Fold]:
    """A patient's images are all in one fold."""
    stem, folds = cases.needed(corpus) / "real" / name, []
    model, data = stem.with_suffix(".onnx"), dict(np.load(stem.with_suffix(".npz")))
    normal, labels = data["normal"], data.get("normal_group")
    groups = np.arange(len(normal)) if labels is None else labels
    for fold in np.array_split(np.random.default_rng(0).permutation(np.unique(groups)), FOLDS):
        kept = ~np.isin(groups, fold)
        own = None if labels is None else labels[kept]
        profile = onnx_si.fit(model, normal[kept], groups=own, tile=name == "kolektor")
        folds.append(Fold(model, profile, normal[kept], normal[~kept], data))
    return folds


def _pooled(rates: list[Any], images: int) -> str:
    """Over the folds, with the binomial standard error of so many distinct `images`."""
    if not rates[0]:
        return ""
    rate = sum(r["count"] for r in rates) / sum(r["of"] for r in rates)
    return f"{rate:.3f} ± {np.sqrt(rate * (1 - rate) / images):.3f}"


def conformal(corpus: Path | None, folder: Path) -> Rows:
    for name in SETS:
        folds, found = _folds(corpus, name), []
        normal, anomalous, truth = (
            folds[0].data["normal"],
            folds[0].data["anomalous"],
            folds[0].data.get("masks"),
        )
        for fold in folds:
            test = onnx_si.SelectiveTest(fold.model, profile=fold.profile, search="none")
            rates = onnx_si.evaluate(test, fold.normal, anomalous, truth=truth)
            found.append(rates.methods["conformal"])
        yield {
            "set": name,
            "false alarms": _pooled([each["false_alarms"] for each in found], len(normal)),
            "found": _pooled([each["detections"] for each in found], len(anomalous)),
            "located": _pooled([each["located"] for each in found], len(anomalous)),
            "noise checks passed": sum(bool(f.profile.header["noise_fits"]) for f in folds),
        }


def selective(corpus: Path | None, folder: Path) -> Rows:
    """Counts among the images with a region, at a threshold that 30% of normal images reach."""
    for name in SETS:
        row = {"set": name}
        for select in "region", "peak":
            pvalues: dict[str, list[float]] = {"false alarms": [], "found": []}
            for i, fold in enumerate(_folds(corpus, name)):
                test = functools.partial(
                    onnx_si.SelectiveTest, fold.model, profile=fold.profile, select=select
                )
                seen = test(search="none").run_many(fold.others[:: len(fold.others) // 40])
                searching = test(threshold=np.quantile([r.max_score or 0 for r in seen], 0.7))
                some = np.random.default_rng(0).permutation(fold.data["anomalous"])[i::FOLDS][:8]
                for kind, images in zip(pvalues.values(), (fold.normal, some)):
                    kind += [r.pvalue for r in searching.run_many(images) if r.pvalue is not None]
            for key, values in pvalues.items():
                row[f"{key}, {select}"] = f"{sum(p <= ALPHA for p in values)} of {len(values)}"
        yield row


def _by_families(fold: Fold) -> tuple[Callable[[frozenset[str]], float], float]:
    """The share of the anomalies that any families of layers find, and that of the VAE's largest
    score at the profile's threshold."""
    test = onnx_si.SelectiveTest(fold.model, profile=fold.profile, search="none", jobs=1)
    scan, features, scores = fold.profile.scan, [], []
    assert isinstance(scan, Scan)
    for result in test.run_many(fold.data["anomalous"]):
        assert result.maps
        image, output = np.array([result.maps.image, result.maps.output], np.float32)[:, None]
        features.append(scan.baseline.features(scan.layers, Samples(image, output, None)))
        scores.append(result.max_score)
    rows = np.vstack(features)

    def found(families: frozenset[str]) -> float:
        used = sides(scan.layers, "both") & np.repeat(
            [x.kind.family in families for x in scan.layers], 2
        )
        ranking = Ranking(scan.standardisation.statistics(scan.features, used), scan.groups)
        return float(np.mean(scan.standardisation.statistics(rows, used) > ranking.critical(ALPHA)))

    return found, float(np.mean(np.array(scores) > fold.profile.threshold))


def left_out(corpus: Path | None, folder: Path) -> Rows:
    """For each set, the families of layers are chosen on the others: any that does not help them
    is dropped, one at a time."""
    measured = {name: [*map(_by_families, _folds(corpus, name))] for name in SETS}
    everything = frozenset(kind.family for kind in KINDS.values())

    @functools.cache
    def power(families: frozenset[str], *names: str) -> float:
        return float(np.mean([found(families) for name in names for found, _ in measured[name]]))

    for name in SETS:
        others, chosen = [other for other in SETS if other != name], everything
        while len(chosen) > 1:
            best = max((chosen - {x} for x in sorted(chosen)), key=lambda f: power(f, *others))
            if power(best, *others) <= power(chosen, *others):
                break
            chosen = best
        yield {
            "set": name,
            "default": power(everything, name),
            "chosen without it": power(chosen, name),
            "dropped": ", ".join(sorted(everything - chosen)),
            "largest score": float(np.mean([score for _, score in measured[name]])),
        }


main = measure.command(__doc__, conformal, selective, left_out)

if __name__ == "__main__":
    main()
