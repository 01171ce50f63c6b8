"""Hide what a mask covers from the model."""

import numpy as np

from onnx_si.base.arrays import AnyArray, namespace
from onnx_si.scan.neighbours import spatial_axes, window_means

# A hidden pixel is guessed from windows of these sizes, each of which refines the one before.
SIZES = (243, 81, 27, 9, 3)

# A window with this share of its pixels visible counts as much as the next larger one.
ENOUGH_SEEN = 0.05


def both_masks(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    """What both leave visible. None hides nothing."""
    if first is None or second is None:
        return second if first is None else first
    return first & second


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


def further_hidden(
    image: np.ndarray, mask: np.ndarray | None, fitted: np.ndarray | None, usual: np.ndarray
) -> np.ndarray:
    """`image`, filled only where `mask` hides what the normal images' `fitted` mask showed."""
    if mask is None:
        return image
    visible = mask if fitted is None else mask | ~fitted
    return image if visible.all() else filled(image, visible, usual)
