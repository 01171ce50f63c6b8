"""Whether the last axis of some samples is a row of columns, which have no neighbours."""

import math

import numpy as np

# Neighbours along a signal correlate by this much more than places far apart do.
ORDERED_LEAD = 0.15

# Columns have their own units if the spreads of neighbours usually differ by this factor.
OWN_UNITS = 1.6

# Far columns are related if they correlate by so many times what chance gives.
BEYOND_CHANCE = 1.5

# A sheet of up to so many columns is a table unless it shows an order. A wider one is a signal
# unless it shows that it has none.
MOST_COLUMNS = 64

# Fewer rows show nothing, and longer ones are signals.
FEWEST_ROWS = 10
LONGEST = 1024


def has_no_order(rows: np.ndarray, from_sheet: bool) -> bool:
    """`rows` is (samples, places). Medians decide, so that one column's unit cannot."""
    count, width = rows.shape
    if count < FEWEST_ROWS or not 1 < width <= LONGEST:
        return False
    spreads = rows.std(axis=0)
    varying = spreads > 1e-12 * np.abs(rows).max(axis=0)
    if varying.sum() < 4:
        return from_sheet and width <= MOST_COLUMNS
    if np.median(np.abs(np.diff(np.log(spreads[varying])))) > math.log(OWN_UNITS):
        return True
    correlations = np.abs(np.corrcoef(rows[:, varying].T))
    far = correlations[np.triu_indices(len(correlations), max(len(correlations) // 3, 2))]
    lead = np.median(np.diagonal(correlations, 1)) - np.median(far)
    if lead > ORDERED_LEAD + 1 / math.sqrt(count):
        return False
    if width > MOST_COLUMNS:
        return False
    related = np.sqrt(np.mean(far**2)) > BEYOND_CHANCE / math.sqrt(count) + 0.02
    return from_sheet or bool(related)
