"""The normal images of a fit, which are read once and kept out of memory."""

import contextlib
import itertools
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Self, TypeVar

import numpy as np

from onnx_si.base import limits
from onnx_si.base.arrays import digest, fingerprint, numbered
from onnx_si.base.atomic import writing
from onnx_si.base.messages import (
    InputError,
    Notice,
    NoticeCounts,
    OnnxSiError,
    describe_shape,
    named,
)
from onnx_si.conformal.hiding import Hiding
from onnx_si.images.image import Gap, Image, Origin, Read, Unread
from onnx_si.images.listing import Entry, Sources
from onnx_si.images.reader import Reader
from onnx_si.images.unpacking import Scaling
from onnx_si.scan.baseline import Samples
from onnx_si.stats.duplicates import Repeats
from onnx_si.stats.exchangeability import channel_ranges

IN_MEMORY = 2**25


class Spool:
    """Arrays of one shape by index, which go to a file if they are many. Threads may share it."""

    def __init__(self, kind: type) -> None:
        self.kind = np.dtype(kind)
        self.shape = tuple[int, ...]()
        self.count = 0
        self._lock = threading.Lock()
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY)  # noqa: SIM115  (see `close`)

    def __len__(self) -> int:
        return self.count

    def __setitem__(self, index: int, values: np.ndarray) -> None:
        stored = np.ascontiguousarray(values, self.kind)
        with self._lock, writing(f"a temporary file in {tempfile.gettempdir()}"):
            self.shape, self.count = stored.shape, max(self.count, index + 1)
            if (index + 1) * stored.nbytes > IN_MEMORY:
                self._file.rollover()
            self._file.seek(index * stored.nbytes)
            self._file.write(stored.data)

    def __getitem__(self, index: int) -> np.ndarray:
        return self.take([index])[0]

    def take(self, indices: Iterable[int]) -> np.ndarray:
        places = list(map(int, indices))
        values = np.empty((len(places), *self.shape), self.kind)
        with self._lock:
            for place, row in zip(places, values):
                self._file.seek(place * row.nbytes)
                self._file.readinto(row.data)
        return values

    def close(self) -> None:
        self._file.close()


Item = TypeVar("Item")
Value = TypeVar("Value")

FEWEST_IMAGES = 3

# So many files are asked how many images they hold, before any is read whole.
FILES_ASKED = 8

GAPS = Notice("gaps", "it has a gap, so it is left out of the normal images")
THINNED = Notice(
    "overlapping", "the patches overlap, and are too many to hold: only some that do not are read"
)

# The scan takes about so many values at a time, which stay in the cache.
AT_ONCE = 2**15


@contextlib.contextmanager
def naming(origin: Origin) -> Iterator[None]:
    try:
        yield
    except OnnxSiError as error:
        raise type(error)(named(origin.name, str(error))) from error


def overlapping_patches(origins: Sequence[Origin]) -> Repeats | None:
    """If all images are patches, which of them overlap, as their places tell."""
    if not all(origin.place for origin in origins):
        return None
    boxes = np.array([o.place for o in origins])
    wholes = numbered([o.whole for o in origins])
    starts = wholes.searchsorted(np.arange(wholes[-1] + 2))

    def repeats(i: int) -> np.ndarray:
        own = boxes[(start := starts[wholes[i]]) : starts[wholes[i] + 1]]
        return start + np.flatnonzero(
            ((own[..., 0] <= boxes[i, :, 1]) & (own[..., 1] >= boxes[i, :, 0])).all(axis=1)
        )

    return repeats


def _expected_values(reader: Reader, listing: list[Entry]) -> float:
    """An estimate of how many values the files hold, from a few of them."""
    asked = listing[:: -(-len(listing) // FILES_ASKED)]
    counts = []
    for entry in asked:
        image = next(reader.alone().many([entry]))
        counts.append(image.values.size / image.origin.share if isinstance(image, Image) else 0.0)
    if len(asked) == len(listing):
        return round(sum(counts))
    return round(sum(counts) + min(counts) * (len(listing) - len(asked)))


class NormalSet:
    """The normal images, by index. `filled` has them with their `masks` filled in, if they have
    any, and `outputs` the model's for those. `ranges` are their `channel_ranges`. An image whose
    true mask marks a pixel `is_anomalous`, and is only listed in `every_origin`."""

    first: Image
    reader: Reader

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(threads)
        self.values = Spool(np.float64)
        self.filled = Spool(np.float64)
        self.outputs = Spool(np.float32)
        self.masks = Spool(np.bool_)
        self.origins: list[Origin] = []
        self.every_origin: list[Origin] = []
        self.is_anomalous: list[bool] = []
        self.fingerprints: list[int] = []
        self.scalings: set[Scaling] = set()
        self.stored_shapes: set[tuple[int, ...]] = set()
        self.inputs: list[Mapping[str, np.ndarray]] = []
        self.spacings: list[list[float]] = []
        self.ranges: list[np.ndarray] = []
        self.notices = NoticeCounts()
        self.own_masks = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)
        for spool in self.values, self.filled, self.outputs, self.masks:
            spool.close()

    def __len__(self) -> int:
        return len(self.origins)

    def __getitem__(self, index: int) -> np.ndarray:
        return self.values[index]

    def read(
        self, reader: Reader, sources: Sources, grouped: bool, progress: Callable[[float], None]
    ) -> None:
        """Take in all images. `self.reader` is then the one that gave all the first one's form."""
        listing = reader.listing(sources)
        rest = iter(listing)
        if (first := next(rest, None)) is None:
            return
        reader = reader.like(first)
        if isinstance(listing, list):
            reader = self._within_limit(reader, listing, grouped)
        else:
            listing = itertools.chain([first], rest)
        self.reader = reader
        for image in reader.many(listing):
            if isinstance(image, Unread) and isinstance(image.error, Gap):
                self.notices.add(image.name, [GAPS])
            else:
                self.every_origin.append(image.origin)
                self.is_anomalous.append(isinstance(image, Image) and image.is_anomalous)
                if not self.is_anomalous[-1]:
                    self._add(image)
            progress(image.origin.share)

    def of_normal(self, labels: list[str] | None) -> list[str] | None:
        """Of a label for each of `every_origin`, those of the normal images."""
        return labels and [label for label, skip in zip(labels, self.is_anomalous) if not skip]

    def _within_limit(self, reader: Reader, listing: list[Entry], grouped: bool) -> Reader:
        """Too many are refused before they are read. Patches that would be dropped do not count."""
        needed = _expected_values(reader, listing)
        if needed > limits.FIT_VALUES.most and reader.preparation.options.patches and not grouped:
            preparation = replace(reader.preparation, patches_apart=True)
            reader = replace(reader, preparation=preparation)
            needed = _expected_values(reader, listing)
            self.notices.add(listing[0].name, [THINNED])
        limits.FIT_VALUES.check(needed, "the normal images")
        return reader

    def _add(self, image: Read) -> None:
        count = len(self)
        with naming(image.origin):
            if isinstance(image, Unread):
                raise image.error
            first = self.first = self.first if count else image
            self.require_size(image)
        limits.FIT_VALUES.check((count + 1) * image.values.size, "the normal images")
        self.values[count] = image.values
        self.ranges.append(channel_ranges(image.values, image.mask.values if image.mask else True))
        if image.mask and first.mask:
            self.masks[count] = image.mask.values
            same = np.array_equal(image.mask.values, first.mask.values)
            self.own_masks |= image.mask.own or not same
        self.origins.append(image.origin)
        self.fingerprints.append(fingerprint(digest(image.values)))
        self.stored_shapes.add(image.stored_shape)
        self.inputs.append(image.inputs)
        if image.spacing:
            self.spacings.append(image.spacing)
        self.scalings.add(image.scaling)
        self.notices.add(image.name, image.warnings)

    def require_size(self, image: Image) -> None:
        if image.values.shape != self.first.values.shape:
            raise InputError(
                f"a profile is for one size: expected {describe_shape(self.first.layout.shape)}, "
                f"received {describe_shape(image.layout.shape)}; --resize or --patches give one"
            )

    @property
    def scaling(self) -> Scaling | None:
        """How the images were scaled, if all were alike."""
        return self.first.scaling if len(self.scalings) == 1 else None

    def image(self, index: int) -> Image:
        mask = self.first.mask and replace(self.first.mask, values=self.masks[index])
        return replace(self.first, values=self[index], mask=mask, inputs=self.inputs[index])

    def shown(self, index: int) -> np.ndarray:
        """The image as the model was shown it."""
        return self.filled[index] if len(self.masks) else self[index]

    def mean(self, indices: np.ndarray) -> np.ndarray:
        total = sum(map(self.__getitem__, indices), np.zeros(self.values.shape))
        return total / max(len(indices), 1)

    def hiding(self, training: np.ndarray) -> Hiding:
        """A pixel's stand-in is its mean in the `training` images that show it.

        Where none does, it is their mean under the mask, cut to the range of what they do show.
        """
        usual = self.mean(training)
        if len(self.masks) and len(training):
            total = sum(self[index] * self.masks[index] for index in training)
            counts = sum(self.masks[index].astype(int) for index in training)
            ranges = np.array(self.ranges)[training].reshape(
                -1, len(usual), *[1] * (usual.ndim - 1)
            )
            unseen = usual.clip(ranges.min(axis=0), ranges.max(axis=0))
            usual = np.where(counts, total / np.maximum(counts, 1), unseen)
        shared = self.masks[0] if len(self.masks) and not self.own_masks else None
        return Hiding(usual.astype(np.float32), shared, self.own_masks)

    def each(self, work: Callable[[Item], Value], items: Iterable[Item]) -> Iterator[Value]:
        """`work` on each item, in order. Only a few are under way at once."""
        if self.threads == 1:
            yield from map(work, items)
            return
        running: deque[Future[Value]] = deque()
        for item in items:
            running.append(self._pool.submit(work, item))
            if len(running) > self.threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

    def __call__(self, work: Callable[[Samples], Value], indices: np.ndarray) -> Iterator[Value]:
        """`work` on each batch of these images, as the scan takes them."""

        def on(batch: np.ndarray) -> Value:
            masks = self.masks.take(batch) if len(self.masks) else None
            shown = (self.values if masks is None else self.filled).take(batch)
            with np.errstate(all="ignore"):
                return work(Samples(shown.astype(np.float32), self.outputs.take(batch), masks))

        step = max(AT_ONCE // self.first.values.size, 1)
        return self.each(on, np.split(indices, range(step, len(indices), step)))
