"""Hide the pixels under a mask from the model, by filling them in from the visible ones."""

from dataclasses import dataclass

import numpy as np

from onnx_si.base.arrays import AnyArray, namespace
from onnx_si.scan.neighbours import spatial_axes, window_means

# A hidden pixel is guessed from windows of these sizes, each of which refines the one before.
SIZES = (243, 81, 27, 9, 3)

# A window with this share of its pixels visible counts as much as the next larger one.
ENOUGH_SEEN = 0.05


@dataclass(frozen=True, eq=False)
class Hiding:
    """How masked pixels are replaced. `usual` is the mean image of the training split.

    `mask` is the one that all normal images had, or `per_image` says that each had its own.
    `fills_fitted` is false for older profiles, whose model saw what those masks covered.
    """

    usual: np.ndarray
    mask: np.ndarray | None = None
    per_image: bool = False
    fills_fitted: bool = True

    def visible(self, mask: np.ndarray | None) -> np.ndarray | None:
        """The pixels that both the profile's mask and an image's `mask` show. None is all."""
        if self.mask is None or mask is None:
            return mask if self.mask is None else self.mask
        return self.mask & mask

    def __call__(self, image: AnyArray, mask: np.ndarray | None) -> AnyArray:
        """What the model is shown. It is `image` itself if nothing is hidden."""
        if self.fills_fitted:
            mask = self.visible(mask)
        elif self.per_image:
            mask = None
        elif mask is not None and self.mask is not None:
            mask = mask | ~self.mask
        return image if mask is None or mask.all() else filled(image, mask, self.usual)


def filled(image: AnyArray, visible: np.ndarray, usual: np.ndarray) -> AnyArray:
    """`image`, with each hidden pixel at its `usual` value plus the excess of the pixels around.

    No value of a hidden pixel enters. The excess fades in smoothly, since an edge would look
    anomalous itself.
    """
    xp = namespace(image)
    seen = visible[None].astype(np.float64)
    excess = xp.where(xp.asarray(visible), image - usual, 0.0)[None, ...]
    axes = spatial_axes(seen)
    guess = xp.sum(excess, axis=axes, keepdims=True) / seen.sum(axes, keepdims=True).clip(1)
    for size in SIZES:
        if size < max(image.shape[1:]):
            weight = window_means(seen, size) + ENOUGH_SEEN
            guess = (window_means(excess, size) + ENOUGH_SEEN * guess) / weight
    return xp.where(xp.asarray(visible), image, guess[0, ...] + usual)
