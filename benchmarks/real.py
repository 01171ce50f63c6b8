"""False alarms and detections on the real sets, each in five folds of its normal samples."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import onnx

import onnx_si
from benchmarks import cases, measure
from benchmarks.measure import Rows
from onnx_si.conformal.scan import Scan
from onnx_si.scan.baseline import Samples
from onnx_si.scan.feature_maps import KINDS
from onnx_si.scan.features import counted_features
from onnx_si.stats.conformal import Ranking

SETS = "brain", "bottle", "ecg", "solar_poly", "casting", "kolektor"
FOLDS = 5
ALPHA = 0.05


@dataclass(frozen=True)
class Fold:
    """A default profile of the `others`, this fold's `normal` samples, and the whole set."""

    model: Path | onnx.ModelProto
    profile: onnx_si.Profile
    others: np.ndarray
    normal: np.ndarray
    data: dict[str, np.ndarray]

    def evaluation(self, scan: str = "all") -> onnx_si.Evaluation:
        test = onnx_si.SelectiveTest(self.model, profile=self.profile, search="none", scan=scan)
        truth = self.data.get("masks")
        return onnx_si.evaluate(test, self.normal, self.data["anomalous"], truth=truth)


def scaling(path: Path, factor: float) -> onnx.ModelProto:
    """`y = factor x` in the place of that model, which so adds nothing."""
    model = onnx.load(path)
    graph = model.graph
    half = onnx.numpy_helper.from_array(np.array(factor, np.float32), "half")
    node = onnx.helper.make_node("Mul", [graph.input[0].name, "half"], [graph.output[0].name])
    graph.CopyFrom(onnx.helper.make_graph([node], "halving", graph.input, graph.output[:1], [half]))
    return model


@functools.cache
def folds(corpus: Path | None, name: str, with_model: bool = True) -> list[Fold]:
    """A patient's images are all in one fold."""
    stem = cases.needed(corpus) / "real" / name
    model = stem.with_suffix(".onnx") if with_model else scaling(stem.with_suffix(".onnx"), 0.5)
    return folds_of(model, dict(np.load(stem.with_suffix(".npz"))), tile=name == "kolektor")


def folds_of(model: Any, data: dict[str, np.ndarray], **options: Any) -> list[Fold]:
    normal = data["normal"]
    labels = data.get("normal_group")
    groups = np.arange(len(normal)) if labels is None else labels
    made = []
    for fold in np.array_split(np.random.default_rng(0).permutation(np.unique(groups)), FOLDS):
        kept = ~np.isin(groups, fold)
        kept_labels = None if labels is None else labels[kept]
        profile = onnx_si.fit(model, normal[kept], groups=kept_labels, **options)
        made.append(Fold(model, profile, normal[kept], normal[~kept], data))
    return made


def pooled(rates: list[Any]) -> float:
    return sum(rate["count"] for rate in rates) / sum(rate["of"] for rate in rates)


def cell(evaluations: list[onnx_si.Evaluation], method: str, key: str) -> str:
    """A rate over the folds, with the binomial standard error of the distinct images."""
    rates: list[Any] = [dict(each.methods[method])[key] for each in evaluations]
    if not rates[0]:
        return ""
    rate = pooled(rates)
    images = sum(each["of"] for each in rates) if key == "false_alarms" else rates[0]["of"]
    return f"{rate:.3f} ± {np.sqrt(rate * (1 - rate) / images):.3f}"


def conformal(corpus: Path | None, folder: Path) -> Rows:
    for name in *SETS, "strain":
        found = [fold.evaluation() for fold in folds(corpus, name)]
        dice = [each.dice["findings"] for each in found if each.dice]
        yield {
            "set": name,
            "false alarms": cell(found, "conformal", "false_alarms"),
            "found": cell(found, "conformal", "detections"),
            "located": cell(found, "conformal", "located"),
            "Dice": f"{np.mean(dice):.2f}" if dice else "",
            "noise checks passed": sum(
                bool(fold.profile.header["noise_fits"]) for fold in folds(corpus, name)
            ),
        }


def credit(corpus: Path | None, folder: Path) -> Rows:
    """What the model finds by itself, and what the scan finds without it."""
    for name in *SETS, "strain":
        found = [fold.evaluation() for fold in folds(corpus, name)]
        alone = [fold.evaluation("scan") for fold in folds(corpus, name, with_model=False)]
        yield {
            "set": name,
            "scan alone: found": cell(
                [fold.evaluation("scan") for fold in folds(corpus, name)], "conformal", "detections"
            ),
            "model's score: false alarms": cell(found, "model", "false_alarms"),
            "model's score: found": cell(found, "model", "detections"),
            "squared error: found": cell(found, "squared_error", "detections"),
            "scan, no model: false alarms": cell(alone, "conformal", "false_alarms"),
            "scan, no model: found": cell(alone, "conformal", "detections"),
        }


def selective(corpus: Path | None, folder: Path) -> Rows:
    """Counts among the images with a region, at a threshold that 30% of normal images reach."""
    for name in SETS:
        row = {"set": name}
        for select in "region", "peak":
            pvalues: dict[str, list[float]] = {"false alarms": [], "found": []}
            for i, fold in enumerate(folds(corpus, name)):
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


def _by_families(fold: Fold) -> Callable[[frozenset[str]], float]:
    """The share of the anomalies that any families of layers find."""
    test = onnx_si.SelectiveTest(fold.model, profile=fold.profile, search="none", jobs=1)
    scan = fold.profile.scan
    features = []
    assert isinstance(scan, Scan)
    for result in test.run_many(fold.data["anomalous"]):
        assert result.maps
        image, output = np.array([result.maps.image, result.maps.output], np.float32)[:, None]
        features.append(scan.baseline.features(scan.feature_maps, Samples(image, output, None)))
    rows = np.vstack(features)

    def found(families: frozenset[str]) -> float:
        used = counted_features(scan.feature_maps, "both") & np.repeat(
            [x.kind.family in families for x in scan.feature_maps], 2
        )
        ranking = Ranking(scan.standardisation.statistics(scan.features, used), scan.groups)
        return float(np.mean(scan.standardisation.statistics(rows, used) > ranking.critical(ALPHA)))

    return found


def left_out(corpus: Path | None, folder: Path) -> Rows:
    """For each set, the families of layers are chosen on the others: any that does not help them
    is dropped, one at a time."""
    measured = {name: [*map(_by_families, folds(corpus, name))] for name in SETS}
    everything = frozenset(kind.family for kind in KINDS.values())

    @functools.cache
    def power(families: frozenset[str], *names: str) -> float:
        return float(np.mean([found(families) for name in names for found in measured[name]]))

    for name in SETS:
        others = [other for other in SETS if other != name]
        chosen = everything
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
        }


main = measure.command(__doc__, conformal, credit, selective, left_out)

if __name__ == "__main__":
    main()
