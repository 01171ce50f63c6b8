"""Build a real set and its VAE from its public download, for the benchmarks' `--corpus`.

DOWNLOAD is the unpacked folder. It writes CORPUS/real/NAME.npz and NAME.onnx, and needs PyTorch.
"""

from collections.abc import Callable, Iterable
from pathlib import Path

import click
import numpy as np
from PIL import Image
from scipy import ndimage

from benchmarks import gwosc

SIDE = 64

# The arrays `train`, `normal` and `anomalous`; perhaps `masks`, `normal_group` and `events`.
Arrays = dict[str, np.ndarray]


def _pictures(paths: Iterable[Path], size: tuple[int, int] = (SIDE, SIDE)) -> np.ndarray:
    return np.array([Image.open(p).convert("L").resize(size, Image.Resampling.BOX) for p in paths])


def _found(folder: Path, pattern: str) -> list[Path]:
    if not (paths := sorted(folder.rglob(pattern))):
        raise click.ClickException(f"{folder} holds no {pattern}")
    return paths


def _split(good: np.ndarray, share: float) -> Arrays:
    """A `share` of the good samples trains the VAE."""
    train, normal = np.split(np.random.default_rng(0).permutation(good), [round(share * len(good))])
    return {"train": train, "normal": normal}


def bottle(folder: Path) -> Arrays:
    truths = _found(folder, "bottle/ground_truth/*/*_mask.png")
    bad = [p.parents[2] / "test" / p.parent.name / p.name.replace("_mask", "") for p in truths]
    good = _pictures(_found(folder, "bottle/*/good/*.png"))
    return _split(good, 0.35) | {"anomalous": _pictures(bad), "masks": _pictures(truths) > 0}


def ecg(folder: Path) -> Arrays:
    """A row starts with its class, and class 1 is normal."""
    rows = np.loadtxt(_found(folder, "ECG5000_TRAIN.t[sx][vt]")[0], np.float32)
    return _split(rows[rows[:, 0] == 1, 1:], 0.35) | {"anomalous": rows[rows[:, 0] != 1, 1:]}


def solar_poly(folder: Path) -> Arrays:
    """The polycrystalline cells whose probability of a defect is 0, and those where it is 1."""
    labels = _found(folder, "labels.csv")[0]
    rows = [line.split() for line in labels.read_text().splitlines() if line.endswith("poly")]
    good, bad = ([labels.parent / r[0] for r in rows if float(r[1]) == p] for p in (0, 1))
    return _split(_pictures(good), 0.4) | {"anomalous": _pictures(bad)}


def casting(folder: Path) -> Arrays:
    good, bad = (_found(folder, f"casting_512x512/{kind}_front/*.jpeg") for kind in ("ok", "def"))
    some = np.random.default_rng(0).permutation(_pictures(bad))[:200]
    return _split(_pictures(good), 0.35) | {"anomalous": some}


def kolektor(folder: Path) -> Arrays:
    """The pictures are 320 x 128, and the VAE learns from crops."""
    paths = _found(folder, "kos*/Part*.jpg")
    size = (128, 320)
    rng = np.random.default_rng(0)
    images = _pictures(paths, size)
    masks = _pictures((p.with_name(f"{p.stem}_label.bmp") for p in paths), size) > 0
    cracked = masks.any(axis=(1, 2))
    parts = _split(images[~cracked], 0.5)
    crops = np.lib.stride_tricks.sliding_window_view(parts["train"], (SIDE, SIDE), (1, 2))
    train = crops[tuple(rng.integers(n, size=10 * len(crops)) for n in crops.shape[:3])]
    return parts | {"train": train, "anomalous": images[cracked], "masks": masks[cracked]}


def _patient(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The upper half of the FLAIR slices, without the scalp, with the median tissue at 100."""
    truths = sorted(folder.glob("*_mask.tif"), key=lambda path: int(path.stem.split("_")[-2]))
    truths = truths[len(truths) // 2 :]
    flair = np.array([Image.open(str(p).replace("_mask.", ".")).split()[1] for p in truths], float)
    head = np.array([ndimage.binary_fill_holes(plane > flair.max() / 10) for plane in flair])
    inside = ndimage.binary_erosion(head, np.ones((1, 3, 3)), flair.shape[1] // 24)
    levels = np.where(inside, 100 * flair / np.median(flair[inside]), 100).clip(0, 255)
    step = flair.shape[1] // SIDE
    kept = inside.mean(axis=(1, 2)) > 0.03
    small = levels.reshape(-1, SIDE, step, SIDE, step).mean(axis=(2, 4)).astype(np.uint8)
    return small[kept], (_pictures(truths) > 0)[kept]


def brain(folder: Path) -> Arrays:
    """Every third patient trains the VAE."""
    patients = [*map(_patient, sorted({p.parent for p in _found(folder, "kaggle_3m/*/*.tif")}))]
    images, masks = map(np.concatenate, zip(*patients))
    group = np.repeat(np.arange(len(patients)), [len(own) for own, _ in patients])
    tumour = masks.any(axis=(1, 2))
    trains = group % 3 == 0
    normal = ~tumour & ~trains
    anomalous = tumour & ~trains
    return {
        "train": images[~tumour & trains],
        "normal": images[normal],
        "normal_group": group[normal],
        "anomalous": images[anomalous],
        "masks": masks[anomalous],
    }


def strain(folder: Path) -> Arrays:
    return gwosc.strain(_found(folder, "BBH_events_v3.json")[0])


SETS: dict[str, Callable[[Path], Arrays]] = {
    build.__name__: build for build in (brain, bottle, ecg, solar_poly, casting, kolektor, strain)
}


@click.command(help=__doc__)
@click.argument("name", type=click.Choice(list(SETS)))
@click.argument("download", type=click.Path(exists=True, path_type=Path))
@click.argument("corpus", type=click.Path(path_type=Path))
def main(name: str, download: Path, corpus: Path) -> None:
    from benchmarks.training import train

    arrays = SETS[name](download)
    stem = corpus / "real" / name
    stem.parent.mkdir(parents=True, exist_ok=True)
    np.savez_compressed(stem, allow_pickle=False, **arrays)
    train(arrays["train"], stem.with_suffix(".onnx"))
    click.echo({key: len(values) for key, values in arrays.items()})


if __name__ == "__main__":
    main()
