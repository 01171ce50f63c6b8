"""Choose the device, and keep the libraries' threads within the cores given."""

import contextlib
import ctypes
import functools
import os
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import threadpoolctl

from onnx_si.base.messages import Notice, OnnxSiError, one_line, warn
from onnx_si.ops.device import Device
from onnx_si.ops.kernels.cpu import CompiledCpu, fastest_cpu

NO_KERNELS = Notice(
    "no_kernels",
    "the C kernels are missing, so searches take longer; install onnx-si from a wheel, or again "
    "with GCC or Clang at hand",
)

# A container's share of time and its period, in versions 2 and 1 of Linux's control groups.
CGROUP = Path("/sys/fs/cgroup")
QUOTAS = (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"])


def cores() -> int:
    """Those that this process may use, within a container's quota."""
    count = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    for files in QUOTAS:
        with contextlib.suppress(OSError, ValueError):  # No quota is "max", or -1.
            quota, period = map(
                int, " ".join((CGROUP / name).read_text() for name in files).split()
            )
            return min(count, -(-quota // period)) if quota > 0 else count
    return count


def has_driver() -> bool:
    """Importing CuPy takes longer than a small test, and is in vain without NVIDIA's driver."""
    try:
        ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        return False
    return True


def worth_trying(name: str, large: bool, searched: bool) -> str:
    """`name`, or the CPU in place of `auto` where a GPU should lose.

    A search starts well over a thousand small kernels, which take longer than the whole search of a
    model that is not `large`. Without a search, there are no pieces for CuPy to carry.
    """
    return "cpu" if name == "auto" and not (large and searched) else name


def choose_device(name: str, threads: int) -> Device:
    """CuPy imports without a driver and fails only at first use, so `auto` must try one."""
    if name == "cpu" or (name == "auto" and "cupy" not in sys.modules and not has_driver()):
        return fastest_cpu(threads)
    try:
        from onnx_si.ops.kernels.cuda import Cuda

        return Cuda()
    except Exception as error:
        if name == "auto":
            if has_driver():
                cause = "CuPy is not installed" if isinstance(error, ModuleNotFoundError) else error
                text = f"there is an NVIDIA driver, but the CPU is used: {one_line(cause, 200)}"
                warn([Notice("gpu_unused", f"{text}; --device cpu ends this warning")])
            return fastest_cpu(threads)
        if isinstance(error, ModuleNotFoundError):
            missing = "CuPy; install onnx-si with the extra cuda12 or cuda13, to match the driver"
        else:
            missing = f"an NVIDIA GPU with its driver and CUDA libraries: {one_line(error, 200)}"
        raise OnnxSiError(f"--device cuda needs {missing}") from error


@functools.cache
def _blas() -> Any:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


class _BlasLimit:
    """BLAS has one limit for the whole process: the first to come sets it, the last lifts it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.limiter: Any = None

    @contextlib.contextmanager
    def held(self, threads: int) -> Iterator[None]:
        with self.lock:
            self.limiter = self.limiter if self.users else _blas().limit(limits=threads)
            self.users += 1
        try:
            yield
        finally:
            with self.lock:
                if self.users == 1:
                    self.limiter.restore_original_limits()
                self.users = max(self.users - 1, 0)

    def after_fork(self) -> None:
        """The threads that held it are gone."""
        if self.users:
            self.limiter.restore_original_limits()
        self.lock = threading.Lock()
        self.users = 0


_BLAS_LIMIT = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_BLAS_LIMIT.after_fork)


def blas_threads(device: Device, threads: int) -> contextlib.AbstractContextManager[None]:
    """The compiled kernels bring their own threads, and BLAS's would spin against them."""
    return _BLAS_LIMIT.held(1 if isinstance(device, CompiledCpu) else threads)
