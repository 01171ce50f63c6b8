"""HDF5, also as MATLAB and NetCDF write it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from onnx_si.base import limits
from onnx_si.base.messages import Notice
from onnx_si.formats.stored import Stored, extra_library

SIGNATURE = b"\x89HDF\r\n\x1a\n"

MATLAB_ORDER = Notice(
    "matlab_order",
    "MATLAB stores an array's axes in reverse, and they are read as stored, as h5py does: if the "
    "model takes images as MATLAB shows them, save permute(images, [2 1 3])",
)


def is_hdf5(path: Path) -> bool:
    """A user block of 512 bytes, or twice that and so on, may come before the signature."""
    offsets = [0, *(2**power for power in range(9, path.stat().st_size.bit_length()))]
    with path.open("rb") as stream:
        for offset in offsets:
            stream.seek(offset)
            if stream.read(len(SIGNATURE)) == SIGNATURE:
                return True
    return False


def read_hdf5(path: Path, only: str | None = None) -> list[Stored]:
    """Its arrays of numbers, or the one named `only`."""
    h5py = extra_library("h5py", "hdf5", path)
    with h5py.File(path, "r") as file:
        datasets = dict(_datasets(h5py, file, "", path.parent, {file}))
        if only is None:  # An array that has several names counts once.
            reached = {name: item for name, item in datasets.items() if item is not None}
            datasets = reached or datasets
            first_names = {item: name for name, item in reversed(datasets.items())}
            datasets = {name: item for name, item in datasets.items() if first_names[item] == name}
        elif only.strip("/") in datasets:
            datasets = {only: datasets[only.strip("/")]}
        else:
            raise ValueError(f"it has no array {only!r} of numbers; it has {list(datasets)}")
        if any(item is None or item.external or item.is_virtual for item in datasets.values()):
            raise ValueError(
                "its values lie in other files, or behind a link that is broken or leads out of "
                "its folder; save them in this one"
            )
        limits.DECOMPRESSED_BYTES.check(sum(item.nbytes for item in datasets.values()), str(path))
        labelled = only is not None or len(datasets) > 1
        return [_stored(item, f":{name}" if labelled else "") for name, item in datasets.items()]


def _datasets(
    h5py: Any, group: Any, prefix: str, folder: Path, seen: set[Any]
) -> Iterator[tuple[str, Any]]:
    """By their paths. A link is followed as far as the files of `folder`, and else gives None."""
    for key in sorted(group):
        link = group.get(key, getlink=True)
        leaves = isinstance(link, h5py.ExternalLink) and not _is_in(folder, link.filename)
        item = None if leaves else group.get(key)
        if isinstance(item, h5py.Group) and item not in seen and key != "#refs#":
            seen.add(item)
            yield from _datasets(h5py, item, f"{prefix}{key}/", folder, seen)
        elif item is None or (
            isinstance(item, h5py.Dataset) and item.dtype.kind in "biuf" and item.shape
        ):
            yield prefix + key, item


def _is_in(folder: Path, name: str) -> bool:
    target = (folder / name).resolve()
    return target.is_file() and target.is_relative_to(folder.resolve())


def _stored(dataset: Any, label: str) -> Stored:
    """Missing values become NaN and packed ones are unpacked, as the CF conventions say."""
    values = dataset[()]
    stated = dataset.attrs
    missing = np.zeros(values.shape, bool)
    for name in {"_FillValue", "missing_value"} & stated.keys():
        missing |= np.isin(values, np.asarray(stated[name]).astype(values.dtype))
    if {"scale_factor", "add_offset"} & stated.keys():
        scale = np.asarray(stated.get("scale_factor", 1), float).item()
        values = values * np.float64(scale) + np.asarray(stated.get("add_offset", 0), float).item()
    if missing.any():
        values = np.where(missing, np.nan, values)
    from_matlab = "MATLAB_class" in stated and np.squeeze(values).ndim > 1
    return Stored(values, label, warnings=(MATLAB_ORDER,) if from_matlab else ())
