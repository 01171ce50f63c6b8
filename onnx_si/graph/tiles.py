"""A model applied to a larger image, tile by tile. That is one more piecewise-linear graph."""

import functools
import itertools
import math
from dataclasses import replace

import numpy as np

from onnx_si.base.layout import Shape, starts_along
from onnx_si.graph.program import Program, Step
from onnx_si.graph.shaped import Form, Graph, Run, Wrapped
from onnx_si.ops.device import Array, Device
from onnx_si.ops.registry import Op, Varying

# The tiles that go to onnxruntime at a time have about so many values.
AT_ONCE = 2**19


class Tiled(Wrapped):
    """Tiles overlap by half. The output is their mean, weighted toward each tile's middle."""

    def __init__(self, inner: Graph, grid: Shape) -> None:
        self.inner = inner
        self.size = math.prod(grid)
        self.taken = grid
        self.grid = (inner.grid[0], *grid[1:])
        sides = inner.grid[1:]
        along = [weighted_places(length, side) for length, side in zip(grid[1:], sides)]
        self.tiles = [tuple(zip(*tile)) for tile in itertools.product(*along)]

    def run(self, form: Form, gpu: int = 0, threads: int = 1) -> Run:
        inner = self.inner.run(form, gpu, threads)
        step = max(AT_ONCE // self.inner.size, 1)

        def blended(images: np.ndarray) -> np.ndarray:
            whole = images.reshape(-1, *self.taken)
            sums = np.zeros((len(images), *self.grid))
            tasks = itertools.product(zip(whole, sums), self.tiles)
            while some := list(itertools.islice(tasks, step)):
                tiles = np.array([image[:, *at] for (image, _), (at, _) in some], np.float32)
                outputs = inner.function(tiles.reshape(len(some), -1)).reshape(-1, *self.inner.grid)
                for ((_, total), (at, weights)), output in zip(some, outputs):
                    total[:, *at] += _outer(weights) * output
            return sums.reshape(len(images), -1).astype(np.float32)

        return Run(blended, inner.on_gpu)

    def lowered(self, device: Device) -> Program:
        """Each tile has its own steps and so its own knots, but all share the rules' weights."""
        inner = self.inner.lowered(device).fused()
        steps = []
        shapes = {"image": Varying((self.size,))}

        def cut(at: tuple[slice, ...], images: Array) -> Array:
            return images.reshape(-1, *self.taken)[:, :, *at].reshape(len(images), -1)

        for k, (at, _) in enumerate(self.tiles):
            shapes |= {f"{k} {name}": shape for name, shape in inner.shapes.items()}
            steps.append(Step("a tile", Op(functools.partial(cut, at)), ("image",), f"{k} image"))
            for step in inner.steps:
                inputs = tuple(f"{k} {name}" for name in step.inputs)
                steps.append(replace(step, inputs=inputs, output=f"{k} {step.output}"))
        weights = [device.upload(_outer(own)) for _, own in self.tiles]

        def blend(*outputs: Array) -> Array:
            sums = device.xp.zeros((len(outputs[0]), *self.grid), device.real)
            for (at, _), weight, output in zip(self.tiles, weights, outputs):
                sums[:, :, *at] += weight * output.reshape(-1, *self.inner.grid)
            return sums.reshape(len(sums), -1)

        ends = tuple(f"{k} {inner.output}" for k in range(len(self.tiles)))
        shapes["blend"] = Varying((math.prod(self.grid),))
        return Program(
            device, (*steps, Step("the tiles' mean", Op(blend), ends, "blend")), shapes, "blend"
        )


def weighted_places(length: int, side: int) -> list[tuple[slice, np.ndarray]]:
    """Along one axis, each tile's place and its share of each pixel."""
    places = [slice(start, start + side) for start in starts_along(length, side, max(side // 2, 1))]
    weights = np.sin(np.pi * np.arange(1, side + 1) / (side + 1)) ** 2
    total = np.zeros(length)
    for place in places:
        total[place] += weights
    return [(place, weights / total[place]) for place in places]


def _outer(weights: tuple[np.ndarray, ...]) -> np.ndarray:
    return functools.reduce(np.multiply.outer, weights)
