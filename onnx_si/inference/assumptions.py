"""What the options say of normal images: their noise and their mean."""

import math
import os
from dataclasses import dataclass

import numpy as np

from onnx_si.base.errors import InputError, OptionError
from onnx_si.base.layout import Layout
from onnx_si.base.words import describe_shape
from onnx_si.files.formats import read_array, real_array
from onnx_si.profiles.profile import Profile
from onnx_si.records.options import ArraySource, Options
from onnx_si.stats.noise import Autoregressive, FullMatrix, Independent, Noise


@dataclass(frozen=True)
class Given:
    """An array that an option gave, directly or as a file."""

    name: str
    values: np.ndarray

    @classmethod
    def of(cls, source: ArraySource, what: str) -> "Given":
        name = os.fspath(source) if isinstance(source, str | os.PathLike) else "<array>"
        return cls(name, real_array(read_array(source), f"{what} {name}"))


@dataclass(frozen=True)
class Assumptions:
    options: Options
    profile: Profile | None
    covariance: Given | None

    @property
    def fitted_noise(self) -> bool:
        return self.options.sigma is None and self.covariance is None

    def mean(self, layout: Layout) -> np.ndarray:
        """The mean of normal images: the profile's, or else zero."""
        if self.profile is None:
            return np.zeros(layout.grid)
        if self.profile.mean.shape != layout.grid:
            raise InputError(
                f"the profile {self.profile.name} is not of the image's size: it was fitted on "
                f"{describe_shape(self.profile.mean.shape)}, and the image is "
                f"{describe_shape(layout.grid)} (channels first)"
            )
        return self.profile.mean

    def noise(self, layout: Layout) -> Noise:
        options, size = self.options, math.prod(layout.grid)
        self.mean(layout)
        if self.covariance and np.squeeze(self.covariance.values).shape == (size, size):
            if options.ar1:
                raise OptionError("a full --covariance gives the correlations; leave out --ar1")
            order = layout.standard(np.arange(size))
            return FullMatrix(self.covariance.values.reshape(size, size), order)
        if self.covariance:
            what = f"the covariance {self.covariance.name}, if not {size} x {size},"
            variances = layout.companion(self.covariance.values, what)
            if (variances < 0).any():
                raise InputError(f"the covariance {self.covariance.name} has negative variances")
        elif options.sigma is not None:
            variances = np.full(layout.grid, options.sigma**2)
        else:
            assert self.profile is not None
            if not options.ar1:
                return self.profile.noise
            variances = self.profile.noise.variances
        return Autoregressive(variances, options.ar1) if options.ar1 else Independent(variances)
