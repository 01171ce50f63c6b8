"""The test of a model's anomaly regions, as Python programs use it."""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from onnx_si.api.pipeline import Pipeline
from onnx_si.api.result import Result
from onnx_si.base.errors import OnnxSiWarning, OptionError
from onnx_si.base.layout import Layout
from onnx_si.base.version import __version__
from onnx_si.base.words import describe_shape
from onnx_si.batches.batch import Batch, Workers
from onnx_si.files.arrays import digest
from onnx_si.files.images import Reader
from onnx_si.files.listing import Entry, ImageSource, Sources
from onnx_si.files.unpacking import Unpacker
from onnx_si.graph.devices import NO_KERNELS, cores
from onnx_si.graph.load import ModelSource, name_of
from onnx_si.graph.model import Model, read_model
from onnx_si.inference.assumptions import Assumptions, Given
from onnx_si.inference.hypothesis import Contrast
from onnx_si.ops import Device
from onnx_si.profiles.profile import Profile
from onnx_si.records.options import SPECS, Options, Settings, naming_options
from onnx_si.search.tracks import Progress
from onnx_si.selection.detector import rule_of

FITTED_PEAK = (
    "a peak test under a fitted noise model needs checking: its power also exposes that model's "
    "faults, and on real images it often rejects too many; run `onnx-si calibrate` first"
)


class SelectiveTest:
    """Detects the region that a model cannot reconstruct, and tests it given that selection.

    For an image `x = s + noise` with the region `A`, the p-value is that of `eta's = 0`, where
    `eta` is the contrast of `A`, conditional on the model selecting `A` (Miwa et al., "Statistical
    Test for Anomaly Detections by Variational Auto-Encoders", 2024). With a `profile` from `fit`,
    each result also has the conformal p-value of the whole image.

    `model` is a path or an `onnx.ModelProto`. The keywords are the options of `onnx-si test`,
    with underscores; where an option names a file, an array will do.

    >>> import numpy as np, onnx_si
    >>> test = onnx_si.SelectiveTest(onnx_si.example("vae_torch.onnx"), threshold=1.2, sigma=1.0)
    >>> result = test.run(np.load(onnx_si.example("anomalous.npy")))
    >>> result.status, result.significant
    ('tested', True)
    """

    @naming_options(Options)
    def __init__(self, model: ModelSource, **options: Any) -> None:
        given = Options.of(options)
        self.profile = profile = Profile.of(given.profile)
        self.options = used = given.resolved(profile.options if profile else {})
        peak, _ = rule_of(used).open_ended, Contrast.parse(used.contrast)
        self.inputs = {n: Given.of(value, "the input") for n, value in (used.input or {}).items()}
        constants = {name: value.values for name, value in self.inputs.items()}
        self.model = read_model(
            model, used.decoder, used.latent, used.model_output, constants, used.score == "output"
        )
        unpack = Unpacker(self.model.input.spec, used.layout, used.channel, used.scale, used.offset)
        reader = Reader(unpack, profile.scaling if profile else None)
        self.reader = reader.with_companions(used.mask, used.reference)
        covariance = (
            None if used.covariance is None else Given.of(used.covariance, "the covariance")
        )
        assumptions = Assumptions(used, profile, covariance)
        self.settings = _settings(self.model, self.inputs, self.reader, assumptions)
        self.warnings = [*self.model.warnings, *(profile.doubts(self.settings) if profile else [])]
        if peak and assumptions.fitted_noise and used.search != "none":
            self.warnings.append(FITTED_PEAK)
        threads = used.jobs or cores()
        self.pipeline = Pipeline(self.model, assumptions, self.settings, self.warnings, threads)
        if type(self.pipeline.device) is Device and used.search != "none":
            warnings.warn(NO_KERNELS, OnnxSiWarning, stacklevel=2)
        self.workers = Workers(threads if self.pipeline.device.name == "cpu" else 1, used.scheduler)

    @classmethod
    def of(cls, model: "ModelSource | SelectiveTest", options: dict[str, Any]) -> "SelectiveTest":
        if not isinstance(model, SelectiveTest):
            return cls(model, **options)
        if options:
            raise OptionError(f"give {', '.join(options)} to the SelectiveTest itself")
        return model

    def run(
        self,
        image: ImageSource,
        *,
        mask: ImageSource | None = None,
        progress: Progress | None = None,
    ) -> Result:
        """Test one image: an array, or a file, with its own `mask` if it has one.

        `progress` is told the share of a search that is done.
        """
        read = self.reader.with_companions(mask, None).one(image)
        return _warned(self.pipeline.test(read, progress))

    def detect(self, image: ImageSource, *, mask: ImageSource | None = None) -> Result:
        """Like `run`, without the search: the region, and the conformal p-value."""
        return _warned(self.pipeline.detect(self.reader.with_companions(mask, None).one(image)))

    def run_many(self, images: Sources) -> Iterator[Result]:
        """Test arrays, stacks, files, folders or patterns on all cores, and yield in order.

        An image that cannot be tested gives a result with the status "error".
        """
        pipeline = self.pipeline
        return iter(
            Batch(pipeline.attempt, pipeline.failure, self.reader.many(images), self.workers)
        )

    def typical_layout(self, shape: tuple[int, ...] | None = None) -> Layout:
        """The layout of `shape`; without one, of the profile's images or the model's input."""
        spec, hint = self.model.input.spec, self.options.layout
        if shape is None and self.profile is not None:
            shape, hint = self.profile.header["shape"], self.profile.header["layout"]
        if shape is None and None in spec.dims:
            raise OptionError(
                f"the model takes images of {describe_shape(spec.dims)}; give a --shape"
            )
        return spec.layout(tuple(shape or (n or 1 for n in spec.dims)), hint)

    @property
    def files(self) -> list[Path]:
        """Every file that the options name."""
        options, companions = self.options, (self.reader.masks, self.reader.references)
        named = options.covariance, options.profile, *(options.input or {}).values()
        entries = [Entry.of(source) for source in named if isinstance(source, str | os.PathLike)]
        return [
            *self.model.files,
            *(f for part in (*entries, *companions) if part for f in part.files),
        ]


def _warned(result: Result) -> Result:
    for message in result.warnings:
        warnings.warn(message, OnnxSiWarning, stacklevel=3)
    return result


def _settings(
    model: Model, inputs: dict[str, Given], reader: Reader, assumptions: Assumptions
) -> Settings:
    options, profile, covariance = assumptions.options, assumptions.profile, assumptions.covariance
    settings = {"model": model.name, "model_sha256": model.sha256, "version": __version__}
    settings |= {n: getattr(options, n) for n, spec in SPECS.items() if spec.group != "work"}
    more: Settings = {"latent": model.latent, "input": None}
    if callable(options.contrast):
        more["contrast"] = f"<function {getattr(options.contrast, '__name__', '')}>"
    if options.decoder is not None:
        more |= {"decoder": name_of(options.decoder), "decoder_sha256": model.decoder_sha256}
    if inputs:
        more["input"] = {name: given.name for name, given in inputs.items()}
        more["input_sha256"] = {name: digest(given.values) for name, given in inputs.items()}
    more |= {given.kind: given.name for given in (reader.masks, reader.references) if given}
    if covariance:
        more |= {"covariance": covariance.name, "covariance_sha256": digest(covariance.values)}
    if profile:
        more |= {"profile": profile.name, "profile_sha256": profile.sha256}
    return settings | more
