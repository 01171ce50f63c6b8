"""Sets of real numbers that are unions of intervals."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

Interval = tuple[float, float]


@dataclass(frozen=True)
class IntervalSet:
    """Disjoint intervals of positive width, in rising order. Single points do not count."""

    parts: tuple[Interval, ...] = ()

    @classmethod
    def of(cls, intervals: Iterable[Interval]) -> "IntervalSet":
        """The union of any intervals."""
        parts: list[Interval] = []
        for low, high in sorted(intervals):
            if not low < high:
                continue
            if parts and low <= parts[-1][1]:
                parts[-1] = (parts[-1][0], max(parts[-1][1], high))
            else:
                parts.append((low, high))
        return cls(tuple(parts))

    def __iter__(self) -> Iterator[Interval]:
        return iter(self.parts)

    def __len__(self) -> int:
        return len(self.parts)

    def __contains__(self, point: float) -> bool:
        return any(low <= point <= high for low, high in self.parts)

    def __or__(self, other: "IntervalSet") -> "IntervalSet":
        if not (self.parts and other.parts):
            return self if self.parts else other
        return IntervalSet.of(self.parts + other.parts)

    def __invert__(self) -> "IntervalSet":
        ends = [-math.inf, *self.ends, math.inf]
        return IntervalSet(tuple((a, b) for a, b in zip(ends[::2], ends[1::2]) if a < b))

    def __sub__(self, other: "IntervalSet") -> "IntervalSet":
        return self & ~other if self.parts and other.parts else self

    def __and__(self, other: "IntervalSet") -> "IntervalSet":
        parts = []
        i = 0
        j = 0
        while i < len(self.parts) and j < len(other.parts):
            (a, b) = self.parts[i]
            (c, d) = other.parts[j]
            if a < d and c < b:
                parts.append((max(a, c), min(b, d)))
            i = i + (b <= d)
            j = j + (d <= b)
        return IntervalSet(tuple(parts))

    def clipped(self, low: float, high: float) -> "IntervalSet":
        cut = [(max(a, low), min(b, high)) for a, b in self.parts]
        return IntervalSet(tuple((a, b) for a, b in cut if a < b))

    def around(self, point: float) -> Interval:
        """The interval that holds `point`."""
        return next((low, high) for low, high in self.parts if low <= point <= high)

    @property
    def ends(self) -> list[float]:
        return [end for part in self.parts for end in part]

    @property
    def length(self) -> float:
        return sum(high - low for low, high in self.parts)
