"""Files of plain arrays: NumPy's, which are never unpickled, and WAV."""

import warnings
import zipfile
from pathlib import Path

import numpy as np

from onnx_si.base import limits
from onnx_si.base.messages import InputError
from onnx_si.formats.stored import Stored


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


def read_wav(path: Path) -> list[Stored]:
    """As (samples, channels) from -1 to 1, which is how audio libraries give it to a model."""
    from scipy.io import wavfile

    limits.DECOMPRESSED_BYTES.check(path.stat().st_size, str(path))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        rate, samples = wavfile.read(path)
    if any("prematurely" in str(warning.message) for warning in said):
        raise ValueError("it is cut short")
    if samples.dtype.kind == "f":
        return [Stored(samples, sample_rate=rate)]
    half = 2.0 ** (8 * samples.dtype.itemsize - 1)
    silence = half if samples.dtype.kind == "u" else 0.0
    return [Stored(((samples - silence) / half).astype(np.float32), sample_rate=rate)]
