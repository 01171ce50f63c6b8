"""Files of plain arrays: NumPy's, which are never unpickled, HDF5 and WAV."""

import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from onnx_si.base import limits
from onnx_si.base.messages import InputError
from onnx_si.formats.stored import Stored, extra_library


def read_npy(path: Path) -> list[Stored]:
    """Mapped, so that a long stack is never all in memory."""
    return [Stored(np.asarray(np.lib.format.open_memmap(path, mode="r")))]


def load_npz(path: Path, limit: limits.Limit, only: str | None = None) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(path) as archive:
        members = {m.filename.removesuffix(".npy"): m for m in archive.infolist()}
        if only is not None:
            if only not in members:
                raise InputError(f"{path} has no array {only!r}; it has {list(members)}")
            members = {only: members[only]}
        limit.check(sum(member.file_size for member in members.values()), str(path))
        arrays = {}
        for name, member in members.items():
            with archive.open(member) as stream:
                arrays[name] = np.lib.format.read_array(stream, allow_pickle=False)
                stream.read()  # Reaching the end checks the CRC.
        return arrays


def read_npz(path: Path, only: str | None = None) -> list[Stored]:
    arrays = load_npz(path, limits.DECOMPRESSED_BYTES, only)
    labelled = only is not None or len(arrays) > 1
    return [Stored(values, f":{name}" if labelled else "") for name, values in arrays.items()]


def read_hdf5(path: Path, only: str | None = None) -> list[Stored]:
    """Its arrays of numbers, or the one named `only`. Nothing in another file is followed."""
    h5py = extra_library("h5py", "hdf5", path)
    datasets: dict[str, Any] = {}

    def take(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "biuf" and item.shape:
            datasets[name] = item

    with h5py.File(path, "r") as file:
        file.visititems(take)
        if only is not None:
            if only.strip("/") not in datasets:
                raise ValueError(f"it has no array {only!r} of numbers; it has {list(datasets)}")
            datasets = {only: datasets[only.strip("/")]}
        if any(item.external or item.is_virtual for item in datasets.values()):
            raise ValueError("its values lie in other files; save them in this one")
        limits.DECOMPRESSED_BYTES.check(sum(item.nbytes for item in datasets.values()), str(path))
        labelled = only is not None or len(datasets) > 1
        return [Stored(item[()], f":{name}" if labelled else "") for name, item in datasets.items()]


def read_wav(path: Path) -> list[Stored]:
    """As (samples, channels) from -1 to 1, which is how audio libraries give it to a model."""
    from scipy.io import wavfile

    limits.DECOMPRESSED_BYTES.check(path.stat().st_size, str(path))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        _, samples = wavfile.read(path)
    if any("prematurely" in str(warning.message) for warning in said):
        raise ValueError("it is cut short")
    if samples.dtype.kind == "f":
        return [Stored(samples)]
    half = 2.0 ** (8 * samples.dtype.itemsize - 1)
    silence = half if samples.dtype.kind == "u" else 0.0
    return [Stored(((samples - silence) / half).astype(np.float32))]
