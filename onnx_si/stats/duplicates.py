"""Leave out the normal images that are proven to repeat others: exact copies, and overlaps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from onnx_si.stats.overlaps import Images, Repeats, overlaps

# Images of fewer different values, such as blank ones, can be equal by chance. So they all stay.
FEWEST_LEVELS = 16


@dataclass(frozen=True)
class Distinct:
    """None of the `kept` images repeats one of another group. The other two list the rest."""

    kept: np.ndarray
    overlapping: np.ndarray
    copies: np.ndarray


def distinct(
    images: Images, hashes: Sequence[int], groups: np.ndarray, known: Repeats | None = None
) -> Distinct:
    """`images` are (channels, *spatial). `known` gives overlaps that need not be looked for."""
    apart = _thinned(groups, known or overlaps(images))
    remaining = np.flatnonzero(apart)
    equal: dict[int, list[int]] = {}
    for place, index in enumerate(remaining.tolist()):
        equal.setdefault(hashes[index], []).append(place)

    def copies(place: int) -> np.ndarray:
        index = int(remaining[place])
        same = equal[hashes[index]]
        proven = len(same) > 1 and len(np.unique(images[index])) >= FEWEST_LEVELS
        return np.array(same if proven else [], int)

    single = _thinned(groups[remaining], copies)
    return Distinct(remaining[single], np.flatnonzero(~apart), remaining[~single])


def _thinned(groups: np.ndarray, repeats: Repeats) -> np.ndarray:
    """Marks a choice without repeats across groups.

    Its order is random: windows taken end to end could all fall on one phase of a periodic signal.
    """
    kept = np.zeros(len(groups), bool)
    dropped = np.zeros(len(groups), bool)
    for i in np.random.default_rng(0).permutation(len(groups)).tolist():
        if not dropped[i]:
            kept[i] = True
            others = repeats(i)
            dropped[others[groups[others] != groups[i]]] = True
    return kept
