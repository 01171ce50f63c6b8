"""Run a function over many images: here, on this machine's cores, or on a Dask cluster."""

import itertools
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from onnx_si.base.atomic import uninterrupted

if TYPE_CHECKING:
    from onnx_si.batches.pools import Pool

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# Starting workers takes about this many seconds, so less work than that is done here.
WORKER_START = 1.5

# A task of this many seconds hides the cost of sending it, and loses little if it is cut off.
TASK_SECONDS = 0.1
LONGEST_TASK = 64

# Tasks in flight for each worker: enough that one slow image does not idle the rest.
AHEAD = 8


@dataclass(frozen=True)
class Workers:
    """How many processes may work here, or the address of a Dask cluster to use instead."""

    count: int
    scheduler: str | None = None


class Batch(Generic[Item, Outcome]):
    """Yields `function(item)` in the order of `items`, reading only a little ahead.

    Each worker gets one copy of `sent`, which does the same. `failure(item, message)` stands in for
    an item that kills its worker twice.
    """

    def __init__(
        self,
        function: Callable[[Item], Outcome],
        failure: Callable[[Item, str], Outcome],
        items: Iterable[Item],
        workers: Workers,
        sent: Callable[[Item], Outcome],
    ) -> None:
        self.function = function
        self.failure = failure
        self.workers = workers
        self.sent = sent
        self.items = iter(items)
        self.ready: deque[Outcome] = deque()
        self.pending: deque[tuple[list[Item], Future[Any]]] = deque()

    def __iter__(self) -> Generator[Outcome, None, None]:
        if self.workers.scheduler is None:
            yield from self._here()
        for first in self.items:
            from onnx_si.batches.pools import open_pool

            self.items = itertools.chain([first], self.items)
            pool = open_pool(self.sent, self.workers.count, self.workers.scheduler)
            try:
                yield from self._on(pool)
            finally:
                pool.close()
            return

    def finished(self) -> list[Outcome]:
        """After an interruption, the outcomes that were done but not yet yielded."""
        done = [f for _, f in self.pending if f.done() and not f.cancelled() and not f.exception()]
        return [*self.ready, *(outcome for future in done for outcome in future.result()[0])]

    def _here(self) -> Generator[Outcome, None, None]:
        """Work in this process, until it is clear that workers would pay."""
        start = time.perf_counter()
        for count, item in enumerate(self.items, 1):
            yield self.function(item)
            spent = time.perf_counter() - start
            if self.workers.count > 1 and spent > WORKER_START / 6:
                enough = max(int(2 * WORKER_START * count / spent), 2)
                ahead = list(itertools.islice(self.items, enough))
                if len(ahead) == enough:
                    self.items = itertools.chain(ahead, self.items)
                    return
                yield from (self.function(item) for item in ahead)

    def _on(self, pool: "Pool") -> Generator[Outcome, None, None]:
        size = 1
        while True:
            while len(self.pending) < AHEAD * pool.workers and (
                items := list(itertools.islice(self.items, size))
            ):
                self.pending.append((items, pool.submit(items)))
            if not self.pending:
                return
            items, future = self.pending[0]
            try:
                outcomes, seconds = pool.result(future)
                size = min(int(TASK_SECONDS * len(items) / seconds) + 1, 2 * size, LONGEST_TASK)
            except pool.lost:
                outcomes = [self._alone(pool, item) for item in items]
            with uninterrupted():
                self.ready.extend(outcomes)
                self.pending.popleft()
            while self.ready:
                yield self.ready.popleft()

    def _alone(self, pool: "Pool", item: Item) -> Outcome:
        for _ in range(2):
            try:
                return pool.result(pool.submit([item]))[0][0]
            except pool.lost:
                continue
        message = "its worker died twice, perhaps for lack of memory; lower --memory or --jobs"
        return self.failure(item, message)
