"""Turn files, folders and patterns into a list of files."""

import glob
import os
import re
from pathlib import Path

from onnx_si.files import formats, medical
from onnx_si.files.table import is_result_table


def listed(name: str) -> list[str]:
    """The files that `name` stands for. With none, `name` itself, which then fails to read."""
    if os.path.isdir(name):
        found = glob.glob(os.path.join(glob.escape(name), "*"))
    elif os.path.exists(name):
        return [name]
    else:
        found = glob.glob(name, recursive=True)
    return sorted(filter(_is_image, found), key=_natural) or [name]


def _is_image(name: str) -> bool:
    path = Path(name)
    if path.is_dir() or is_result_table(path):
        return False
    if name.lower().endswith(formats.SUFFIXES):
        return True
    try:  # Scanners name DICOM files by number.
        return path.is_file() and formats.format_of(path) is medical.read_dicom
    except OSError:
        return False


def _natural(name: str) -> tuple[list[int | str], str]:
    """Orders scan2 before scan10."""
    parts = re.split(r"(\d+)", name.lower())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], name
