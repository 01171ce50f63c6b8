"""What the options say of normal images: their noise and their mean."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from onnx_si.base.layout import Layout
from onnx_si.base.messages import InputError, OptionError, describe_shape
from onnx_si.conformal.registry import CORE_BASES, verdict_name
from onnx_si.conformal.statistic import Statistic
from onnx_si.formats.reading import read_array, real_array
from onnx_si.profiles.profile import Profile
from onnx_si.records.options import SPECS, ArraySource, Options
from onnx_si.stats.conformal import Ranking
from onnx_si.stats.noise import Autoregressive, FullMatrix, Independent, Noise


@dataclass(frozen=True)
class NamedArray:
    """An array that an option gave, directly or as a file."""

    name: str
    values: np.ndarray

    @classmethod
    def of(cls, source: ArraySource, what: str) -> "NamedArray":
        name = os.fspath(source) if isinstance(source, str | os.PathLike) else "<array>"
        return cls(name, real_array(read_array(source), f"{what} {name}"))


@dataclass(frozen=True)
class Assumptions:
    """`arrays` holds the content of each option of the kind "array" that is given.

    `one_score` says that the model gives one number for the image, and so no place.
    """

    options: Options
    profile: Profile | None
    arrays: dict[str, NamedArray]
    one_score: bool = False

    @classmethod
    def of(cls, options: Options, profile: Profile | None) -> "Assumptions":
        given = {n: getattr(options, n) for n, spec in SPECS.items() if spec.kind == "array"}
        arrays = {n: NamedArray.of(v, f"the {n}") for n, v in given.items() if v is not None}
        name = verdict_name(options)
        if profile and name != "all" and (why := profile.why_unusable(name, options)):
            raise OptionError(f"--scan {name} cannot give a verdict: {why}")
        return cls(options, profile, arrays)

    @cached_property
    def statistics(self) -> dict[str, Statistic]:
        return self.profile.usable(self.options) if self.profile else {}

    @property
    def verdict(self) -> Statistic | None:
        return self.statistics.get(verdict_name(self.options))

    @property
    def ranking(self) -> Ranking | None:
        """What the conformal p-value ranks an image among."""
        return self.verdict.ranking(self.options) if self.verdict else None

    @cached_property
    def core_basis(self) -> tuple[str | None, str | None]:
        """The basis of the core, or else why there is none. No image has a say in it."""
        options = self.options
        if self.one_score:
            return None, "the model gives one score, with no place"
        if (profile := self.profile) is None:
            if options.null_value:
                return None, "--null-value gives no window a null value of its own"
            return "noise", None
        for basis, names in CORE_BASES.items():
            found = [self.statistics.get(name) for name in names]
            if all(each and each.ranking(options).least <= options.alpha for each in found):
                return basis, None
        if "statistics" not in profile.header:
            return None, "the profile is of an earlier version; run `onnx-si fit` again"
        if self.verdict is None:
            return None, "the profile is of another --score"
        return None, f"the profile has too few normal images for the level {options.alpha:g}"

    @property
    def noise_option(self) -> str:
        given = (n for n, spec in SPECS.items() if spec.group == "noise model")
        return next((name for name in given if getattr(self.options, name) is not None), "profile")

    @property
    def noise_fits(self) -> bool | None:
        """The profile's noise check. A pass counts only if its own noise model is in use."""
        found = self.profile.header.get("noise_fits") if self.profile else None
        return None if found and (self.noise_option != "profile" or self.options.ar1) else found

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
        """By the option of the group "noise model" that is given, or else by the profile."""
        self.mean(layout)
        return NOISE_MODELS[self.noise_option](self, layout)


def _with_ar1(variances: np.ndarray, options: Options) -> Noise:
    return Autoregressive(variances, options.ar1) if options.ar1 else Independent(variances)


def _sigma(given: Assumptions, layout: Layout) -> Noise:
    return _with_ar1(np.full(layout.grid, (given.options.sigma or 0.0) ** 2), given.options)


def _covariance(given: Assumptions, layout: Layout) -> Noise:
    covariance = given.arrays["covariance"]
    size = math.prod(layout.grid)
    if np.squeeze(covariance.values).shape == (size, size):
        if given.options.ar1:
            raise OptionError("a full --covariance gives the correlations; leave out --ar1")
        return FullMatrix(covariance.values.reshape(size, size), layout.standard(np.arange(size)))
    what = f"the covariance {covariance.name}, if not {size} x {size},"
    variances = layout.companion(covariance.values, what)
    if (variances < 0).any():
        raise InputError(f"the covariance {covariance.name} has negative variances")
    return _with_ar1(variances, given.options)


def _fitted(given: Assumptions, layout: Layout) -> Noise:
    assert given.profile is not None
    noise = given.profile.noise
    return _with_ar1(noise.variances, given.options) if given.options.ar1 else noise


# Each noise distribution, under the name of the option that asks for it.
NOISE_MODELS: dict[str, Callable[[Assumptions, Layout], Noise]] = {
    "sigma": _sigma,
    "covariance": _covariance,
    "profile": _fitted,
}
