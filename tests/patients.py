"""A made folder of patients, laid out as the paper's MRI data is."""

from pathlib import Path

import numpy as np
from PIL import Image


def patients(count):
    """Each has two normal slices and one with a lesion, and a mask beside each."""
    rng = np.random.default_rng(0)
    for patient, place in np.ndindex(count, 3):
        mask = np.zeros((16, 16), np.uint8)
        row, column = rng.integers(2, 10, 2)
        mask[row : row + 4, column : column + 4] = place == 1
        stem = f"patients/P{patient}/P{patient}_{place}"
        Path(stem).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(np.uint8(rng.normal(80, 5, mask.shape) + 120 * mask)).save(f"{stem}.tif")
        Image.fromarray(255 * mask).save(f"{stem}_mask.tif")
