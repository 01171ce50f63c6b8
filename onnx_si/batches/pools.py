"""Worker processes, on this machine or on a Dask cluster. Each unpacks the function once."""

import contextlib
import logging
import multiprocessing.resource_tracker
import os
import pickle
import signal
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Future, wait
from typing import Any, Protocol

import cloudpickle

from onnx_si.base import __version__
from onnx_si.base.atomic import uninterrupted
from onnx_si.base.messages import ClusterLost, OnnxSiError, reported_as

CONNECT_SECONDS = 10
FIRST_WORKER_SECONDS = 300
DASK_LOGGERS = ("distributed.client", "distributed.batched", "tornado.application")

# A worker keeps the functions of so many runs, in case their clients die without a word.
RUNS_KEPT = 8

_adopted: dict[str, Callable[[Any], Any]] = {}
_adopting = threading.Lock()


def _adopt(key: str, packed: bytes) -> Callable[[Any], Any]:
    """This process's copy of the function. `packed` is from our own client, never a file."""
    with _adopting:
        _adopted[key] = _adopted.pop(key) if key in _adopted else pickle.loads(packed)
        if len(_adopted) > RUNS_KEPT:
            del _adopted[next(iter(_adopted))]
        return _adopted[key]


def _forget(key: str) -> None:
    _adopted.pop(key, None)


def _work(key: str, packed: bytes, items: list[Any]) -> tuple[list[Any], float]:
    function = _adopt(key, packed)
    start = time.perf_counter()
    return [function(item) for item in items], max(time.perf_counter() - start, 1e-6)


def _start_worker(key: str, packed: bytes, parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides what Ctrl-C does.

    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=end_with_parent, daemon=True).start()
    _adopt(key, packed)


class Pool(Protocol):
    """`lost` holds the exceptions of a task whose worker died."""

    workers: int
    lost: tuple[type[BaseException], ...]

    def submit(self, items: list[Any]) -> Future[Any]: ...

    def result(self, future: Future[Any]) -> Any: ...

    def close(self) -> None: ...


class LocalPool:
    """loky's processes need no `__main__` guard in the user's script, and report a death."""

    lost: tuple[type[BaseException], ...] = (BrokenExecutor,)

    def __init__(self, key: str, packed: bytes, workers: int) -> None:
        self.key = key
        self.packed = packed
        self.workers = workers
        self.executor = self._start()

    def _start(self) -> Any:
        import loky

        if os.name == "posix":  # Started later, this would unblock Ctrl-C for the first worker.
            multiprocessing.resource_tracker.ensure_running()
        return loky.ProcessPoolExecutor(
            self.workers,
            initializer=_start_worker,
            initargs=(self.key, self.packed, os.getpid()),
            env={"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"},
        )

    def submit(self, items: list[Any]) -> Future[Any]:
        """A worker starts here, and would print a traceback if Ctrl-C reached it while it does."""
        with uninterrupted():
            try:
                return self.executor.submit(_work, self.key, b"", items)
            except BrokenExecutor:
                self.close()
                self.executor = self._start()
                return self.executor.submit(_work, self.key, b"", items)

    def result(self, future: Future[Any]) -> Any:
        return future.result()

    def close(self) -> None:
        with uninterrupted():
            self.executor.shutdown(kill_workers=True)


class DaskPool:
    """The model and the images travel with the tasks, so workers need no shared files."""

    def __init__(self, key: str, packed: bytes, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise OnnxSiError(
                "--scheduler needs Dask; install onnx-si with the extra `dask`"
            ) from None
        self.key = key
        self.address = address
        self.lost: tuple[type[BaseException], ...] = (distributed.KilledWorker,)
        with reported_as(OnnxSiError, f"the Dask scheduler at {address} cannot be reached"):
            self.client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        try:
            with reported_as(
                OnnxSiError, f"the cluster at {address} needs workers with onnx-si {__version__}"
            ):
                self.client.wait_for_workers(1, timeout=FIRST_WORKER_SECONDS)
                found = self.client.run(lambda: __import__("onnx_si").__version__)
                if set(found.values()) - {__version__}:
                    raise ValueError(f"they have {sorted(set(found.values()))}")
        except OnnxSiError:
            self.client.close()
            raise
        self.workers = max(sum(self.client.nthreads().values()), 1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # Unlike scattered data, a task's result outlives its worker.
            self.packed = self.client.submit(bytes, packed, key=f"onnx-si-{key}")
        self.executor = self.client.get_executor(pure=False)
        # Dask logs a traceback for each thing that the loss of its scheduler cuts off.
        self.loggers = {log: log.level for log in map(logging.getLogger, DASK_LOGGERS)}
        for logger in self.loggers:
            logger.setLevel(logging.CRITICAL + 1)

    @contextlib.contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except self.lost:
            raise
        except Exception as error:
            if self.client.status == "running" and not isinstance(error, CancelledError | OSError):
                raise
            raise ClusterLost(f"the Dask scheduler at {self.address} was lost") from error

    def submit(self, items: list[Any]) -> Future[Any]:
        with self._connected():
            return self.executor.submit(_work, self.key, self.packed, items)

    def result(self, future: Future[Any]) -> Any:
        with self._connected():
            while not wait([future], timeout=1).done:
                if self.client.status != "running":
                    raise ConnectionError
            return future.result()

    def close(self) -> None:
        if self.client.status == "running":
            with contextlib.suppress(Exception):
                run = self.client.run  # Within `sync` it is a coroutine, which can time out.
                self.client.sync(run, _forget, self.key, on_error="ignore", callback_timeout=1)
        with contextlib.suppress(OSError):  # If the scheduler is gone, there is no one to tell.
            self.client.close(timeout=CONNECT_SECONDS)
        for logger, level in self.loggers.items():
            logger.setLevel(level)


def open_pool(function: Callable[[Any], Any], workers: int, address: str | None) -> Pool:
    key = uuid.uuid4().hex
    packed = cloudpickle.dumps(function)
    return LocalPool(key, packed, workers) if address is None else DaskPool(key, packed, address)
