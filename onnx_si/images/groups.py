"""A label for each image, such as its patient."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from onnx_si.base import limits
from onnx_si.base.arrays import numbered
from onnx_si.base.atomic import replacing
from onnx_si.base.messages import (
    InputError,
    Notice,
    OptionError,
    counted,
    listed,
    reported_as,
    spelling,
    warn,
)
from onnx_si.formats import arrays, workbooks
from onnx_si.formats.reading import format_of, read_array, split_member, stem
from onnx_si.formats.sheets import NUMBER
from onnx_si.formats.text_tables import cells_of, text_lines
from onnx_si.images.image import Origin
from onnx_si.images.listing import ImageSource

# The heading of a column of labels, as `spelling` gives it. The looser one tells a single column's
# heading from a label.
HEADING = re.compile(
    r"(group|patient|subject|participant|person|case|part|specimen|unit|batch|lot|module|serial)s?"
    r"[-_.]?(id|no\.?|nr\.?|num|number|name|code|label|#)?"
)
LOOSE_HEADING = re.compile(
    r"group|patient|subject|participant|label|case|batch|lot|module|part|\bid\b|_id$", re.I
)

# These tell a column of the images' names.
NAME_HEADING = re.compile(r"file|image|img|path|name|scan|sample|index|^id$", re.IGNORECASE)
EXTENSION = re.compile(r"\.[a-z]\w{1,4}$", re.IGNORECASE)
FOLDERS_IN_A_TREE = 2

Table = list[list[str]]


def write_groups(path: str, labels: np.ndarray) -> None:
    """A file for `--groups`, with a line for each image in order."""
    lines = ["group", *map(str, numbered(labels))]
    with replacing(path) as stream:
        stream.write("".join(f"{line}\n" for line in lines).encode())


def blocks(origins: Sequence[Origin]) -> list[object] | None:
    """For patches that overlap, a label for each stretch of their own size. Neighbours share
    much."""
    labels: list[object] = [
        (o.whole, *(first // (last + 1 - first) for first, last in o.place)) if o.place else i
        for i, o in enumerate(origins)
    ]
    return labels if len(set(labels)) < len(labels) else None


class Groups:
    """`source` is the word "folder" or "file", a file, `FILE:COLUMN`, or the labels themselves."""

    def __init__(self, source: ImageSource) -> None:
        self.name = os.fspath(source) if isinstance(source, str | os.PathLike) else "<array>"
        self.rows: Table = []
        self.column: str | None = None
        if self.name not in ("folder", "file"):
            table = re.fullmatch(
                r"(.*\.(?:csv|tsv|txt|gz|xls[xm]|parquet)):(.+)", self.name, re.IGNORECASE
            )
            if table and not os.path.exists(self.name):
                source = self.name = table[1]
                self.column = table[2]
            with reported_as(InputError, f"the groups {self.name} cannot be read"):
                self.rows = _rows(source)

    def of(self, origins: Sequence[Origin], by_name: bool = False) -> list[str]:
        """Each image's label. Those that differ only in case, spacing or Unicode form are one."""
        if self.name == "file":
            return [origin.source for origin in origins]
        if self.name == "folder":
            if None in (files := [origin.file for origin in origins]):
                raise InputError("--groups folder is for files; give arrays a label each")
            return _by_folder([file.parent for file in files if file])
        labels = self._by_name(origins) or ([] if by_name else self._in_order(origins))
        if "" in labels or not labels:
            first_without = origins[labels.index("") if labels else 0]
            raise InputError(f"the groups {self.name} give {first_without.name} no label")
        first: dict[str, str] = {}
        return [first.setdefault(spelling(label).removesuffix(".0"), label) for label in labels]

    def _in_order(self, origins: Sequence[Origin]) -> list[str]:
        """A label for each image, or for each that patches were cut from."""
        rows = self.rows
        wholes = numbered([o.whole or i for i, o in enumerate(origins)])
        if len(rows[-1]) > 1:
            start = next(i for i, row in enumerate(rows) if len([*filter(None, row)]) > 1)
            column = self._label_column(rows[start], None)
            self._refuse_other_names(rows[start], rows[start + 1 :], column, origins)
            labels = [row[column] for row in rows[start + 1 :]]
        else:
            labels = [row[0] for row in rows]
            words = [i for i, label in enumerate(labels[:4]) if not re.search(r"\d", label)]
            heads = [i for i in words if LOOSE_HEADING.search(labels[i])]
            labels = labels[
                max((i + 1 for i in heads if labels.count(labels[i]) == 1), default=0) :
            ]
        if len(labels) == len(origins):
            return labels
        if len(labels) == wholes.max() + 1:
            return [labels[whole] for whole in wholes]
        raise InputError(
            f"the groups {self.name} have {counted(len(labels), 'label')} for "
            f"{counted(len(origins), 'image')}; give one a line, in the images' order, under no "
            "header or the header `group`; or add a column of the images' names"
        )

    def _refuse_other_names(
        self, header: list[str], body: Table, label_column: int, origins: Sequence[Origin]
    ) -> None:
        """A sheet that names its images, but not these, is not taken in the order of its rows."""
        have_names = any(o.id for o in origins) or len({origin.file for origin in origins}) > 1
        for column, cells in enumerate(zip(*body)):
            counts = any(list(cells) == [str(i + n) for i in range(len(cells))] for n in (0, 1))
            named = NAME_HEADING.search(header[column]) or all(map(EXTENSION.search, cells))
            numbers = all(map(NUMBER.fullmatch, cells))
            distinct = len(set(cells)) == len(cells) > 1
            if column == label_column or (counts and not (named and have_names)):
                continue
            like_names = named or (distinct and not numbers)
            if like_names if have_names else (named and numbers and distinct):
                raise InputError(
                    f"the groups {self.name} name none of the images: the column "
                    f"{header[column]!r} has {cells[0]!r}, and the first image is "
                    f"{origins[0].name}; correct the names, or delete that column to take the rows "
                    "in order"
                )

    def _by_name(self, origins: Sequence[Origin]) -> list[str]:
        """By the column that names the most images. It is empty if none names any."""
        if len(self.rows[-1]) == 1:
            return []
        keys = [_keys(origin) for origin in origins]
        matches = [_rows_of(keys, [row[i] for row in self.rows]) for i in range(len(self.rows[-1]))]
        counts = [len({row for rows in match for row in rows}) for match in matches]
        if not max(counts):
            return []
        found = matches[names := int(np.argmax(counts))]
        first = len(self.rows)
        first = min((row for rows in found for row in rows), default=first)
        heads = [row for row in self.rows[:first] if len([*filter(None, row)]) > 1 or len(row) == 2]
        header = next(
            (row for row in heads if any(map(self._is_heading, row))), heads[0] if heads else None
        )
        column = self._label_column(header, names)
        labels = list[str]()
        for origin, rows in zip(origins, found):
            own = {spelling(self.rows[row][column]): self.rows[row][column] for row in rows}
            if len(own) != 1:
                raise InputError(
                    f"the groups {self.name} give {origin.name} {counted(len(own), 'label')}; each "
                    "image needs one row, with its name, or its path where names repeat"
                )
            labels += own.values()
        return labels

    def _is_heading(self, cell: str) -> bool:
        if self.column:
            return spelling(cell) == spelling(self.column)
        return bool(HEADING.fullmatch(spelling(cell)))

    def _label_column(self, header: list[str] | None, names: int | None) -> int:
        others = [i for i in range(len(self.rows[-1])) if i != names]
        headed = [i for i in others if header and self._is_heading(header[i])]
        if len(headed) == 1 or (len(others) == 1 and not self.column):
            return (headed or others)[0]
        there = f"among {listed([header[i] for i in others])}" if header else "under a header"
        unclear = "leave unclear which column has the labels"
        cause = f"have no column {self.column!r}" if self.column else unclear
        raise InputError(f"the groups {self.name} {cause}; name it as {self.name}:COLUMN, {there}")


def _by_folder(folders: list[Path]) -> list[str]:
    """A patient may have a folder in each of a few trees, such as `healthy/7` and `tumour/7`.

    So folders of one name are one group, if their names far outnumber the folders above them.
    """
    paths = list(dict.fromkeys(folder.absolute() for folder in folders))
    names = Counter(path.name for path in paths)
    by_name = len(names) > FOLDERS_IN_A_TREE * len({path.parent for path in paths})
    first: dict[object, str] = {}
    keys = (folder.absolute().name if by_name else folder.absolute() for folder in folders)
    return [first.setdefault(key, str(folder)) for key, folder in zip(keys, folders)]


def _tails(path: str) -> list[str]:
    """A path, and then with ever fewer of its folders; each also without its extension."""
    parts = PurePosixPath(spelling(path).replace("\\", "/")).parts
    ends = (parts[-1], stem(parts[-1])) if parts else ()
    return ["/".join([*parts[i:-1], end]) for i in range(len(parts)) for end in ends]


def _keys(origin: Origin) -> list[str]:
    """What a sheet may call an image, the most exact first."""
    paths = [origin.name, origin.whole, origin.file and str(origin.file.absolute())]
    own = [spelling(origin.id)] if origin.id else []
    return own + [tail for path in dict.fromkeys(paths) if path for tail in _tails(str(path))]


def _rows_of(keys: list[list[str]], cells: list[str]) -> list[list[int]]:
    """For each image, the rows whose cell names it. A cell's path may be longer than ours."""
    exact: dict[str, list[int]] = {}
    shortened: dict[str, list[int]] = {}
    for row, cell in enumerate(cells):
        for i, tail in enumerate(_tails(cell)[::2]):
            (shortened if i else exact).setdefault(tail, []).append(row)
    ranked = (sorted(own, key=lambda key: -key.count("/")) for own in keys)
    found = [
        next((exact[key] for key in own if key in exact), [])
        or next((shortened[key] for key in longest if key in shortened), [])
        for own, longest in zip(keys, ranked)
    ]
    return found if all(found) else _rows_loosely(keys, cells, found)


def _loose(name: str) -> str:
    """Without the extension, and the leading zeros that a spreadsheet drops."""
    return re.sub(r"(?<!\d)0+(?=\d)", "", EXTENSION.sub("", name).removesuffix(".0"))


def _rows_loosely(
    keys: list[list[str]], cells: list[str], found: list[list[int]]
) -> list[list[int]]:
    """For images without a row, one that nearly names them, and no image of another name."""
    taken = {row for rows in found for row in rows}
    rows: dict[str, list[int]] = {}
    for row, cell in enumerate(cells):
        if _tails(cell) and row not in taken:
            rows.setdefault(_loose(_tails(cell)[-2]), []).append(row)
    names = [next((key for key in own if _loose(key) in rows), None) for own in keys]
    rivals = Counter(_loose(name) for name in set(names) if name)
    return [
        known or (rows[_loose(name)] if name and rivals[_loose(name)] == 1 else [])
        for known, name in zip(found, names)
    ]


def _rows(source: ImageSource) -> Table:
    values: Any = source
    if isinstance(source, str | os.PathLike):
        path, member = split_member(os.fspath(source))
        if member is not None:
            values = arrays.load_npz(path, limits.DECOMPRESSED_BYTES, member)[member]
        elif format_of(path) in (arrays.read_npy, arrays.read_npz):
            values = read_array(path)
        elif path.name.lower().endswith(workbooks.SUFFIXES):
            return _even(workbooks.text_rows(path))
        else:
            lines, code_page = text_lines(path)
            if code_page:
                warn([_of_code_page(path, code_page)])
            return _table(lines)
    labels = np.atleast_1d(np.squeeze(values))
    if labels.ndim != 1 or not len(labels):
        raise ValueError("they are not a list of labels")
    return [[str(label)] for label in labels]


def _of_code_page(path: Path, code_page: str) -> Notice:
    return Notice(
        "code_page",
        f"the groups {path} are not in UTF-8: they are read in the code page {code_page}; if their "
        "names look wrong, save them as CSV UTF-8",
    )


def _table(lines: list[str]) -> Table:
    filled = [line for line in lines if line.strip(" \t,;") and not line.startswith("#")]
    if not filled:
        raise ValueError("it is empty")
    bare = [re.sub(r'"[^"]*"', "", line) for line in filled]
    delimiter = next((m for m in "\t;|" if 2 * sum(m in line for line in bare) > len(bare)), ",")
    return _even([row for _, row in cells_of(lines, delimiter) if not row[0].startswith("sep=")])


def _even(rows: Table) -> Table:
    """At one width, without empty columns."""
    width = max(map(len, rows))
    columns = [c for c in zip(*(row + [""] * (width - len(row)) for row in rows)) if any(c)]
    return [[" ".join(cell.split()) for cell in row] for row in zip(*columns)]


def is_mixed(anomalous: object, truth: object, *of_anomalous: object) -> bool:
    """Whether normal and anomalous images come together, for their true masks to tell apart."""
    if anomalous is None and any(each is not None for each in of_anomalous):
        raise OptionError("--anomalous-mask and --anomalous-groups need --anomalous")
    return anomalous is None and truth is not None
