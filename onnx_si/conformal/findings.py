"""The places that pass the level: where each is, its outline, and what found it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from onnx_si.base.layout import Shape, any_channel, mask_on
from onnx_si.base.morphology import labelled, within_steps
from onnx_si.conformal.sizes import Block, Excess, widened, within
from onnx_si.records.results import ScanFinding
from onnx_si.scan.feature_maps import WHOLE_ERROR, FeatureMap
from onnx_si.scan.features import Reading
from onnx_si.stats.conformal import Ranking

# An outline stays within so many pixels of the windows that pass the level.
REACH = 5

# It starts from the largest deviation within so many pixels of the finding's peak.
START_REACH = 2

# It takes the pixels that rise above their surroundings by this share of what its start does.
LEAST_SHARE = 0.2


def outline(deviations: np.ndarray, passing: np.ndarray, peak: Shape) -> np.ndarray:
    """The connected pixels that deviate in the same direction as `peak`, and nearly as far.

    Both arrays are (channels, *spatial). `passing` marks the centres of the finding's windows.
    """

    heights = deviations if deviations[peak] >= 0 else -deviations
    near = within_steps(passing, REACH)
    surroundings = heights[near & ~passing]
    ground = 0.0
    if 2 * np.count_nonzero(surroundings > 0) >= surroundings.size > 0:
        ground = max(float(np.median(surroundings)), 0.0)
    channel, *place = peak
    around_peak = [slice(max(at - START_REACH, 0), at + START_REACH + 1) for at in place]
    top = float(heights[channel][tuple(around_peak)].max())
    high = near & (heights >= ground + LEAST_SHARE * (top - ground))
    if deviations.ndim == 2:  # A sensor's finding stays with that sensor.
        high[np.arange(len(high)) != channel] = False
    high[peak] = True
    labels, _ = labelled(any_channel(high)[0])
    return high & (labels == labels[*place])


# A vague peak moves to where the sharp map is at least this many times as large.
FAR_SHARPER = 2

# An outline follows the windows of 3, which noise cannot break up, plus this much of single pixels.
PIXEL_WEIGHT = 2


@dataclass(frozen=True)
class Part:
    """A connected set of pixels: over all channels of a picture, or of one sensor.

    It is strongest at `peak`. `passing` and `outline` are (channels, *spatial) within `block`. The
    first marks the centres of the windows that pass the level, and the second the anomaly itself.
    """

    strength: float
    peak: Shape
    family: str
    block: Block
    passing: np.ndarray
    outline: np.ndarray
    found_by: str = "scan"

    def touches(self, marks: np.ndarray) -> bool:
        """In any channel of a picture, or in its own column or sensor."""
        inside = marks[:, *self.block]
        if marks.ndim == 2 and len(self.outline) > 1:
            return bool((inside & self.outline).any())
        return bool((inside.any(axis=0) & self.outline.any(axis=0)).any())


@dataclass(frozen=True)
class Places:
    """The `parts` that pass a level, the strongest first. `peak` is the most unusual pixel, whether
    or not it passes, and `window` the size of the window that it is the centre of, if any."""

    parts: list[Part]
    peak: Shape
    window: int | None = None


def _argmax(values: np.ndarray) -> Shape:
    return tuple(map(int, np.unravel_index(values.argmax(), values.shape)))


def _argmax_in(block: Block, values: np.ndarray, among: np.ndarray) -> Shape:
    """The place in all of `values` of the largest that is marked `among` those of `block`."""
    return _placed(_argmax(np.where(among, values[:, *block], -np.inf)), block)


def _placed(in_block: Shape, block: Block) -> Shape:
    channel, *offsets = in_block
    return channel, *(int(along.start) + offset for along, offset in zip(block, offsets))


def _connected(heat: np.ndarray, passing: np.ndarray, family: str) -> list[Part]:
    """The parts of `passing`, the strongest first."""
    if not passing.any():
        return []
    if passing.ndim == 2:  # Channels touch each other in a picture, but not in a table or a log.
        apart = np.zeros((2 * len(passing), passing.shape[1]), bool)
        apart[::2] = passing
        labels, boxes = labelled(apart)
        labels = labels[::2]
        boxes = [box[1:] for box in boxes]
    else:
        labels, boxes = labelled(any_channel(passing)[0])
        labels = labels[None]
    parts = []
    for label, block in enumerate(boxes, 1):
        inside = passing[:, *block] & (labels[:, *block] == label)
        peak = _argmax_in(block, heat, inside)
        parts.append(Part(float(heat[peak]), peak, family, block, inside, inside))
    return sorted(parts, key=lambda part: -part.strength)


def places_of_map(values: np.ndarray, family: str, ranking: Ranking, alpha: float) -> Places:
    """For a statistic that is the largest of these `values`."""
    parts = _connected(values, values > ranking.critical(alpha), family)
    return Places([replace(part, found_by=family) for part in parts], _argmax(values))


def _strongest_window(reading: Reading) -> tuple[Shape, int]:
    """The centre and the size of the window that stands out most."""
    feature = max(reading.local_features, key=reading.strengths.__getitem__)
    feature_map = reading.feature_map(feature)
    channel, *place = _argmax(reading.side(feature)[0])
    corner = channel, *(at * feature_map.stride for at in place)
    return _middle(corner, feature_map, reading.grid), feature_map.window


def places_of_scan(
    reading: Reading, visible: np.ndarray | None, ranking: Ranking, alpha: float
) -> Places:
    """The whole image is a part too, and the first, if its error is rarer than any window."""
    parts = _local_parts(reading, ranking.critical(alpha))
    peak, window = _strongest_window(reading)
    peak = parts[0].peak if parts else peak
    statistic = float(reading.statistic[0])
    pvalue = ranking.pvalue(statistic)
    if pvalue <= alpha and not (parts and ranking.pvalue(parts[0].strength) == pvalue):
        whole = np.ones(reading.grid, bool) if visible is None else mask_on(visible, reading.grid)
        block = tuple(slice(0, length) for length in reading.grid[1:])
        parts.insert(0, Part(statistic, peak, WHOLE_ERROR, block, whole, whole))
    return Places(parts, peak, window)


def _local_parts(reading: Reading, critical: float) -> list[Part]:
    features = [k for k in reading.local_features if reading.strengths[k] > critical]
    if not features:
        return []
    heat, sources = reading.hottest(features)
    # The heat is in float32. The exact statistic decides for the strongest window.
    strongest = max(reading.strengths[k] for k in features)
    passing = (heat > np.float64(critical)) | (heat == heat.max())
    first, *others = _connected(heat, passing, "")
    parts = [replace(first, strength=strongest)]
    parts += [replace(part, strength=min(part.strength, strongest)) for part in others]
    parts = [part for part in parts if part.strength > critical]
    feature_maps = [reading.feature_map(int(sources[part.peak])) for part in parts]
    parts = [
        replace(
            part, family=feature_map.kind.family, peak=_middle(part.peak, feature_map, reading.grid)
        )
        for part, feature_map in zip(parts, feature_maps)
    ]
    pixels = reading.map_of(reading.finest)[0] if reading.finest else None
    if reading.is_log and pixels is not None:
        parts = [
            _at_its_sample(part, feature_map, np.abs(pixels))
            for part, feature_map in zip(parts, feature_maps)
        ]
    if reading.guide is None:
        return parts
    guide = reading.map_of(reading.guide)[0]
    if not reading.is_log:
        parts = [
            _pointed(part, feature_map, guide) for part, feature_map in zip(parts, feature_maps)
        ]
    sharpened = guide if pixels is None else guide + PIXEL_WEIGHT * pixels
    claimed = passing.copy()
    return [
        _outlined(part, feature_map, sharpened, claimed)
        for part, feature_map in zip(parts, feature_maps)
    ]


def _at_its_sample(part: Part, feature_map: FeatureMap, sizes: np.ndarray) -> Part:
    """`part`, with its peak on the sample of largest `sizes` in its strongest window."""
    channel, centre = part.peak
    (window,) = widened((slice(centre, centre + 1),), feature_map.window // 2, sizes.shape[1:])
    return replace(part, peak=(channel, window.start + int(sizes[channel, window].argmax())))


def _outlined(part: Part, feature_map: FeatureMap, guide: np.ndarray, claimed: np.ndarray) -> Part:
    """`part`, with its outline, which it adds to the `claimed` pixels.

    A vague `feature_map` finds what no sharp map need show, so its windows' centres stay in the
    outline.
    """
    peak = part.peak
    block = widened(part.block, max(REACH, feature_map.window // 2), guide.shape[1:])
    passing = np.zeros(guide[:, *block].shape, bool)
    passing[:, *within(part.block, block)] = part.passing
    peak_in_block = peak[0], *(at - along.start for at, along in zip(peak[1:], block))
    pixels = outline(guide[:, *block], passing, peak_in_block)
    pixels &= passing | ~claimed[:, *block]
    if feature_map.is_vague:
        pixels |= passing
    claimed[:, *block] |= pixels
    return replace(part, block=block, passing=passing, outline=pixels)


def _middle(corner: Shape, feature_map: FeatureMap, grid: Shape) -> Shape:
    """The middle of the pixels that one value of a coarse map covers, from their `corner`."""
    channel, *place = corner
    return channel, *(min(at + feature_map.stride // 2, n - 1) for at, n in zip(place, grid[1:]))


def _pointed(part: Part, feature_map: FeatureMap, guide: np.ndarray) -> Part:
    """`part`, with a vague peak moved within its window to where `guide` is far larger."""
    if not feature_map.is_vague:
        return part
    near = np.zeros(part.passing.shape[1:], bool)
    offsets = (at - along.start for at, along in zip(part.peak[1:], part.block))
    centre = tuple(slice(offset, offset + 1) for offset in offsets)
    near[widened(centre, feature_map.window // 2, near.shape)] = True
    sizes = np.where(part.passing & near, np.abs(guide[:, *part.block]), -1)
    if FAR_SHARPER * abs(guide[part.peak]) > sizes.max():
        return part
    return replace(part, peak=_placed(_argmax(sizes), part.block))


def mask_of(parts: list[Part], grid: Shape) -> np.ndarray:
    """The outlines together. That of the whole image counts only where there is no other."""
    mask = np.zeros(grid, bool)
    for part in [part for part in parts if part.family != WHOLE_ERROR] or parts:
        mask[:, *part.block] |= part.outline
    return mask


def described(
    parts: list[Part],
    ranking: Ranking,
    alpha: float,
    excess: Excess,
    region: np.ndarray,
    core: np.ndarray | None,
) -> tuple[ScanFinding, ...]:
    """A finding for each part, on the model's pixels and scale. `region` is the model's."""
    sizes = excess.sizes([(part.block, part.passing) for part in parts], alpha)
    findings = []
    for part, size in zip(parts, sizes):
        bounded = math.isfinite(size.margin)
        findings.append(
            ScanFinding(
                pvalue=ranking.pvalue(part.strength),
                peak=list(part.peak),
                size=int(part.outline.sum()),
                box=size.box,
                excess=size.excess,
                excess_low=size.excess - size.margin if bounded else None,
                excess_high=size.excess + size.margin if bounded else None,
                confirmed=abs(size.excess) > size.margin,
                layer=part.family,
                found_by=part.found_by,
                in_region=part.touches(region),
                in_core=None if core is None else part.touches(core),
            )
        )
    return tuple(findings)
