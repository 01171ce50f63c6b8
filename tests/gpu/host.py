"""Run a CUDA kernel's own source on the host, one thread after another."""

import ctypes
import functools
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

SHIM = """
#define __global__ static
static struct { unsigned x; } blockIdx, blockDim, threadIdx;
static unsigned long long atomicAdd(unsigned long long *at, unsigned long long more) {
  return (*at += more) - more;
}
%(source)s
void launch(unsigned grid, unsigned block, %(parameters)s) {
  blockDim.x = block;
  for (blockIdx.x = grid; blockIdx.x-- > 0;)  /* Backwards: a GPU promises no order. */
    for (threadIdx.x = 0; threadIdx.x < block; threadIdx.x++) %(name)s(%(names)s);
}
"""
TYPES = {"long long": np.int64, "unsigned long long": np.uint64, "double": np.float64}


@functools.cache
def _compiled(source, name):
    parameters = re.search(rf"void {name}\((.*?)\)", source, re.DOTALL)[1]
    parsed = [
        re.fullmatch(r"(?:const )?(.*) (\*?)(\w+)", p.strip()).groups()
        for p in parameters.split(",")
    ]
    fields = {"name": name, "parameters": parameters, "names": ", ".join(p[2] for p in parsed)}
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "kernel.so"
        text = SHIM % (fields | {"source": source.replace('extern "C" ', "")})
        command = ["cc", "-O2", "-shared", "-fPIC", "-x", "c", "-", "-o", library]
        subprocess.run(command, input=text, text=True, check=True)
        return ctypes.CDLL(str(library)).launch, parsed


class HostKernel:
    """A GPU would misread an argument of the wrong type without a word. This refuses it."""

    def __init__(self, source, name):
        self.launch, self.parameters = _compiled(source, name)

    def __call__(self, grid, block, arguments):
        assert grid[0] > 0 and 0 < block[0] <= 1024
        passed = []
        for value, (kind, pointer, name) in zip(arguments, self.parameters, strict=True):
            if value.dtype != TYPES[kind] or bool(pointer) != isinstance(value, np.ndarray):
                raise TypeError(f"{name} must be {kind}{pointer}")
            if pointer and not value.flags.c_contiguous:
                raise TypeError(f"{name} must be contiguous")
            scalar = np.ctypeslib.as_ctypes_type(TYPES[kind])
            passed.append(ctypes.c_void_p(value.ctypes.data) if pointer else scalar(value))
        self.launch(grid[0], block[0], *passed)
