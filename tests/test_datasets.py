"""The benchmarks' readers of the public downloads, on small stand-ins in the same layouts."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from benchmarks.datasets import SETS

GOOD, BAD, MARK = np.full((3, 128, 128), [[[80]], [[160]], [[0]]], np.uint8)
MARK[60:68, 60:68] = 255


def put(path, values):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(values).save(path)


def download(name, i, bad):
    image, truth = (BAD, MARK) if bad else (GOOD, 0 * MARK)
    if name == "bottle":
        put(f"bottle/{'test/broken' if bad else 'train/good'}/{i:03}.png", image)
        if bad:
            put(f"bottle/ground_truth/broken/{i:03}_mask.png", truth)
    elif name == "casting":
        put(f"casting_512x512/{'def' if bad else 'ok'}_front/{i}.jpeg", image)
    elif name == "kolektor":
        put(f"kos01/Part{i}.jpg", image)
        put(f"kos01/Part{i}_label.bmp", truth)
    elif name == "solar_poly":
        put(f"images/cell{i}.png", image)
        with open("labels.csv", "a") as labels:
            labels.write(f"images/cell{i}.png  {1.0 * bad}  poly\nimages/other.png  0.0  mono\n")
    else:
        with open("ECG5000_TRAIN.tsv", "a") as rows:
            rows.write("\t".join(map(str, [1 + bad, *image[0]])) + "\n")


@pytest.mark.parametrize("name", [name for name in SETS if name != "brain"])
def test_good_and_bad_samples_land_in_their_own_arrays(name, cli):
    for i in range(23):
        download(name, i, i >= 20)
    arrays = SETS[name](Path())
    levels = [np.unique(arrays[key]).tolist() for key in ("train", "normal", "anomalous")]
    assert levels == [[80], [80], [160]]
    assert 10 <= len(arrays["normal"]) < 20 and len(arrays["anomalous"]) == 3
    assert "masks" not in arrays or 0 < arrays["masks"].mean() < 0.01


def test_brains_are_levelled_and_split_by_patient(cli):
    head = np.hypot(*np.mgrid[-64:64, -64:64]) < 50
    for patient in range(6):
        for k in range(1, 13):
            flair, stem = head * (40 + 10 * patient), f"kaggle_3m/TCGA_{patient}/TCGA_{patient}_{k}"
            flair = np.where(MARK * (k == 10), 2 * flair, flair).astype(np.uint8)
            put(f"{stem}.tif", np.dstack([GOOD, flair, BAD]))
            put(f"{stem}_mask.tif", MARK * (k == 10))
    arrays = SETS["brain"](Path())
    assert arrays["normal_group"].tolist() == np.repeat([1, 2, 4, 5], 5).tolist()
    assert len(arrays["train"]) == 10 and (arrays["normal"] == 100).all()
    assert (arrays["anomalous"] == np.where(arrays["masks"], 200, 100)).all()
