"""Steps that happen whole or not at all: writing a file, and work that Ctrl-C must not cut."""

import contextlib
import os
import signal
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from onnx_si.base.messages import OnnxSiError


@contextlib.contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[None]:
    """Report a full disk or a missing permission as one line."""
    try:
        yield
    except OSError as error:
        raise OnnxSiError(f"{path} cannot be written: {error.strerror or error}") from error


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str], durable: bool = True) -> Iterator[BinaryIO]:
    """A stream whose content takes the place of `path` once it is complete.

    For a `durable` one it waits for the disk, which takes longer than a small image's test.
    """
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise OnnxSiError(f"{path} cannot be written: it is not a regular file")
    temporary = target.with_name(f".{target.name[:100]}.{os.getpid()}.tmp")
    with writing(path):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with temporary.open("wb") as stream:
                yield stream
                if durable:
                    stream.flush()
                    os.fsync(stream.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until the block ends. A process started in it never hears Ctrl-C at all."""
    caught: list[int] = []
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            before = signal.signal(signal.SIGINT, lambda number, _: caught.append(number))
            stack.callback(signal.signal, signal.SIGINT, before)
        if hasattr(signal, "pthread_sigmask"):
            blocked = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, blocked)
        yield
    if caught:
        raise KeyboardInterrupt
