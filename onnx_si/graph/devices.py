"""Choose the device, and keep the libraries' threads within the cores given."""

import contextlib
import ctypes
import functools
import os
import sys
from typing import Any

import threadpoolctl

from onnx_si.base.errors import OnnxSiError
from onnx_si.base.notices import Notice, warn
from onnx_si.base.words import one_line
from onnx_si.ops import Device
from onnx_si.ops.kernels.cpu import CompiledCpu, fastest_cpu

NO_KERNELS = Notice(
    "no_kernels",
    "the C kernels are missing, so searches take longer; install onnx-si from a wheel, or again "
    "with GCC or Clang at hand",
)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _has_driver() -> bool:
    """Importing CuPy takes longer than a small test, and is in vain without NVIDIA's driver."""
    try:
        ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        return False
    return True


def choose_device(name: str, threads: int) -> Device:
    """CuPy imports without a driver and fails only at first use, so `auto` must try one."""
    if name == "cpu" or (name == "auto" and "cupy" not in sys.modules and not _has_driver()):
        return fastest_cpu(threads)
    try:
        from onnx_si.ops.kernels.cuda import Cuda

        return Cuda()
    except Exception as error:
        if name == "auto":
            if _has_driver():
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


def blas_threads(device: Device, threads: int) -> contextlib.AbstractContextManager[Any]:
    """The compiled kernels bring their own threads, and BLAS's would spin against them."""
    return _blas().limit(limits=1 if isinstance(device, CompiledCpu) else threads)
