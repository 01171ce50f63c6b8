"""The scan as a conformal statistic: how far an image's most unusual window stands out."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from onnx_si.base.arrays import numbered
from onnx_si.conformal import findings
from onnx_si.conformal.hiding import Hiding
from onnx_si.conformal.normal_set import NormalSet, Value
from onnx_si.conformal.scan_version2 import Version2Scan
from onnx_si.conformal.sizes import Excess
from onnx_si.conformal.split import Split
from onnx_si.conformal.statistic import (
    Archive,
    Fitting,
    Measure,
    Scored,
    Statistic,
    Wording,
    require_shapes,
)
from onnx_si.records.options import Options
from onnx_si.scan.baseline import PLAIN, Baseline, MapValues, Samples, Units
from onnx_si.scan.feature_maps import FeatureMap, feature_maps_for, usual_sizes
from onnx_si.scan.features import Reading, Standardisation, counted_features
from onnx_si.scan.training import trained, untrained
from onnx_si.stats.conformal import Ranking


@dataclass(frozen=True)
class Scan(Statistic):
    """The fitted scan, with the calibration images' `features` and `groups`.

    For the findings' intervals, `excesses` has the logarithm of each calibration image's largest
    window mean, over the maps `boxes`. It is None if there was no training split.
    """

    feature_maps: tuple[FeatureMap, ...]
    boxes: tuple[FeatureMap, ...]
    baseline: Baseline
    standardisation: Standardisation
    features: np.ndarray
    groups: np.ndarray
    excesses: np.ndarray | None
    hiding: Hiding
    _rankings: dict[str, Ranking] = field(default_factory=dict, repr=False, compare=False)

    wording = Wording(
        "conformal",
        "scan statistic",
        "conformal (the scan)",
        "The verdict is the scan's, which also finds what the model misses.",
    )

    @classmethod
    def fit(cls, normal: Fitting) -> tuple[Statistic | None, dict[int, float]]:
        images = normal.images
        split = normal.split
        grid = images.first.layout.grid
        is_map = normal.options.score == "output"
        sizes = normal.windows or usual_sizes(grid)

        def calibrated(baseline: Baseline, feature_maps: Sequence[FeatureMap]) -> np.ndarray:
            return np.vstack(
                list(images(partial(baseline.features, feature_maps), split.calibration))
            )

        if split.folds:
            feature_maps = feature_maps_for(grid, is_map, normal.windows)
            boxes = [FeatureMap("image", size) for size in sorted({1, *sizes})]
            units = None if is_map else _units(images, split)
            source = partial(_in_units, images, units)
            baseline, of_training = trained(feature_maps, boxes, is_map, source, split.folds)
            baseline = replace(baseline, units=units)
            excesses = calibrated(baseline, boxes).max(axis=1)
        else:
            feature_maps = [FeatureMap("residual", size) for size in sizes]
            boxes = [FeatureMap("image", 1)]
            baseline = untrained(
                feature_maps, is_map, images.mean(split.inliers), images.outputs.shape
            )
            of_training = np.zeros((0, 2 * len(feature_maps)))
            excesses = None
        standard = Standardisation.of(of_training, feature_maps)
        features = calibrated(baseline, feature_maps)
        groups = numbered(split.groups[split.calibration])
        scan = cls(
            (*feature_maps,),
            (*boxes,),
            baseline,
            standard,
            features,
            groups,
            excesses,
            normal.hiding,
        )
        values = scan.statistics(np.vstack([of_training, features]), normal.options.direction)
        return scan, dict(zip(np.r_[split.training, split.calibration].tolist(), values.tolist()))

    def statistics(self, features: np.ndarray, direction: str) -> np.ndarray:
        return self.standardisation.statistics(
            features, counted_features(self.feature_maps, direction)
        )

    def ranking(self, options: Options) -> Ranking:
        if options.direction not in self._rankings:
            statistics = self.statistics(self.features, options.direction)
            self._rankings[options.direction] = Ranking(statistics, self.groups)
        return self._rankings[options.direction]

    def measure(self, image: Scored, options: Options) -> Measure:
        visible = self.hiding.visible(image.mask)
        maps = MapValues(self.baseline, Samples.one(image.shown, image.output, visible))
        sharp = (
            feature_map
            for feature_map in self.feature_maps
            if feature_map.window == 3 and not feature_map.is_vague
        )
        pixels = FeatureMap("residual", 1)
        reading = Reading(
            feature_maps=self.feature_maps,
            map_of=maps,
            features=maps.features(self.feature_maps),
            standardisation=self.standardisation,
            counted=counted_features(self.feature_maps, options.direction),
            plain=PLAIN,
            grid=image.output.shape,
            guide=next(sharp, None),
            finest=pixels if pixels in self.feature_maps else None,
            is_log=self.baseline.units is not None and image.output.ndim == 2,
        )
        ranking = self.ranking(options)
        places = partial(findings.places_of_scan, reading, visible)
        return Measure(reading.statistic, ranking, reading.heat, places, reading.grid)

    def excess(self, image: np.ndarray, mask: np.ndarray | None) -> Excess:
        """What the findings' sizes are taken from."""
        units = self.baseline.units
        return Excess(
            values=(units(image) if units else image) - self.baseline.centres["image"],
            gains=units.gain.ravel() if units else None,
            visible=self.hiding.visible(mask),
            weights={box.size: self.baseline.weights[box] for box in self.boxes},
            ranking=None if self.excesses is None else Ranking(self.excesses, self.groups),
        )

    def arrays(self) -> dict[str, np.ndarray | None]:
        standard = self.standardisation
        baseline = self.baseline
        units = baseline.units
        return {
            **{f"centre {name}": values for name, values in baseline.centres.items()},
            **{f"moment {name}": values for name, values in baseline.moments.items()},
            **{
                f"weights {feature_map}": values for feature_map, values in baseline.weights.items()
            },
            "units": np.array([units.level, units.gain]) if units else None,
            "standardisation": np.array([standard.centre, standard.spread, standard.slope]),
            "roughness": np.array(standard.usual),
            "features": self.features,
            "groups": self.groups,
            "excesses": self.excesses,
            "usual": None if self.hiding.usual is baseline.centres["image"] else self.hiding.usual,
            "mask": self.hiding.mask,
        }

    @classmethod
    def stored(cls, archive: Archive) -> Statistic | None:
        if archive.version < 3:
            return Version2Scan.stored(archive)
        arrays = archive.arrays
        grid = archive.grid
        centres = archive.named("centre ")
        weights = {
            FeatureMap.parse(name): values for name, values in archive.named("weights ").items()
        }
        units = Units(*np.asarray(arrays["units"], np.float32)) if "units" in arrays else None
        is_map = archive.header["score"] == "output"
        centre, spread, slope = arrays["standardisation"]
        low, high = arrays["roughness"].tolist()
        scan = cls(
            feature_maps=tuple(map(FeatureMap.parse, archive.header["layers"])),
            boxes=tuple(sorted((x for x in weights if x.name == "image"), key=lambda x: x.size)),
            baseline=Baseline(is_map, centres, archive.named("moment "), weights, units),
            standardisation=Standardisation(centre, spread, slope, (low, high)),
            features=arrays["features"],
            groups=arrays["groups"],
            excesses=arrays.get("excesses"),
            hiding=archive.hiding(arrays.get("usual", centres["image"])),
        )
        require_shapes(
            scan.features.shape == (len(scan.groups), 2 * len(scan.feature_maps))
            and len(scan.groups),
            spread.shape == scan.features.shape[1:] and (spread > 0).all(),
            all(values.shape[1:] == grid[1:] for values in centres.values()),
            units is None or units.gain.shape == (grid[0], *[1] * (len(grid) - 1)),
            scan.excesses is None or scan.excesses.shape == scan.groups.shape,
            set(scan.feature_maps) <= weights.keys() and np.bincount(scan.groups).all(),
        )
        return scan


def _units(images: NormalSet, split: Split) -> Units | None:
    """For columns and sensors, and wherever some channels are only context."""
    first = images.first
    channels, *lengths = first.values.shape
    if channels > 1 and len(lengths) == 1:
        units = Units.of(np.array([images.shown(index) for index in split.training]))
    elif first.context:
        units = Units.unchanged(first.values.shape)
    else:
        return None
    return units.only(~np.isin(np.arange(channels), first.context))


def _in_units(
    images: NormalSet, units: Units | None, work: Callable[[Samples], Value], indices: np.ndarray
) -> Iterable[Value]:
    return images(lambda samples: work(samples.in_units(units)), indices)
