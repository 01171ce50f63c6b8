"""A stand-in for CuPy that computes with NumPy, and is at least as strict as CuPy.

Its arrays never mix with NumPy's, never convert implicitly, and have only the names that the
installed CuPy has. Its RawKernel runs the kernel's own source on the host.
"""

import operator
import sys
import types

import cupy
import cupyx.scipy.special
import numpy as np
import scipy.special

from tests.gpu.host import HostKernel

transfers = {"to device": 0, "to host": 0}
# The callers that made the host wait for the device: for a value, or for the size of a result.
synchronisations = []
SIZED_BY_VALUES = ("nonzero", "flatnonzero", "argwhere", "unique", "compress", "item", "tolist")


def _synchronise():
    frame = sys._getframe()
    while frame.f_code.co_filename == __file__ or frame.f_code.co_name == "download":
        frame = frame.f_back
    synchronisations.append(frame.f_code.co_qualname)


def _selects_by_mask(function, arguments):
    if function is not operator.getitem:
        return False
    index = arguments[1] if isinstance(arguments[1], tuple) else arguments[1:]
    return any(isinstance(part, DeviceArray) and part._host.dtype == bool for part in index)


def _scalar(kind, array):
    _synchronise()
    return kind(array._host)


def _unwrapped(value):
    if isinstance(value, DeviceArray):
        return value._host
    if isinstance(value, np.ndarray):
        raise TypeError("a host array was mixed with device arrays")
    if isinstance(value, list | tuple):
        return type(value)(map(_unwrapped, value))
    return value


def _wrapped(value):
    if isinstance(value, np.ndarray | np.generic):
        return DeviceArray(np.asarray(value))
    return type(value)(map(_wrapped, value)) if isinstance(value, list | tuple) else value


def _on_device(function, data_first=False):
    def call(*arguments, **keywords):
        if data_first and not isinstance(arguments[0], DeviceArray):
            raise TypeError(f"{function.__name__} takes a device array, not {type(arguments[0])}")
        if keywords.keys() & {"initial", "where"}:
            raise TypeError("CuPy's reductions and ufuncs take neither `initial` nor `where`")
        if function.__name__ in SIZED_BY_VALUES or _selects_by_mask(function, arguments):
            _synchronise()
        with np.errstate(all="ignore"):
            keywords = {name: _unwrapped(value) for name, value in keywords.items()}
            return _wrapped(function(*_unwrapped(arguments), **keywords))

    return call


class DeviceArray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, host):
        self._host = host

    def __array__(self, *arguments, **keywords):
        raise TypeError("implicit conversion of a device array to a host array")

    def __array_function__(self, *arguments):
        raise TypeError("a NumPy function was given a device array")

    def __getattr__(self, name):
        getattr(cupy.ndarray, name)
        value = getattr(self._host, name)
        return _on_device(value) if callable(value) else _wrapped(value)

    def __len__(self):
        return len(self._host)

    def __iter__(self):
        raise TypeError("a Python loop over a device array")


for _name in [
    "add",
    "sub",
    "mul",
    "truediv",
    "floordiv",
    "mod",
    "pow",
    "matmul",
    "and",
    "or",
    "xor",
]:
    for _form in (f"__{_name}__", f"__r{_name}__", f"__i{_name}__"):
        setattr(DeviceArray, _form, _on_device(getattr(np.ndarray, _form)))
for _name in ["lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert", "getitem", "setitem"]:
    setattr(DeviceArray, f"__{_name}__", _on_device(getattr(operator, _name)))
for _kind in bool, int, float:
    setattr(DeviceArray, f"__{_kind.__name__}__", lambda self, kind=_kind: _scalar(kind, self))


class _Namespace(types.ModuleType):
    """The functions of `host` that `real` has too."""

    def __init__(self, real, host):
        super().__init__(real.__name__)
        self._real, self._host = real, host

    def __getattr__(self, name):
        getattr(self._real, name)
        value = getattr(self._host, name)
        if isinstance(value, type) or not callable(value):
            return value
        free = ("zeros", "empty", "ones", "full", "arange", "stack", "concatenate")
        return _on_device(value, data_first=name not in free and not isinstance(value, np.ufunc))


class RawKernel:
    def __init__(self, source, name):
        self.kernel = HostKernel(source, name)

    def __call__(self, grid, block, arguments):
        self.kernel(grid, block, _unwrapped(arguments))


def _asarray(array):
    transfers["to device"] += 1
    return array if isinstance(array, DeviceArray) else DeviceArray(np.array(array))


def _asnumpy(array):
    transfers["to host"] += 1
    _synchronise()
    return array._host.copy()


def _like(real, **members):
    for name in members:
        getattr(real, name)
    return types.SimpleNamespace(**members)


def modules(free_bytes=2**30):
    """What to put in `sys.modules` in CuPy's place."""
    stand_in = _Namespace(cupy, np)
    runtime = _like(
        cupy.cuda.runtime, getDeviceCount=lambda: 1, memGetInfo=lambda: (free_bytes, 2**33)
    )
    members = _like(
        cupy,
        asarray=_asarray,
        asnumpy=_asnumpy,
        RawKernel=RawKernel,
        cuda=_like(cupy.cuda, runtime=runtime),
        get_default_memory_pool=lambda: _like(cupy.cuda.MemoryPool, free_bytes=lambda: 0),
    )
    vars(stand_in).update(vars(members))
    special = _Namespace(cupyx.scipy.special, scipy.special)
    inner = _like(cupyx.scipy, special=special)
    return {
        "cupy": stand_in,
        "cupyx": _like(cupyx, scipy=inner),
        "cupyx.scipy": inner,
        "cupyx.scipy.special": special,
    }
