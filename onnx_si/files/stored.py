"""What a format's reader returns."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Stored:
    """Values as a file holds them.

    `picture` means the axes are ([pages,] height, width, channels). Dividing by `full_scale`
    brings an integer picture to [0, 1]. `slices_last` means that a stack runs along the last axis.
    """

    values: np.ndarray
    label: str = ""
    picture: bool = False
    alpha: bool = False
    full_scale: float = 1.0
    slices_last: bool = False
    warnings: tuple[str, ...] = ()

    def views(self) -> list[np.ndarray]:
        """A picture's channels, from the fewest that lose nothing to all of them."""
        colour = self.values[..., :-1] if self.alpha else self.values
        grey = [colour[..., :1]] if (colour == colour[..., :1]).all() else []
        return [*grey, colour, self.values]
