"""The model's own score, as traced arrays. `selection/score.py` makes it of rules, for a search."""

import functools

from onnx_si.base.arrays import AnyArray, namespace, sliced
from onnx_si.records.options import Options
from onnx_si.scan.neighbours import extended
from onnx_si.selection.score import Filter


def score_of(
    image: AnyArray, output: AnyArray, options: Options, filters: list[tuple[Filter, float]]
) -> AnyArray:
    """At each pixel of (channels or 1, *spatial), the largest of any filter."""
    xp = namespace(image)
    signed = output if options.score == "output" else image - output
    scores = []
    for smoothing, gain in filters:
        score = _smoothed(signed, smoothing) * (-gain if options.direction == "darker" else gain)
        if options.direction == "both":
            score = abs(score)
        if options.score == "channel-sum":
            score = xp.sum(score, axis=0, keepdims=True)
        scores.append(score)
    return functools.reduce(xp.maximum, scores)


def _smoothed(values: AnyArray, smoothing: Filter) -> AnyArray:
    reach = smoothing.size // 2
    taps = smoothing.taps(smoothing.size).tolist()
    for axis in range(1, values.ndim) if reach else ():
        length = values.shape[axis]
        longer = extended(values, axis, reach, reach, "constant")
        values = sum(tap * sliced(longer, axis, at, at + length) for at, tap in enumerate(taps))
    return values
