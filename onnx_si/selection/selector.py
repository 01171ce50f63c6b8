"""From an image to its reconstruction, its scores and the region that they select."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from onnx_si.base.arrays import AnyArray, namespace
from onnx_si.base.messages import OptionError
from onnx_si.graph.network import Network
from onnx_si.graph.program import Builder, Program
from onnx_si.graph.runtime import TOLERANCE, largest
from onnx_si.records.options import Options
from onnx_si.selection.rules import Choice, Peak, Region, SelectionRule
from onnx_si.selection.score import Filter, OnArrays, add_score, is_absolute

# What `--select` can name.
SELECTIONS: dict[str, type[SelectionRule]] = {
    "region": Region,
    "peak": Peak,
}


def rule_of(options: Options) -> SelectionRule:
    kind, colon, detail = options.select.partition(":")
    if kind not in SELECTIONS:
        raise OptionError(f"--select {options.select}: expected {' or '.join(SELECTIONS)}")
    return SELECTIONS[kind].of(options, detail if colon else None)


@dataclass(frozen=True)
class Detection:
    """`output` is onnxruntime's, as (channels, *spatial)."""

    output: np.ndarray
    choice: Choice


class Selector:
    def __init__(self, network: Network, options: Options) -> None:
        self.network = network
        self.rule = rule_of(options)
        self.absolute = is_absolute(options)
        filters = self.rule.filters(len(network.grid) - 1)
        if network.grid[1:] == (1,):  # A table's columns have no neighbours to average.
            filters = [(Filter(), 1.0)]
        self._add_score = partial(add_score, grid=network.grid, options=options, filters=filters)
        builder = Builder(network.device, image=(network.size,), output=(math.prod(network.grid),))
        self.program = builder.finish(self._add_score(builder, "image", "output")).fused()
        self.shape = (len(filters), -1, *network.grid[1:])
        self.by_rules = options.method != "sampled" and options.search != "none"

    @property
    def precise(self) -> Program | None:
        """The model in float64, if a search would use that."""
        return self.network.rules.program if self.by_rules else None

    def output(self, image: np.ndarray) -> np.ndarray:
        output = self.network.reconstruct(image.reshape(1, -1)).astype(np.float64)
        if not np.isfinite(output).all():
            raise self.network.not_finite(image.ravel(), "for this image")
        return output.reshape(self.network.grid)

    def __call__(
        self, image: np.ndarray, eligible: np.ndarray, output: np.ndarray | None = None
    ) -> Detection:
        """`eligible` marks the pixels that may be in a region. `output` saves a pass, if known."""
        device = self.network.device
        output = self.output(image) if output is None else output
        flat = image.reshape(1, -1)
        made = output.reshape(1, -1)
        choice = self._choice(flat, made, eligible)
        if self.by_rules and choice.margin <= TOLERANCE * largest(flat, made)[0] and self.precise:
            # float32 cannot tell the choice, and the search will decide it in float64.
            made = device.download(self.precise.forward(image=device.upload(flat)))
            choice = self._choice(flat, made, eligible)
        return Detection(output, choice)

    def _choice(self, image: np.ndarray, output: np.ndarray, eligible: np.ndarray) -> Choice:
        return self.rule.choose(self.program, self._scores(image, output), eligible)

    def score(self, image: AnyArray, output: AnyArray) -> AnyArray:
        """Each pixel's score, as (channels or 1, *spatial): the largest by any filter."""
        return namespace(image).max(self._scores(image, output), axis=0)

    def _scores(self, image: AnyArray, output: AnyArray) -> AnyArray:
        xp = namespace(image)
        image, output = (xp.reshape(each, (1, -1)) for each in (image, output))
        if xp is np:
            device = self.network.device
            scores = self.program.forward(image=device.upload(image), output=device.upload(output))
            scores = device.download(scores)
        else:
            scores = self._add_score(OnArrays(), image, output)
        return xp.reshape(abs(scores) if self.absolute else scores, self.shape)
