"""Hide what a mask covers from the model."""

import numpy as np

from onnx_si.scan.neighbours import window_means

# A window with this share of its pixels visible counts as much as the next larger one.
ENOUGH_SEEN = 0.05


def filled(image: np.ndarray, visible: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """`image`, with each hidden pixel at its `usual` value plus the excess of the pixels around.

    No value of a hidden pixel enters. The excess fades in smoothly, since an edge would look
    anomalous itself.
    """
    seen, excess = visible[None] * 1.0, np.where(visible, image - usual, 0.0)[None]
    axes = tuple(range(2, seen.ndim))
    guess = excess.sum(axes, keepdims=True) / seen.sum(axes, keepdims=True).clip(1)
    for size in (size for size in (243, 81, 27, 9, 3) if size < max(image.shape[1:])):
        weight = window_means(seen, size) + ENOUGH_SEEN
        guess = (window_means(excess, size) + ENOUGH_SEEN * guess) / weight
    return np.where(visible, image, usual + guess[0])
