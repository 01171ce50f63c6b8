"""The training images, and the two example images: `python models/training/data.py`."""

from pathlib import Path

import numpy as np

FOLDER = Path(__file__).resolve().parent.parent
SIZE = 16
LATENT = 10
EPOCHS = 30
BATCH = 50

# Pure noise has little worth encoding. With the full weight on the KL term, or with the sampling
# drowning the mean from the start, the decoder's units die and it returns zero for any image.
KL_WEIGHT = 0.05
FIRST_LOG_VARIANCE = -8.0
FIRST_BIAS = 0.1


def normal_images(count: int = 1000) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((count, SIZE, SIZE)).astype(np.float32)


if __name__ == "__main__":
    normal, anomalous = np.random.default_rng(1).standard_normal((2, SIZE, SIZE))
    anomalous[3:8, 8:13] += 4
    np.save(FOLDER / "normal.npy", normal.astype(np.float32))
    np.save(FOLDER / "anomalous.npy", anomalous.astype(np.float32))
