"""How a model's inputs are read: its images, and its further inputs."""

import os
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from onnx_si.base.layout import ImageSpec, Layout, Shape, squeezed
from onnx_si.base.messages import OptionError, describe_shape
from onnx_si.formats.reading import read_array, real_array
from onnx_si.images.companions import is_collection
from onnx_si.images.listing import entries
from onnx_si.images.preparation import Preparation
from onnx_si.inference.assumptions import NamedArray
from onnx_si.profiles.profile import Profile
from onnx_si.records.options import ArraySource, Options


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


def takes_columns(spec: ImageSpec, options: Options, profile: Profile | None) -> bool:
    """Whether the last axis holds a table's columns, as far as the profile or the options say."""
    if spec.channel_axis is not None or len(spec.dims) > 2:
        return False
    if profile:
        return profile.header.get("columns_apart", False)
    is_row = len(spec.dims) == 1
    if is_row and (options.resize or options.tile or options.patches):
        return False
    if options.layout is None:
        return bool(options.reconstructs) or len(options.output_channels or ()) > 1
    # For a model of grey pictures, --layout says where a colour to pick or mix down lies.
    picks_colour = options.channel is not None or options.color is not None
    return options.layout == "channels-last" and not picks_colour


def typical_layout(given: Preparation, profile: Profile | None, shape: Shape | None) -> Layout:
    """The layout of `shape`; without one, of the profile's images or the model's input."""
    spec = given.spec
    hint = given.options.layout
    if shape is None and profile is not None:
        shape = tuple(profile.header["shape"])
        hint = profile.header["layout"]
    if shape is None and None in spec.dims:
        raise OptionError(f"the model takes images of {describe_shape(spec.dims)}; give a --shape")
    shape = tuple(shape or (n or 1 for n in spec.dims))
    axes = len(squeezed(shape))
    if spec.channel_axis is not None and axes == len(spec.spatial) and None in spec.spatial:
        shape = (given.channels or 1, *shape)
        hint = "channels-first"
    if given.options.tile and not spec.fits(shape):
        spec = ImageSpec((None,) * axes, None, True, False) if spec.flat else spec.of_any_size()
    return spec.layout(shape, hint)
