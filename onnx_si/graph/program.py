"""A program: rules in order, each reading the outputs of earlier ones."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from onnx_si.ops.device import Array, Device
from onnx_si.ops.movement import gathered
from onnx_si.ops.registry import RULES, Context, Op, Varying

OPSET = 21  # The opset of the nodes that we add ourselves.


@dataclass(frozen=True)
class Step:
    label: str
    op: Op
    inputs: tuple[str, ...]
    output: str


@dataclass(frozen=True)
class Program:
    device: Device
    steps: tuple[Step, ...]
    shapes: dict[str, Varying]
    output: str

    @cached_property
    def units(self) -> int:
        """How many values can have a breakpoint."""
        return sum(self.shapes[step.output].size for step in self.steps if step.op.breakpoints)

    @cached_property
    def filters(self) -> int:
        """The most that one of its convolutions has, or 0 if smooth ops outweigh them."""
        return 0 if self.smooth else max((s.op.filters or 0 for s in self.steps), default=0)

    @cached_property
    def smooth(self) -> Step | None:
        """The first step that is only approximated."""
        return next((step for step in self.steps if step.op.approximate), None)

    @cached_property
    def spent(self) -> list[set[str]]:
        """For each step, the tensors that no later one reads."""
        last = {name: i for i, step in enumerate(self.steps) for name in step.inputs}
        return [
            {name for name in step.inputs if last[name] == i} for i, step in enumerate(self.steps)
        ]

    def count_breakpoints(self, images: Array) -> int:
        """The breakpoints between two images, if each tensor runs straight between them."""
        z = self.device.upload([0.0, 1.0])
        counts = []
        self.forward(
            lambda op, v: counts.append(len(op.breakpoints(z, *v)) if op.breakpoints else 0),
            image=images,
        )
        return sum(counts)

    def forward(
        self, watch: Callable[[Op, list[Array]], None] | None = None, /, **inputs: Array
    ) -> Array:
        """The output for batches of the inputs. `watch` is shown each op and its operands."""
        for step, spent in zip(self.steps, self.spent):
            operands = [inputs[name] for name in step.inputs]
            if watch:
                watch(step.op, operands)
            inputs[step.output] = step.op.forward(*operands)
            for name in spent:
                del inputs[name]
        return inputs[self.output]

    def fused(self, rectifiers: bool = False) -> "Program":
        """The same function in fewer steps: moves are composed, and scales go into weights.

        With `rectifiers` those join convolutions too, which leaves it fit only for `forward`.
        """
        readers = Counter([self.output, *(name for step in self.steps for name in step.inputs)])
        steps: dict[str, Step] = {}
        for step in self.steps:
            before = steps.get(step.inputs[0]) if readers[step.inputs[0]] == 1 else None
            if before and (op := self._fuse(before, step, rectifiers)):
                del steps[before.output]
                step = Step(before.label, op, before.inputs, step.output)
            steps[step.output] = step
        return replace(self, steps=tuple(steps.values()))

    def _fuse(self, first: Step, second: Step, rectifiers: bool) -> Op | None:
        if rectifiers and first.op.rectified and second.op.slope is not None:
            return Op(partial(first.op.rectified, slope=second.op.slope))
        if first.op.source is not None and second.op.source is not None:
            source = first.op.source().ravel()[second.op.source()]
            return gathered(self.device, self.shapes[first.inputs[0]].size, source)
        same_shape = self.shapes[first.output] == self.shapes[second.output]
        if first.op.absorb and second.op.scale_shift and same_shape:
            return first.op.absorb(*second.op.scale_shift)
        return None


class Builder:
    """Puts a program together, step by step."""

    def __init__(self, device: Device, **inputs: tuple[int, ...]) -> None:
        self.device = device
        self.shapes = {name: Varying(shape) for name, shape in inputs.items()}
        self.steps: list[Step] = []

    @classmethod
    def after(cls, program: Program) -> "Builder":
        """One that goes on from the steps of `program`."""
        builder = cls(program.device)
        builder.shapes = dict(program.shapes)
        builder.steps = list(program.steps)
        return builder

    def append(self, label: str, op: Op, inputs: Sequence[str], output: str | None = None) -> str:
        """Add a step, and return its output's name."""
        output = output or f"step {len(self.steps)}"
        blanks = (self.device.xp.zeros((1, *self.shapes[name].shape)) for name in inputs)
        self.shapes[output] = Varying(op.shape or op.forward(*blanks).shape[1:])
        self.steps.append(Step(label, op, tuple(inputs), output))
        return output

    def node(self, op_type: str, *inputs: Any, **attributes: Any) -> str:
        """Add an ONNX op. An input is the name of a tensor, or a constant."""
        operands = [self.shapes[x] if isinstance(x, str) else np.asarray(x) for x in inputs]
        (op,) = RULES[op_type].build(Context(self.device, OPSET), operands, attributes)
        return self.append(op_type, op, [x for x in inputs if isinstance(x, str)])

    def gather(self, name: str, source: np.ndarray, output: str | None = None) -> str:
        op = gathered(self.device, self.shapes[name].size, source)
        return self.append("a change of layout", op, [name], output)

    def smoothed(self, name: str, taps: np.ndarray, grid: Sequence[int]) -> str:
        """Add a filter for each row of `taps`. The output is a flat (filters, *grid)."""
        return self.append("a smoothing filter", Op(self.device.smoothing(taps, grid)), [name])

    def finish(self, output: str) -> Program:
        return Program(self.device, tuple(self.steps), self.shapes, output)
