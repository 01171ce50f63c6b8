"""The rows at a sheet's end that sum up the others, and so are no samples."""

import re
from collections.abc import Sequence

import numpy as np

LABEL = re.compile(
    r"((grand|sub) ?)?totals?|sum|mean|average|avg|median|min(imum)?|max(imum)?|range|count"
    r"|s\.?d\.?|st(d|andard)?\.? ?(dev(iation)?|err(or)?)?\.?|sem?|var(iance)?|cv|rsd",
    re.IGNORECASE,
)

# No more rows than this are looked at, and unlabelled ones only in a table of so many columns.
MOST = 12
FEWEST_COLUMNS = 3

# A sheet shows its results rounded, by up to this share of a column's spread.
ROUNDED = 0.01


def count_at_end(values: np.ndarray, labels: Sequence[Sequence[str]]) -> int:
    """`labels` has each row's cells that are no values."""
    for count in range(min(MOST, len(values) - 1), 0, -1):
        samples = values[:-count]
        pairs = zip(values[-count:], labels[-count:])
        if all(_is_labelled(cells) or _sums_up(row, samples) for row, cells in pairs):
            return count
    return 0


def _is_labelled(cells: Sequence[str]) -> bool:
    return any(LABEL.fullmatch(cell.rstrip(": %")) for cell in cells)


def _sums_up(row: np.ndarray, samples: np.ndarray) -> bool:
    if len(row) < FEWEST_COLUMNS or len(samples) < 3:
        return False
    some = samples[:, :64]
    spread = some.std(axis=0, ddof=1)
    results = some.mean(axis=0), some.sum(axis=0), spread, some.std(axis=0)
    return any((np.abs(row[:64] - result) < ROUNDED * spread).all() for result in results)
