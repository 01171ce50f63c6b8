"""A model's further inputs: a constant for all images, or a value for each."""

import os
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from onnx_si.formats.reading import read_array, real_array
from onnx_si.images.companions import is_collection
from onnx_si.images.listing import entries
from onnx_si.inference.assumptions import NamedArray
from onnx_si.profiles.profile import Profile
from onnx_si.records.options import ArraySource


@dataclass(frozen=True)
class FurtherInputs:
    """`arrays` are what the model is read with. Of a folder, that is its first file."""

    sources: Mapping[str, ArraySource]
    arrays: dict[str, NamedArray]

    @classmethod
    def of(
        cls, given: Mapping[str, ArraySource] | None, profile: Profile | None
    ) -> "FurtherInputs":
        """A profile gives its own constants for those that are not `given`."""
        arrays = {}
        for name, values in (profile.inputs if profile else {}).items():
            arrays[name] = NamedArray("<profile>", values)
        for name, source in (given or {}).items():
            if is_collection(source):
                path = os.fspath(source)  # type: ignore[arg-type]
                first = next(iter(entries(path))).name
                arrays[name] = NamedArray(path, real_array(read_array(first), first))
            else:
                arrays[name] = NamedArray.of(source, "the input")
        return cls(given or {}, arrays)

    @property
    def values(self) -> dict[str, np.ndarray]:
        return {name: array.values for name, array in self.arrays.items()}

    def varying(self, stacked: frozenset[str]) -> list[str]:
        """Those with a value for each image. The model found the `stacked` ones to hold many."""
        return [n for n, source in self.sources.items() if n in stacked or is_collection(source)]
