"""Carry a stretch of the line through a program as pieces, and verify them in onnxruntime."""

import itertools
from collections.abc import Iterator

import numpy as np

from onnx_si.base.messages import LimitError, VerificationError
from onnx_si.graph.network import Network
from onnx_si.graph.program import Program, Step
from onnx_si.graph.runtime import TOLERANCE, largest
from onnx_si.ops.device import Array
from onnx_si.ops.pieces import Pieces, TooManyKnots, with_knots
from onnx_si.search.line import Line

Live = dict[str, Pieces]

# Neighbouring batches both compute the knot that they share, so a batch of fewer wastes work.
FEW_KNOTS = 12

# While a step runs, it holds about this many arrays the size of its largest tensor.
WORKING_COPIES = 4


class Propagator:
    """Splits a stretch wherever it would pass the memory budget, and does the parts in turn."""

    def __init__(self, program: Program, budget: int) -> None:
        self.program = program
        self.device = program.device
        sizes = [
            8 * max(program.shapes[name].size for name in (*step.inputs, step.output))
            for step in program.steps
        ]
        # A step that adds knots may hold a batch, which waits while later steps finish a part of
        # it.
        adds_knots = [bool(step.op.breakpoints) or len(step.inputs) > 1 for step in program.steps]
        held = sum(itertools.compress(sizes, adds_knots))
        affordable = budget // (held + WORKING_COPIES * max(sizes, default=8))
        share = budget // (2 * len(sizes) + WORKING_COPIES)
        self.most_knots = [
            max(min(self.device.batch_bytes, share) // size, min(FEW_KNOTS, affordable), 2)
            for size in sizes
        ]

    @property
    def least_bytes(self) -> int:
        """What one piece takes at the step that holds the most, whatever the budget."""
        live = set[str]()
        most = 0
        for step, spent in zip(self.program.steps, self.program.spent):
            live |= {*step.inputs, step.output}
            most = max(most, sum(self.program.shapes[name].size for name in live))
            live -= spent
        return 2 * 8 * most

    def __call__(self, **inputs: Pieces) -> Iterator[Pieces]:
        """The program's output over the inputs' stretch, in parts from left to right."""
        waiting: list[Iterator[tuple[int, Live]]] = [iter([(0, inputs)])]
        while waiting:
            state = next(waiting[-1], None)
            if state is None:
                waiting.pop()
            elif state[0] == len(self.program.steps):
                yield state[1][self.program.output]
            else:
                waiting.append(self._advance(*state))

    def around(self, point: float, **live: Pieces) -> Pieces:
        """The output on the one piece that holds `point`. Each breakpoint drops the side beyond
        it."""
        device = self.device
        z = next(iter(live.values())).z
        for step, spent in zip(self.program.steps, self.program.spent):
            operands, knots = self.with_breakpoints(step, live, z)
            if len(knots) > 2:
                first = int(device.download(knots)[1:-1].searchsorted(point, "right"))
                z = knots[first : first + 2]
            for name in spent:
                del live[name]
            live[step.output] = self.apply(step, operands, z)
        return live[self.program.output]

    def forward(self, images: Array, program: Program | None = None) -> Array:
        """Plain forward passes within the same budget, maybe by another form of the `program`."""
        program = program or self.program
        step = min(self.most_knots)
        parts = [program.forward(image=images[i : i + step]) for i in range(0, len(images), step)]
        return parts[0] if len(parts) == 1 else self.device.xp.concatenate(parts)

    def _advance(self, position: int, live: Live) -> Iterator[tuple[int, Live]]:
        """Run steps until one must split the stretch, then give each part's state."""
        for index in range(position, len(self.program.steps)):
            step = self.program.steps[index]
            most = self.most_knots[index]
            z = self.common_knots(step, live)
            if len(z) > most:
                for part in _parts(z, most):
                    yield index, {name: p.within(self.device, part) for name, p in live.items()}
                return
            operands, z = self.with_breakpoints(step, live, z)
            for name in self.program.spent[index]:
                del live[name]
            if len(z) > most:
                for part in _parts(z, most):
                    rest = {name: p.within(self.device, part) for name, p in live.items()}
                    yield index + 1, rest | {step.output: self.apply(step, operands, part)}
                return
            live[step.output] = self.apply(step, operands, z)
        yield len(self.program.steps), live

    def common_knots(self, step: Step, live: Live) -> Array:
        """Where branches join, the knots of them all."""
        z = live[step.inputs[0]].z
        for name in step.inputs[1:]:
            fewer, more = sorted((z, live[name].z), key=len)
            z = with_knots(self.device, more, fewer)
        return z

    def with_breakpoints(self, step: Step, live: Live, z: Array) -> tuple[list[Pieces], Array]:
        """The step's inputs at the knots `z`, and the knots that its output needs."""
        operands = [live[name].on(self.device, z) for name in step.inputs]
        if step.op.breakpoints is None:
            return operands, z
        try:
            breakpoints = step.op.breakpoints(z, *[operand.values for operand in operands])
        except TooManyKnots:
            raise LimitError(
                f"{step.label} is not finite, or changes too fast, along the search line; check "
                "the image's scale and the noise level, or use --method sampled"
            ) from None
        return operands, with_knots(self.device, z, breakpoints)

    def apply(self, step: Step, operands: list[Pieces], z: Array) -> Pieces:
        if step.op.slope is not None:
            return Pieces(z, operands[0].at(self.device, z, step.op.slope))
        return Pieces(z, step.op.forward(*[operand.at(self.device, z) for operand in operands]))


def _parts(z: Array, most: int) -> Iterator[Array]:
    """`z` in even runs of at most `most` knots. Neighbouring runs share an end."""
    pieces = len(z) - 1
    count = -(-pieces // (most - 1))
    for part in range(count):
        yield z[pieces * part // count : pieces * (part + 1) // count + 1]


# One step's rounding, with room for a long sum, and the copies that sample its effect.
JITTER = TOLERANCE / 16
JITTERED_COPIES = 4


def verify(network: Network, line: Line, pieces: Pieces) -> float:
    """The largest difference from onnxruntime at the middle of a piece of the reconstruction."""
    device = network.device
    middles = (pieces.z[:-1] + pieces.z[1:]) / 2
    at, differences = device.download_all(middles, pieces.at(device, middles))
    images = line.at(at)
    theirs = network.reconstruct(images)
    differences -= theirs
    errors = largest(differences)
    suspect = ~(errors <= TOLERANCE * largest(images, theirs))
    if suspect.any():
        worst = int(np.where(suspect, errors, 0.0).argmax())
        if not np.isfinite(theirs[worst]).all():
            raise network.not_finite(images[worst], "on the search line")
        _explain(network, line, device.download(pieces.z[worst : worst + 2]), float(errors[worst]))
    return float(errors.max())


def _explain(network: Network, line: Line, ends: np.ndarray, error: float) -> None:
    """Raise, naming the first node that differs on the piece `ends`.

    It returns only if `error` is no more than float32 gives this model, as when large terms
    cancel. Copies of the image that are jittered at every step, as rounding would, measure that.
    """
    program = network.rules.unfused
    device = network.device
    middle = ends.mean(keepdims=True)
    assert program is not None
    image = line.at(middle)
    theirs = network.trace(image[0])
    propagator = Propagator(program, 0)
    rng = np.random.default_rng(0)
    live = {"image": Pieces(device.upload(ends), device.upload(line.at(ends)))}
    copies = {"image": device.upload(image.repeat(JITTERED_COPIES + 1, axis=0))}
    culprit = "its output"
    allowed = 0.0
    for step, spent in zip(program.steps, program.spent):
        operands, z = propagator.with_breakpoints(step, live, propagator.common_knots(step, live))
        live[step.output] = propagator.apply(step, operands, z)
        rows = device.download(step.op.forward(*[copies[name] for name in step.inputs]))
        allowed = TOLERANCE * np.abs(rows[0]).max() + np.abs(rows - rows[0]).max()
        if step.output in theirs:
            ours = device.download(live[step.output].at(device, device.upload(middle)))[0]
            difference = float(np.abs(ours - theirs[step.output]).max())
            if not difference <= allowed + TOLERANCE * np.abs(image).max():
                culprit = step.label
                error = difference
                break
        jitter = 1 + JITTER * rng.uniform(-1, 1, rows.shape)
        copies[step.output] = device.upload(np.concatenate([rows[:1], (rows * jitter)[1:]]))
        for name in spent:
            del live[name], copies[name]
    if not error <= allowed + TOLERANCE * np.abs(image).max():
        raise VerificationError(
            f"{network.name}: verification failed, so there is no p-value: {culprit} differs from "
            f"onnxruntime by {error:.3g} at z = {middle[0]:.9g}; --method sampled uses onnxruntime "
            "alone, and please report this model"
        )
