"""The training images, and the two example images: `python models/training/data.py`."""

from pathlib import Path

import numpy as np

FOLDER = Path(__file__).resolve().parent.parent
SIZE, LATENT, EPOCHS, BATCH = 16, 10, 50, 50


def normal_images(count: int = 1000) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((count, SIZE, SIZE)).astype(np.float32)


if __name__ == "__main__":
    normal, anomalous = np.random.default_rng(1).standard_normal((2, SIZE, SIZE))
    anomalous[3:8, 8:13] += 4
    np.save(FOLDER / "normal.npy", normal.astype(np.float32))
    np.save(FOLDER / "anomalous.npy", anomalous.astype(np.float32))
