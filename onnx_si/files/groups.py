"""A label for each image, such as its patient."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from onnx_si.base import limits
from onnx_si.base.errors import InputError, reported_as
from onnx_si.base.words import counted
from onnx_si.files import arrays, formats, spreadsheets
from onnx_si.files.images import Origin
from onnx_si.files.listing import ImageSource

# A first line that is one too many is a header, if it says so.
HEADING = re.compile(
    r"group|patient|subject|participant|label|case|batch|lot|module|\bid\b|_id$", re.IGNORECASE
)


def numbered(labels: Sequence[object]) -> np.ndarray:
    """Each label as a number, from 0 in the order in which they first come."""
    first = {label: i for i, label in enumerate(dict.fromkeys(labels))}
    return np.array([first[label] for label in labels], int)


class Groups:
    """`source` is the word "folder" or "file", a file of labels, or the labels themselves."""

    def __init__(self, source: ImageSource) -> None:
        self.name = os.fspath(source) if isinstance(source, str | os.PathLike) else "<array>"
        self.rows: list[list[str]] = []
        if self.name not in ("folder", "file"):
            with reported_as(InputError, f"the groups {self.name} cannot be read"):
                self.rows = _rows(source)

    @property
    def in_order(self) -> bool:
        """Whether the labels go by the images' order, and not by their names."""
        return max(map(len, self.rows), default=0) == 1

    def of(self, origins: Sequence[Origin]) -> list[str]:
        """Each image's label."""
        names, files = [o.name for o in origins], [o.file for o in origins]
        if self.name == "file":
            return [origin.source for origin in origins]
        if self.name == "folder":
            if None in files:
                raise InputError("--groups folder is for files; give arrays a label each")
            shown: dict[Path, str] = {}
            return [shown.setdefault(f.absolute().parent, str(f.parent)) for f in files if f]
        if self.in_order:
            return self._in_order([row[0] for row in self.rows], len(names))
        return self._by_name(names, files)

    def _in_order(self, labels: list[str], count: int) -> list[str]:
        headed = bool(HEADING.search(labels[0])) and not re.search(r"\d", labels[0])
        if headed and labels.count(labels[0]) == 1:
            labels = labels[1:]
        if len(labels) != count:
            raise InputError(
                f"the groups {self.name} have {counted(len(labels), 'label')} for "
                f"{counted(count, 'image')}; give one a line, in the images' order, under no "
                "header or the header `group`"
            )
        return labels

    def _by_name(self, names: Sequence[str], files: Sequence[Path | None]) -> list[str]:
        """Rows of a file's name and its label. Titles and headers match no image."""
        known: dict[str, set[str]] = {}
        for row in self.rows:
            if len(row) == 2:
                known.setdefault(Path(row[0].replace("\\", "/")).as_posix(), set()).add(row[1])
        labels: list[str] = []
        for name, file in zip(names, files):
            paths = [Path(name), *([file] if file else [])]
            keys = [Path(*p.parts[i:]).as_posix() for p in paths for i in range(len(p.parts))]
            keys += [formats.stem(str(path)) for path in paths]
            found = next((known[key] for key in keys if key in known), set())
            if len(found) != 1:
                raise InputError(
                    f"the groups {self.name} give {name} {counted(len(found), 'label')}; each row "
                    "must hold just a label, or a file's name and its label"
                )
            labels += found
        return labels


def _rows(source: ImageSource) -> list[list[str]]:
    values: Any = source
    if isinstance(source, str | os.PathLike):
        path, member = formats.split_member(os.fspath(source))
        if member is not None:
            values = arrays.load_npz(path, limits.DECOMPRESSED_BYTES, member)[member]
        elif formats.format_of(path) in (arrays.read_npy, arrays.read_npz):
            values = formats.read_array(path)
        else:
            return _table(spreadsheets.text_lines(path))
    labels = np.atleast_1d(np.squeeze(values))
    if labels.ndim != 1 or not len(labels):
        raise ValueError("they are not a list of labels")
    return [[str(label)] for label in labels]


def _table(lines: list[str]) -> list[list[str]]:
    filled = [line for line in lines if line.strip(" \t,;") and not line.startswith("#")]
    if not filled:
        raise ValueError("it is empty")
    delimiter = next((mark for mark in "\t;|" if mark in filled[-1]), ",")
    rows = [cells for _, cells in spreadsheets.cells_of(lines, delimiter)]
    while not any(row[0] for row in rows):
        rows = [row[1:] for row in rows]
    return [[" ".join(cell.split()) for cell in row] for row in rows if row[0] != "sep="]
