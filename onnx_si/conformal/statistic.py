"""What a statistic of the conformal p-value is: how it is fitted, stored and measured."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from onnx_si.base.arrays import AnyArray, namespace
from onnx_si.base.layout import Shape, mask_on
from onnx_si.conformal import findings
from onnx_si.conformal.findings import Places
from onnx_si.conformal.hiding import Hiding
from onnx_si.conformal.normal_set import NormalSet
from onnx_si.conformal.split import Split
from onnx_si.records.options import Options
from onnx_si.stats.conformal import Ranking

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Scored:
    """An image as the model was `shown` it, with masked pixels filled in, and the model's `output`.

    `mask` is the image's own. `eligible` marks the pixels that are neither masked nor context.
    `scorer` gives the model's score of every pixel.
    """

    shown: AnyArray
    output: AnyArray
    mask: np.ndarray | None
    eligible: np.ndarray
    scorer: Callable[[], AnyArray]

    @cached_property
    def score(self) -> AnyArray:
        """The model's score, which is minus infinity at a pixel that is not eligible."""
        return only_where(self.eligible, self.scorer(), -math.inf)


def only_where(marked: np.ndarray, values: AnyArray, elsewhere: float) -> AnyArray:
    if marked.all():
        return values
    xp = namespace(values)
    return xp.where(xp.asarray(mask_on(marked, values.shape)), values, elsewhere)


@dataclass(frozen=True)
class Measure:
    """One image's `statistic`, as an array of one value, and the `ranking` that gives its p-value.

    `heat` gives a map of the shape `grid`, with the statistic of each pixel alone. `places` takes a
    ranking and a level, and gives what passes. `values` is the map that the statistic is the
    largest of, if any.
    """

    statistic: AnyArray
    ranking: Ranking
    heat: Callable[[], AnyArray]
    places: Callable[[Ranking, float], Places]
    grid: Shape
    values: AnyArray = None

    @classmethod
    def of_map(cls, values: AnyArray, ranking: Ranking, family: str) -> Self:
        """For a statistic that is the largest of a map. Minus infinity marks a hidden pixel."""
        xp = namespace(values)
        largest = xp.reshape(xp.max(values), (1,))

        def heat() -> AnyArray:
            return xp.maximum(values, xp.min(xp.where(values > -math.inf, values, math.inf)))

        places = partial(findings.places_of_map, values, family)
        return cls(largest, ranking, heat, places, values.shape, values)

    @property
    def pvalue(self) -> float:
        return self.ranking.pvalue(float(self.statistic[0]))


@dataclass(frozen=True)
class Fitting:
    """What a statistic learns from. `scored` gives the normal image of an index, after the model.

    `windows` are the sizes that the user asked for. `statistics` are those fitted so far, with
    their `values`. `labelled` gives each labelled image's largest score beyond its true mask, and
    its group.
    """

    images: NormalSet
    split: Split
    hiding: Hiding
    scored: Callable[[int], Scored]
    options: Options
    windows: Sequence[int] | None
    statistics: dict[str, "Statistic"]
    labelled: Callable[[Hiding], tuple[list[float], list[str]]] | None = None
    values: dict[str, dict[int, float]] = field(default_factory=dict)


@dataclass(frozen=True)
class Archive:
    """A profile's file, for images of `grid`. `statistics` are those read from it so far."""

    version: int
    header: Mapping[str, Any]
    arrays: Arrays
    grid: Shape
    statistics: dict[str, "Statistic"]

    def named(self, prefix: str, kind: type = np.float32) -> Arrays:
        """The arrays whose names start with `prefix`, under the rest of their names."""
        names = [name for name in self.arrays if name.startswith(prefix)]
        return {name.removeprefix(prefix): np.asarray(self.arrays[name], kind) for name in names}

    def hiding(self, usual: np.ndarray) -> Hiding:
        mask = self.arrays["mask"] != 0 if self.header["masks"] == "one" else None
        require_shapes(usual.shape == self.grid, mask is None or mask.shape == self.grid)
        return Hiding(usual, mask, self.header["masks"] == "own", self.version > 2)


def require_shapes(*agree: object) -> None:
    if not all(agree):
        raise ValueError("its arrays differ in shape")


class Wording(NamedTuple):
    """What the text calls a statistic's `pvalue`, its `value`, and its `method` in a table."""

    pvalue: str
    value: str
    method: str
    explanation: str


class Statistic(ABC):
    """A fixed function of one image, with its values on the calibration images.

    It may learn from the training split alone: that makes the rank of a new image exact.
    """

    wording: ClassVar[Wording]
    hiding: Hiding

    @classmethod
    @abstractmethod
    def fit(cls, normal: Fitting) -> tuple["Statistic | None", dict[int, float]]:
        """The statistic, or None if these images cannot give it; and its values on them, by
        index."""

    @classmethod
    @abstractmethod
    def stored(cls, archive: Archive) -> "Statistic | None":
        """The inverse of `arrays`. It is None for a profile that lacks this statistic."""

    @abstractmethod
    def arrays(self) -> Mapping[str, np.ndarray | None]:
        """What a profile stores of it."""

    @abstractmethod
    def ranking(self, options: Options) -> Ranking:
        """Its values on the calibration images."""

    @abstractmethod
    def measure(self, image: Scored, options: Options) -> Measure | None:
        """None if the image has no value. It keeps to the array API, so an export can trace it."""

    def changed(self, fitted: Options, options: Options) -> list[str]:
        """The `options` of a test that make it another function than it was with those `fitted`."""
        return ["score"] if (fitted.score == "output") != (options.score == "output") else []
