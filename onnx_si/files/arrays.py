"""NumPy's .npy and .npz. Neither is ever unpickled. And an array's hash."""

import hashlib
import zipfile
from pathlib import Path

import numpy as np

from onnx_si.base import limits
from onnx_si.base.errors import InputError
from onnx_si.files.stored import Stored


def digest(array: np.ndarray) -> str:
    """The SHA-256 of an array's values as little-endian float64."""
    return hashlib.sha256(np.ascontiguousarray(array, "<f8").data).hexdigest()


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
