"""Tell from the first normal images whether their last axis holds a table's columns."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from onnx_si.images.image import Image
from onnx_si.images.listing import Entry, Listing
from onnx_si.pipeline.pipeline import Pipeline
from onnx_si.stats.exchangeability import far_outside

# Neighbours along a signal correlate by this much more than places far apart do.
ORDERED_LEAD = 0.15

# Columns have their own units if the spreads of neighbours usually differ by this factor.
OWN_UNITS = 1.6

# Far columns are related if they correlate by so many times what chance gives.
BEYOND_CHANCE = 1.5

# A sheet of up to so many columns is a table unless it shows an order. A wider one is a signal
# unless it shows that it has none.
MOST_COLUMNS = 64

# A sheet's order is held against so many others. Fewer columns than these have too few orders.
ORDERS = 1000
FEWEST_SAMPLES = 7

# Fewer rows show nothing, and longer ones are signals.
FEWEST_ROWS = 10
LONGEST = 1024


def has_no_order(rows: np.ndarray, from_sheet: bool) -> bool:
    """Whether the columns of `rows` are separate quantities, and no samples of a signal."""
    count, width = rows.shape
    if count < FEWEST_ROWS or not 1 < width <= LONGEST:
        return False
    spreads = rows.std(axis=0)
    varying = spreads > 1e-12 * np.abs(rows).max(axis=0)
    if varying.sum() < 4:
        return from_sheet and width <= MOST_COLUMNS
    if np.median(np.abs(np.diff(np.log(spreads[varying])))) > math.log(OWN_UNITS):
        return True
    signed = np.corrcoef(rows[:, varying].T)
    if from_sheet and width <= MOST_COLUMNS and not _order_beats_chance(signed):
        return True
    correlations = np.abs(signed)
    far = correlations[np.triu_indices(len(correlations), max(len(correlations) // 3, 2))]
    lead = np.median(np.diagonal(correlations, 1)) - np.median(far)
    if lead > ORDERED_LEAD + 1 / math.sqrt(count):
        return False
    if width > MOST_COLUMNS:
        return False
    related = np.sqrt(np.mean(far**2)) > BEYOND_CHANCE / math.sqrt(count) + 0.02
    return from_sheet or bool(related)


def _order_beats_chance(correlations: np.ndarray) -> bool:
    """Whether neighbours are more alike than in any of many other orders. Related columns often
    lie side by side by chance."""
    count = len(correlations)
    orders = np.random.default_rng(0).permuted(np.tile(np.arange(count), (ORDERS, 1)), axis=1)
    others = orders[(np.abs(np.diff(orders)) != 1).any(axis=1)]
    alike = correlations[others[:, :-1], others[:, 1:]].sum(axis=1)
    return count >= FEWEST_SAMPLES and np.trace(correlations, 1) > alike.max()


# So many images are looked at, or fewer if they already hold so many values.
FIRST_IMAGES = 300
ENOUGH_VALUES = 2**22


def with_columns_decided(pipeline: Pipeline, listing: Listing) -> tuple[Pipeline, Listing]:
    """`pipeline`, or one that takes columns as channels; and the whole `listing` once more."""
    spec = pipeline.model.input.spec
    decided = pipeline.options.layout is not None or pipeline.has_columns
    if decided or spec.channel_axis is not None or len(spec.dims) > 2:
        return pipeline, listing
    taken, images = _first_images(pipeline, listing)
    if not isinstance(listing, list):
        listing = itertools.chain(taken, listing)
    if _are_columns(pipeline, images):
        pipeline = replace(pipeline, has_columns=True)
    return pipeline, listing


def _first_images(pipeline: Pipeline, listing: Iterable[Entry]) -> tuple[list[Entry], list[Image]]:
    """The entries that were taken from `listing`, and enough of their images."""
    taken: list[Entry] = []
    images: list[Image] = []
    reader = None
    for entry in itertools.islice(listing, FIRST_IMAGES):
        taken.append(entry)
        reader = reader or pipeline.reader.like(entry).alone()
        for read in reader.many([entry]):
            if not isinstance(read, Image):
                continue
            images.append(read)
            if len(images) == FIRST_IMAGES or len(images) * read.values.size >= ENOUGH_VALUES:
                return taken, images
    return taken, images


def _are_columns(pipeline: Pipeline, images: list[Image]) -> bool:
    if not images or len({image.values.shape for image in images}) > 1:
        return False
    channels, *lengths = images[0].values.shape
    from_sheet = images[0].names is not None
    # An array of two axes is a picture if the model has a channel axis for it.
    is_log = len(lengths) == 2 and (from_sheet or not pipeline.model.input.spec.known)
    if channels > 1 or not (len(lengths) == 1 or is_log) or images[0].is_picture:
        return False
    if len(lengths) == 1 and pipeline.reader.preparation.any_size:
        return False
    rows = np.concatenate([image.values.reshape(-1, lengths[-1]) for image in images])
    return has_no_order(rows[~far_outside(np.stack([rows, rows], axis=1))], from_sheet)
