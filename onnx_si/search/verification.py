"""Check propagated pieces against onnxruntime."""

import numpy as np

from onnx_si.base.errors import VerificationError
from onnx_si.graph.network import Network
from onnx_si.graph.runtime import TOLERANCE, largest
from onnx_si.ops import Pieces
from onnx_si.search.propagation import Propagator
from onnx_si.stats.line import Line

# One step's rounding, with room for a long sum, and the copies that sample its effect.
JITTER = TOLERANCE / 16
JITTERED_COPIES = 4


def verify(network: Network, line: Line, pieces: Pieces) -> float:
    """The largest difference from onnxruntime at the middle of a piece of the reconstruction."""
    device = network.device
    middles = (pieces.z[:-1] + pieces.z[1:]) / 2
    images = line.at(device.download(middles))
    theirs = network.reconstruct(images)
    differences = device.download(pieces.at(device, middles))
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
        operands, z = propagator.cut(step, live, propagator.common_cuts(step, live))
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
