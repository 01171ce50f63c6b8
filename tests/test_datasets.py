"""The benchmarks' readers of the public downloads, on small stand-ins in the same layouts."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image

from benchmarks.datasets import SETS
from benchmarks.gwosc import EVENTS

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


@pytest.mark.parametrize("name", [name for name in SETS if name not in ("brain", "strain")])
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


def test_strain_is_whitened_and_its_events_are_cut_out(cli):
    rng, seconds = np.random.default_rng(0), np.arange(32 * 4096) / 4096
    chirp = np.sin(2 * np.pi * 150 * seconds) * np.exp(-(((seconds - 16) / 0.01) ** 2))
    with h5py.File("t.hdf5", "w") as file:
        file["template"] = [chirp, chirp]
    for site in "H1", "L1":
        with h5py.File(f"{site}.hdf5", "w") as file:
            file["strain/Strain"] = 1e-21 * (rng.standard_normal(len(chirp)).cumsum() + 40 * chirp)
            file["meta/GPSstart"] = 1000
    event = {"fn_H1": "H1.hdf5", "fn_L1": "L1.hdf5", "fn_template": "t.hdf5", "tevent": 1016.0}
    Path("BBH_events_v3.json").write_text(json.dumps(dict.fromkeys(EVENTS, event)))
    arrays = SETS["strain"](Path())
    power = (np.abs(np.fft.rfft(arrays["normal"])) ** 2).mean(axis=0)
    assert arrays["normal"].var() == pytest.approx(1, abs=0.05) and arrays["normal"].max() < 6
    assert power[15:30].mean() == pytest.approx(power[90:110].mean(), rel=0.2)
    assert (abs(np.abs(arrays["events"]).argmax(axis=1) - 128) < 10).all()
    assert (arrays["anomalous"] ** 2).sum(axis=1).mean() - 256 == pytest.approx(115, abs=25)
