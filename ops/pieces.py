"""A stretch of the line as a batch of pieces, and where a function of it has breakpoints."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from onnx_si.ops.device import Array, Device
from onnx_si.ops.tolerances import CHORD, MOST_KNOTS


@dataclass(frozen=True)
class Pieces:
    """A tensor that is affine in z between neighbouring knots.

    `values[k]` is the tensor at the knot `z[k]`. Piece `k` is `(a, b, L, U)` with `L = z[k]`,
    `U = z[k + 1]`, and `a + b z` the line through its two ends, so the pieces leave no gap.
    """

    z: Array
    values: Array

    def __len__(self) -> int:
        return len(self.z) - 1

    def at(self, device: Device, z: Array, slope: float = 1.0) -> Array:
        """The tensor at each of `z` within the stretch, with negative values times `slope`."""
        if z is self.z and slope == 1:
            return self.values
        flat = self.values.reshape(len(self.z), -1)
        return device.interpolate(self.z, flat, z, slope).reshape(len(z), *self.values.shape[1:])

    def on(self, device: Device, z: Array) -> "Pieces":
        """The same function with the knots `z`, which hold all of its own between their ends."""
        return self if z is self.z else Pieces(z, self.at(device, z))

    def within(self, device: Device, part: Array) -> "Pieces":
        """The same function, from the first of the knots `part` to the last."""
        inner = self.z[(self.z > part[0]) & (self.z < part[-1])]
        return self.on(device, device.xp.concatenate([part[:1], inner, part[-1:]]))


def with_knots(device: Device, z: Array, knots: Array) -> Array:
    """The knots `z` and those of `knots` that are new. It is `z` itself when none is."""
    if knots is z or len(knots) == 0:
        return z
    merged = device.merged(z, device.xp.sort(knots))
    return merged if len(merged) > len(z) else z


class TooManyKnots(Exception):
    """A smooth op changes too fast along the line to be followed by chords."""


def at_levels(device: Device, z: Array, values: Array, levels: Sequence[float]) -> Array:
    """Where some element passes one of `levels`."""
    flat = values.reshape(len(z), -1)
    found = [device.crossings(z, flat, level) for level in levels]
    return found[0] if len(found) == 1 else device.xp.concatenate([z[:0], *found])


def of_maximum(device: Device, z: Array, rivals: Array) -> Array:
    """Where the lead changes among `rivals`, of shape (knots, groups, rivals, groups)."""
    xp = device.xp
    (contested, tie) = device.contested(rivals)
    if not contested.any():
        return z[:0]
    piece, outer, inner = xp.nonzero(contested)
    left = rivals[piece, outer, :, inner]
    right = rivals[piece + 1, outer, :, inner]
    leader = left.argmax(axis=1)
    found = [z[:0]]
    # Each round finds the next rival to overtake. It ends higher, so the rounds are few.
    while len(piece):
        rows = xp.arange(len(piece))
        behind = xp.maximum(left[rows, leader][:, None] - left, 0.0)
        ahead = right - right[rows, leader][:, None]
        overtakes = ahead > tie
        share = xp.where(overtakes, behind / xp.where(overtakes, behind + ahead, 1.0), 2.0)
        leader = share.argmin(axis=1)
        first = share[rows, leader]
        going = xp.flatnonzero(first < 2.0)
        piece = piece[going]
        left = left[going]
        right = right[going]
        leader = leader[going]
        found.append(z[piece] + first[going] * (z[piece + 1] - z[piece]))
    return xp.concatenate(found)


def for_chords(device: Device, z: Array, error: Array) -> Array:
    """Even knots that bring each piece's chord `error` within the tolerance.

    A chord's error falls with the square of its width.
    """
    xp = device.xp
    parts = xp.maximum(xp.ceil(xp.sqrt(error / CHORD)), 1.0)
    ends = xp.cumsum(parts - 1.0)
    total = float(ends[-1])
    if not total <= MOST_KNOTS:
        raise TooManyKnots
    numbers = xp.arange(1, int(total) + 1, dtype=xp.float64)
    piece = xp.searchsorted(ends, numbers)
    return z[piece + 1] - (ends[piece] + 1.0 - numbers) / parts[piece] * (z[piece + 1] - z[piece])


def of_product(
    device: Device, z: Array, multiply: Callable[[Array, Array], Array], u: Array, v: Array
) -> Array:
    """Knots for a product of two varying tensors, which is a parabola on each piece."""
    error = abs(multiply(u[1:] - u[:-1], v[1:] - v[:-1])).reshape(len(z) - 1, -1).max(axis=1) / 4
    size = abs(multiply(u, v)).reshape(len(z), -1).max(axis=1)
    scale = device.xp.maximum(device.xp.minimum(size[1:], size[:-1]), 1.0)
    return for_chords(device, z, error / scale)
