"""The values of `--mean` or `--std` from a file: one for each channel or column."""

import os
from dataclasses import dataclass
from pathlib import Path

from onnx_si.base.errors import InputError, reported_as
from onnx_si.files import formats, spreadsheets

FORMS = "one row or one column of numbers, or a name and a number on each line"


@dataclass(frozen=True)
class Statistics:
    values: list[float]
    names: tuple[str, ...] | None


def names_a_file(given: object) -> bool:
    if isinstance(given, str):
        return os.path.isfile(formats.split_member(given)[0])
    return isinstance(given, os.PathLike)


def read_statistics(source: str | os.PathLike[str]) -> Statistics:
    """A row or a column of numbers; or a line of a name and a number for each, as pandas writes."""
    name = os.fspath(source)
    if name.lower().endswith((".csv", ".tsv", ".txt")):
        with reported_as(InputError, f"{name} cannot be read"):
            if pairs := spreadsheets.named_numbers(Path(name)):
                return Statistics([value for _, value in pairs], tuple(key for key, _ in pairs))
    try:
        stored, *others = formats.read(name)
    except InputError as error:
        raise InputError(f"{error}; expected {FORMS}") from error
    values = formats.real_array(stored.values, name)
    if others or values.squeeze().ndim > 1:
        raise InputError(f"{name} must hold {FORMS}")
    named = stored.columns is not None and len(stored.columns) == values.size > 1
    return Statistics(values.ravel().tolist(), stored.columns if named else None)
