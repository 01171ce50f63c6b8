"""Arrays of one shape, kept in a temporary file once they are many."""

import tempfile
import threading
from collections.abc import Iterable

import numpy as np

from onnx_si.files.atomic import writing

IN_MEMORY = 2**25


class Spool:
    """Threads may share it."""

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
