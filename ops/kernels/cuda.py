"""An NVIDIA GPU through CuPy, with the `.cu` kernels beside this file."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from onnx_si.ops.conditions import CellScores, Conditions, chord_errors, near_level
from onnx_si.ops.device import Array, Chords, Device

SOURCES = {path.stem: path.read_text() for path in sorted(Path(__file__).parent.glob("*.cu"))}
BLOCK = 256


class Cuda(Device):
    name = "cuda"
    batch_bytes = 2**28  # Large batches hide the cost of a launch.

    def __init__(self) -> None:
        import cupy

        if not cupy.cuda.runtime.getDeviceCount():
            raise RuntimeError("CuPy finds no device")

        self.xp = cupy
        self.kernels = {name: cupy.RawKernel(source, name) for name, source in SOURCES.items()}
        # CuPy loads NVRTC and cuBLAS at first use. If one is missing, fail now and not in mid-run.
        square = self.patches(self.upload(np.eye(2)), self.upload([0, 1], np.int64))
        # An element-wise kernel and a reduction also need the toolkit's headers.
        self.download((cupy.matmul(square, square) + 1.0).sum(axis=0))

    @property
    def special(self) -> Any:
        import cupyx.scipy.special

        return cupyx.scipy.special

    def memory_budget(self) -> int:
        free, _ = self.xp.cuda.runtime.memGetInfo()
        return int(free + self.xp.get_default_memory_pool().free_bytes()) // 2

    def surveyor(self, filters: int, pixels: int) -> Device:
        return self

    def download(self, array: Array) -> np.ndarray:
        return self.xp.asnumpy(array)

    def download_all(self, *arrays: Array) -> list[np.ndarray]:
        joined = self.xp.concatenate([array.ravel().astype(np.float64) for array in arrays])
        parts = np.split(self.download(joined), np.cumsum([array.size for array in arrays])[:-1])
        return [part.reshape(array.shape) for part, array in zip(parts, arrays)]

    def chords(self, cells: Sequence[CellScores], conditions: Conditions) -> Iterator[Chords]:
        """The columns near each cell's level go to the host together. The rest never leave."""
        xp = self.xp
        tables = []
        largest = []
        near = []
        for cell in cells:
            given = cell.rows, cell.weights, cell.slope_changes, conditions.absolute
            values, errors = chord_errors(xp, *given)
            tables.append(xp.concatenate([values, errors[None]]))
            largest.append(errors.max())
            reach = cell.noise + xp.maximum(largest[-1], cell.level_error)
            near.append(near_level(xp, values, cell.level, conditions, reach))
        which, columns = xp.nonzero(xp.stack(near))
        kept, sides, owners, largest_errors = self.download_all(
            xp.stack(tables)[which, :, columns], conditions.sides[columns], which, xp.stack(largest)
        )
        for number, largest_error in enumerate(largest_errors.tolist()):
            table = kept[owners == number].T
            few = replace(conditions, sides=sides[owners == number])
            yield Chords(table[:3], table[3], largest_error, few, Device())

    def _launch(self, name: str, count: int, *arguments: Any) -> None:
        """Run `count` threads. Kernels take C-ordered arrays, and scalars of their exact type."""
        scalars = {int: np.int64, float: np.float64}
        typed = [scalars.get(type(a), self.xp.ascontiguousarray)(a) for a in (count, *arguments)]
        if count:
            self.kernels[name]((-(-count // BLOCK),), (BLOCK,), tuple(typed))

    def crossings(self, z: Array, values: Array, level: float) -> Array:
        width = values.shape[1]
        tie = self.rounding(values)
        room = 2**16
        while True:
            total = self.xp.zeros(1, dtype=self.xp.uint64)
            found = self.xp.empty(room)
            given = z, values, width, float(level), tie, room
            self._launch("crossings", values.size - width, *given, total, found)
            room = int(total[0])
            if room <= len(found):
                return found[:room]

    def interpolate(self, z: Array, values: Array, at: Array, slope: float = 1.0) -> Array:
        piece = self.xp.searchsorted(z[1:-1], at, side="right")
        out = self.xp.empty((len(at), values.shape[1]))
        self._launch(
            "interpolate", out.size, z, values, values.shape[1], at, piece, float(slope), out
        )
        return out

    def patches(self, planes: Array, index: Array) -> Array:
        out = self.xp.empty((len(planes), *index.shape))
        self._launch("patches", out.size, planes, index, planes.shape[1], index.size, out)
        return out
