"""A stretch of the line, as a batch of pieces that share their ends."""

from dataclasses import dataclass

from onnx_si.ops.device import Array, Device


@dataclass(frozen=True)
class Pieces:
    """A tensor that is affine in z between neighbouring cuts.

    `values[k]` is the tensor at the cut `z[k]`. Piece `k` is `(a, b, L, U)` with `L = z[k]`,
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
        """The same function with the cuts `z`, which hold all of its own between their ends."""
        return self if z is self.z else Pieces(z, self.at(device, z))

    def within(self, device: Device, part: Array) -> "Pieces":
        """The same function, from the first of the cuts `part` to the last."""
        inner = self.z[(self.z > part[0]) & (self.z < part[-1])]
        return self.on(device, device.xp.concatenate([part[:1], inner, part[-1:]]))


def with_cuts(device: Device, z: Array, cuts: Array) -> Array:
    """The cuts `z` and those of `cuts` that are new. It is `z` itself when none is."""
    if cuts is z or len(cuts) == 0:
        return z
    merged = device.merged(z, device.xp.sort(cuts))
    return merged if len(merged) > len(z) else z
