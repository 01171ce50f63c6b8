"""Tell from the first normal images whether their last axis holds a table's columns."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from onnx_si.api.selective import SelectiveTest
from onnx_si.files.images import Image
from onnx_si.files.listing import Entry
from onnx_si.stats.ordering import has_no_order

# So many images are looked at, or fewer if they already hold so many values.
FIRST_IMAGES = 300
ENOUGH_VALUES = 2**22


def with_columns_decided(
    test: SelectiveTest, listing: list[Entry] | Iterator[Entry]
) -> tuple[SelectiveTest, list[Entry] | Iterator[Entry]]:
    """`test`, or one that takes columns as channels; and the whole `listing` once more."""
    if not test.may_take_columns:
        return test, listing
    taken, images = _first_images(test, listing)
    if not isinstance(listing, list):
        listing = itertools.chain(taken, listing)
    if _are_columns(test, images):
        return test.with_columns(), listing
    return test, listing


def _first_images(test: SelectiveTest, listing: Iterable[Entry]) -> tuple[list[Entry], list[Image]]:
    """The entries that were taken from `listing`, and enough of their images."""
    taken: list[Entry] = []
    images: list[Image] = []
    reader = None
    for entry in itertools.islice(listing, FIRST_IMAGES):
        taken.append(entry)
        reader = reader or test.reader.like(entry).alone()
        for read in reader.many([entry]):
            if not isinstance(read, Image):
                continue
            images.append(read)
            if len(images) == FIRST_IMAGES or len(images) * read.values.size >= ENOUGH_VALUES:
                return taken, images
    return taken, images


def _are_columns(test: SelectiveTest, images: list[Image]) -> bool:
    if not images or len({image.values.shape for image in images}) > 1:
        return False
    channels, *lengths = images[0].values.shape
    from_sheet = images[0].names is not None
    # An array of two axes is a picture if the model has a channel axis for it.
    is_log = len(lengths) == 2 and (from_sheet or not test.model.input.spec.known)
    if channels > 1 or not (len(lengths) == 1 or is_log) or images[0].is_picture:
        return False
    if len(lengths) == 1 and test.reader.preparation.any_size:
        return False
    rows = np.concatenate([image.values.reshape(-1, lengths[-1]) for image in images])
    return has_no_order(rows, from_sheet)
