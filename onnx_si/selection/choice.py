"""What every way to select a region has in common."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from onnx_si.base.layout import any_channel
from onnx_si.graph.program import Program
from onnx_si.records.options import Options
from onnx_si.search.event import Event
from onnx_si.selection.filters import Filter


@dataclass(frozen=True)
class Choice:
    """`region` and `score` are (channels, *spatial); the score has one channel if all share it.

    A change of `margin` in some score would change the choice. `log_choices` is the logarithm of
    the number of regions that could have been chosen.
    """

    region: np.ndarray
    score: np.ndarray
    max_score: float | None
    margin: float
    log_choices: float
    event: Event


class Rule(Protocol):
    """`open_ended` says that its truncation sets often have no end."""

    open_ended: ClassVar[bool]

    @classmethod
    def of(cls, options: Options, detail: str | None) -> "Rule":
        """From the options, and whatever follows the colon in `--select`."""

    def filters(self, axes: int) -> list[tuple[Filter, float]]:
        """The filter and the gain of each score map, for images of so many spatial axes."""

    def choose(self, program: Program, scores: np.ndarray, eligible: np.ndarray) -> Choice:
        """`scores` is (maps, channels or 1, *spatial), and `eligible` (channels, *spatial)."""


def watched_in(scores: np.ndarray, eligible: np.ndarray) -> np.ndarray:
    """The scores of one map that count: a shared one does if any of its channels is eligible."""
    return eligible if scores.shape[1:] == eligible.shape else any_channel(eligible)
