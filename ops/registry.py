"""The table of rules, and what a rule takes and gives.

A rule is a function named after its op. It is called once, when a model is prepared, with a
`Context`, the node's inputs (`Varying` or a constant array) and its attributes as keywords.
It returns an `Op`, or one `Op` for each output.
"""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import numpy as np

from onnx_si.ops.device import Array, Device

Kind = Literal["affine", "piecewise linear", "smooth"]


class NoRule(Exception):
    """No rule covers this use of an op. The message says why."""


@dataclass(frozen=True)
class Varying:
    """An input that depends on the image."""

    shape: tuple[int, ...]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


Operand = Varying | np.ndarray
Constant = np.ndarray | None  # An optional input that does not depend on the image.


@dataclass(frozen=True)
class Context:
    """What a rule may know beyond its inputs and attributes."""

    device: Device
    opset: int
    outputs: int = 1

    @property
    def xp(self) -> Any:
        return self.device.xp


@dataclass(frozen=True)
class Op:
    """A node made ready for batches. Each array has one leading axis more than in the model.

    `forward(*values)` maps the varying inputs to the output. `breakpoints(z, *values)` gives the
    places between the knots `z` where it stops being affine; an affine op has none.
    The fields after `approximate` let an op be fused with its neighbours, or tell its cost.
    """

    forward: Callable[..., Array]
    breakpoints: Callable[..., Array] | None = None
    approximate: bool = False
    source: Callable[[], np.ndarray] | None = None  # For moves: each output's index in the input.
    scale_shift: tuple[np.ndarray, np.ndarray] | None = None  # For `x * scale + shift`.
    slope: float | None = None  # For a leaky rectifier, which can be applied while cutting.
    shape: tuple[int, ...] | None = None  # The output's, where a trial run would be costly.
    filters: int | None = None  # For a convolution: how many a group has.
    absorb: Callable[[np.ndarray, np.ndarray], "Op | None"] | None = None
    rectified: Callable[..., Array] | None = None  # `forward`, and then a rectifier of `slope`.


@dataclass(frozen=True)
class Rule:
    """A registered op. `varying` lists the inputs that may depend on the image; None is all."""

    kind: Kind
    function: Callable[..., Op | list[Op]]
    varying: tuple[int, ...] | None
    limits: str

    def build(
        self, context: Context, inputs: Sequence[Operand | None], attributes: Mapping[str, Any]
    ) -> list[Op]:
        """One op for each output. Raises `NoRule` for whatever the rule would not honour."""
        for position, operand in enumerate(inputs):
            if isinstance(operand, Varying) and self.varying and position not in self.varying:
                raise NoRule(f"its input {position} depends on the image")
        try:
            inspect.signature(self.function).bind(context, *inputs, **attributes)
        except TypeError as error:
            raise NoRule(f"its rule {error}") from None
        built = self.function(context, *inputs, **attributes)
        return built if isinstance(built, list) else [built]


RULES: dict[str, Rule] = {}
Function = TypeVar("Function", bound=Callable[..., Op | list[Op]])


def rule(
    name: str, kind: Kind, varying: tuple[int, ...] | None = (0,), limits: str = ""
) -> Callable[[Function], Function]:
    """Register the decorated function as the rule of the ONNX op `name`."""

    def register(function: Function) -> Function:
        RULES[name] = Rule(kind, function, varying, limits)
        return function

    return register


def choose(attribute: str, value: str, choices: Mapping[str, Any]) -> Any:
    """What `choices` holds for an attribute's value."""
    if value not in choices:
        raise NoRule(f"its rule does not know {attribute}={value!r}")
    return choices[value]


def integers(values: Any) -> list[int]:
    """An attribute or a constant input as a list of integers."""
    return [int(value) for value in np.ravel(values)]
