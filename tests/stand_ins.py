"""Small inputs for the manual's recipes. Each function gives what the output must then hold."""

import shutil
from pathlib import Path

import nibabel
import numpy as np
from PIL import Image

import onnx_si
from onnx_si.models.washers import washers
from tests.api.test_conformal import halving
from tests.files.test_preparation import blind
from tests.graph.test_wrapped import mapper
from tests.graphs import saved


def photograph(path, levels, size):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    picture = Image.fromarray(levels.astype(np.uint8)).resize(size, Image.Resampling.NEAREST)
    picture.convert("RGB").save(path, compress_level=1)


def parts(good, bad, size, truth=None):
    shutil.copy(onnx_si.example("vae_washers.onnx"), "model.onnx")
    for i, image in enumerate(washers(60, 1, 0)[0]):
        photograph(f"{good}/{i:03}.png", image, size)
    for i, (image, flaw) in enumerate(zip(*washers(4, 4, 4))):
        photograph(f"{bad}/{i:03}.png", np.where(flaw, 255, image), size)
        if truth:
            photograph(f"{truth}/{i:03}_mask.png", 255 * flaw, size)


def camera():
    parts("good", "new", (1280, 960))
    return "Anomalous: 4 of 4"


def mvtec():
    parts("bottle/train/good", "bottle/test/broken", (192, 192), "bottle/ground_truth/broken")
    shutil.copytree("bottle/train/good", "held-out")
    photograph("bottle/test/good/000.png", washers(1, 2, 0)[0][0], (192, 192))
    return r"conformal .* 4 of 4, 100.0% .* 4 of 4, 100.0%"


def sheet():
    saved(halving((1, 12)), "model.onnx")
    rows = np.random.default_rng(0).standard_normal((62, 12))
    rows[61, 5] = 20
    for name, own in ("good", range(60)), ("new", (60, 61)):
        lines = [["serial", "date", "operator", *(f"t{i}" for i in range(12))]]
        lines += [[f"A{k}", "2024-05-01", "Kim", *map(str, rows[k])] for k in own]
        Path(f"{name}.csv").write_text("\n".join(map(",".join, lines)))
    return r"new.csv\[A61\]: anomalous"


def recording():
    saved(blind(1, 140), "model.onnx")
    signal = np.random.default_rng(0).standard_normal(12_000)
    signal[11_500] = 20
    np.savetxt("rest.csv", signal[:11_000])
    np.savetxt("night.csv", signal[11_000:])
    return r"night.csv\[420:560\]: anomalous, .* at \[(499|500|501)"


def sensor_log():
    saved(blind(60, 8), "model.onnx")
    values = np.random.default_rng(0).standard_normal((3720, 8)) * 10.0 ** np.arange(-4, 4)
    values[3700, 0] += 1e-3
    times = np.datetime64("2026-01-01T00:00") + np.arange(len(values))
    lines = [",".join([str(time), *map(str, row)]) for time, row in zip(times, values)]
    for name, own in ("good", lines[:3600]), ("new", lines[3600:]):
        Path(f"{name}.csv").write_text("\n".join(["time,a,b,c,d,e,f,g,h", *own]))
    return "anomalous, .* in a at 2026-01-03T13:40"


def scans():
    saved(blind(1, 12, 12), "model.onnx")
    volumes = np.random.default_rng(0).standard_normal((31, 12, 12, 4))
    volumes[30, 4:7, 4:7, 2] += 9
    for i, volume in enumerate(volumes):
        folder = "healthy" if i < 30 else "patients"
        for place, values in (folder, volume), (f"{folder}-masks", np.ones_like(volume)):
            Path(place).mkdir(exist_ok=True)
            nibabel.Nifti1Image(values, np.eye(4)).to_filename(f"{place}/{i}.nii.gz")
    return "Anomalous as a whole: 1 of 1"


def anomalib():
    parts("good", "new", (96, 96))
    Path("weights/onnx").mkdir(parents=True)
    saved(mapper(False), "weights/onnx/model.onnx")
    return "Anomalous: [1-4] of 4"


RECIPES = {
    "Real images": camera,
    "An MVTec folder": mvtec,
    "A sheet": sheet,
    "A recording": recording,
    "A sensor log": sensor_log,
    "A series of scans": scans,
    "anomalib": anomalib,
}
