"""The one way from an image to its result, which every command and public class takes."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol, cast

import numpy as np

from onnx_si.base import __version__
from onnx_si.base.arrays import digest
from onnx_si.base.layout import Layout, Shape
from onnx_si.base.messages import Notice, OnnxSiError, OptionError, warn
from onnx_si.formats.reading import names_a_file, read_statistics
from onnx_si.formats.sheets import Columns
from onnx_si.graph.devices import NO_KERNELS, blas_threads, choose_device, cores, worth_trying
from onnx_si.graph.head import Head
from onnx_si.graph.load import ModelSource, name_of
from onnx_si.graph.model import Model, read_model
from onnx_si.graph.network import Network, Threads, graph_for, is_large
from onnx_si.images.companions import InputValues
from onnx_si.images.image import Image, Read, Unread
from onnx_si.images.listing import Entry
from onnx_si.images.preparation import Preparation
from onnx_si.images.reader import Reader
from onnx_si.inference.assumptions import Assumptions
from onnx_si.inference.hypothesis import Contrast
from onnx_si.ops.device import Device
from onnx_si.pipeline.analysis import analyse, without_place
from onnx_si.pipeline.inputs import FurtherInputs, takes_columns, typical_layout
from onnx_si.pipeline.ranking import Ranker
from onnx_si.pipeline.result import Result
from onnx_si.pipeline.setup import Setup, Setups
from onnx_si.profiles.profile import Profile
from onnx_si.profiles.storage import version_of
from onnx_si.records.options import SPECS, Options, Settings
from onnx_si.search.tracks import Progress
from onnx_si.selection.selector import rule_of
from onnx_si.stats.conformal import Ranking


class HasPipeline(Protocol):
    """A `SelectiveTest`, which the public functions take in a model's place."""

    _pipeline: "Pipeline"


@dataclass(frozen=True, eq=False)
class Pipeline:
    """A model with its options and its profile. It never changes, so threads may share it.

    `has_columns` says that an image's last axis holds a table's columns. `column_order` names the
    columns of --mean and --std, if their file does.
    """

    model: Model
    inputs: FurtherInputs
    assumptions: Assumptions
    has_columns: bool
    column_order: tuple[str, ...] | None
    threads: int
    _setups: Setups = field(default_factory=Setups, init=False)

    @classmethod
    def of(
        cls, model: "Testable", options: Mapping[str, Any], search: str | None = None
    ) -> "Pipeline":
        """`search` is the default for a new pipeline. One that exists takes no `options`."""
        if isinstance(found := getattr(model, "_pipeline", model), Pipeline):
            if options:
                raise OptionError(f"give {', '.join(options)} to the SelectiveTest itself")
            return found
        given = dict(options) if options.get("per_component") else {"search": search, **options}
        profile = Profile.of(given.get("profile"))
        stated = {
            n: read_statistics(given[n]) for n in ("mean", "std") if names_a_file(given.get(n))
        }
        given |= {name: statistics.values for name, statistics in stated.items()}
        used = Options.of(given, profile.options if profile else None)
        rule_of(used)  # A wrong one is refused before any work.
        Contrast.parse(used.contrast)
        inputs = FurtherInputs.of(used.input, profile)
        head = Head(used.activation, used.output_channels, used.reconstructs)
        parts = cast(ModelSource, model), used.decoder, used.latent, used.model_output
        read = read_model(*parts, inputs.values, used.score == "output", head)
        if profile and version_of(profile.header) < 5:
            read = replace(read, stretches_maps=True)
        if read.one_score:  # It has no pixels to scan, to smooth or to select.
            used = replace(used, scan="model", filter="none", select="region", search="none")
        device = choose_device("cuda" if used.device == "cuda" else "cpu", 1)
        if type(device) is Device and used.search != "none":
            warn([NO_KERNELS])
        pipeline = cls(
            model=read,
            inputs=inputs,
            assumptions=replace(Assumptions.of(used, profile), one_score=read.one_score),
            has_columns=takes_columns(read.input.spec, used, profile),
            column_order=next((each.names for each in stated.values() if each.names), None),
            threads=used.jobs or cores(),
        )
        _ = pipeline.warnings  # That reads the masks, so a bad one is refused here.
        return pipeline

    @property
    def options(self) -> Options:
        return self.assumptions.options

    @property
    def profile(self) -> Profile | None:
        return self.assumptions.profile

    @property
    def ranking(self) -> Ranking | None:
        return self.assumptions.ranking

    @property
    def constants(self) -> dict[str, np.ndarray]:
        """The further inputs that are the same for every image."""
        varying = self.inputs.varying(self.model.stacked)
        return {name: values for name, values in self.inputs.values.items() if name not in varying}

    @cached_property
    def warnings(self) -> list[Notice]:
        """Those that bear on every image."""
        settings = self.settings
        of_profile = self.profile.notices(settings, self.constants) if self.profile else ()
        return [*self.model.warnings, *of_profile]

    @cached_property
    def reader(self) -> Reader:
        options = self.options
        header: Mapping[str, Any] = self.profile.header if self.profile else {}
        spec = self.model.input.spec
        spec = spec.with_columns() if self.has_columns else spec
        preparation = Preparation(spec, options, header.get("orientation"), self.column_order)
        columns = Columns(options.id, options.ignore or (), header.get("columns"))
        constants = self.model.given.constants
        inputs = tuple(
            InputValues(self.inputs.sources[name], name, constants[name].size, preparation)
            for name in self.inputs.varying(self.model.stacked)
        )
        scaling = self.profile.scaling if self.profile else None
        reader = Reader(preparation, columns, scaling, header.get("sample_rate"), conditions=inputs)
        return reader.with_companions(options.mask, options.reference)

    def typical_layout(self, shape: Shape | None = None) -> Layout:
        return typical_layout(self.reader.preparation, self.profile, shape)

    def device(self, layout: Layout) -> Device:
        options = self.options
        name = worth_trying(
            options.device, is_large(self.model, layout.grid), options.search != "none"
        )
        return choose_device(name, self.threads)

    def setup(self, layout: Layout, inputs: Mapping[str, np.ndarray] | None = None) -> Setup:
        """The model and the assumptions, prepared for `layout` and an image's own `inputs`."""
        key = layout, *map(digest, (inputs or {}).values())
        return self._setups.get(key, lambda: self._prepared(layout, inputs or {}))

    def _prepared(self, layout: Layout, inputs: Mapping[str, np.ndarray]) -> Setup:
        device = self.device(layout)
        memory = self.options.memory
        budget = memory * 2**20 if memory else device.memory_budget()
        shapes = {name: np.shape(values) for name, values in self.model.given.constants.items()}
        shaped = {name: values.reshape(shapes[name]) for name, values in inputs.items()}
        model = self.model.having(shaped) if inputs else self.model
        tile = self.reader.preparation.tile(layout.grid)
        with blas_threads(device, self.threads):
            graph = graph_for(model, layout, tile, self.options.search != "none", self.threads)
            threads = Threads.of(graph, device, self.threads, budget)
            network = Network(model.label, graph, device, threads, budget).checked()
            return Setup.of(network, layout, self.assumptions, is_large(model, layout.grid))

    def ranker(self, image: Image) -> Ranker:
        return Ranker(self.setup(image.layout, image.inputs), image)

    def analyse(
        self,
        image: Image,
        search: bool = True,
        progress: Progress | None = None,
        drawn: bool = False,
    ) -> Result:
        """Test an image that has been read. `drawn` says that its heat map is wanted next."""
        if self.model.one_score and self.ranking is None:
            raise OptionError("a model's one score has only a conformal p-value; give a --profile")
        setup = self.setup(image.layout, image.inputs)
        search = search and self.options.search != "none"
        with blas_threads(setup.network.device, self.threads):
            result = analyse(setup, image, self.settings_of(image), search, progress, drawn)
        result.warnings[:0] = self.warnings
        return without_place(result) if self.model.one_score else result

    def attempt(self, image: Read, progress: Progress | None = None, drawn: bool = False) -> Result:
        """Like `analyse`, with an error as a result."""
        if isinstance(image, Unread):
            return self.failure(image, str(image.error))
        try:
            return self.analyse(image, True, progress, drawn)
        except OnnxSiError as error:
            return self.failure(image, str(error))
        except MemoryError:
            return self.failure(image, "out of memory; lower --memory or --jobs")

    def failure(self, image: Read, message: str) -> Result:
        where: Any = {"image": image.name, "origin": image.origin, "place": image.origin.place}
        return Result("error", message, settings=self.settings, **where)

    def for_workers(self) -> "Pipeline":
        """A copy to send: a worker has one core, and gets each image with its companions."""
        options = replace(self.options, mask=None, reference=None)
        assumptions = replace(self.assumptions, options=options)
        worker = replace(self, assumptions=assumptions, threads=1)
        vars(worker).update(settings=self.settings, warnings=self.warnings)
        return worker

    @property
    def files(self) -> list[Path]:
        """Every file that the options name."""
        options = self.options
        named = [getattr(options, name) for name in ("profile", *self.assumptions.arrays)]
        named += (options.input or {}).values()
        entries = [Entry.of(source) for source in named if isinstance(source, str | os.PathLike)]
        parts = filter(None, [*entries, *self.reader.companions])
        return [*self.model.files, *(file for part in parts for file in part.files)]

    def settings_of(self, image: Image) -> Settings:
        """The run's settings, with those that are the image's own."""
        companions = {"mask_sha256": image.mask, "reference_sha256": image.reference}
        hashes = {name: given.sha256 for name, given in companions.items() if given}
        if image.inputs:
            hashes["own_inputs_sha256"] = digest(np.concatenate([*image.inputs.values()]))
        scaling = {"scale": image.scaling.scale, "offset": image.scaling.offset}
        return self.settings.having(**scaling, layout=image.frame.layout.name, **hashes)

    @cached_property
    def settings(self) -> Settings:
        model = self.model
        options = self.options
        reader = self.reader
        values = Settings(model=model.name, model_sha256=model.sha256, version=__version__)
        values.update({n: getattr(options, n) for n, spec in SPECS.items() if spec.group != "work"})
        values.update(latent=model.latent, input=None)
        if callable(options.contrast):
            values["contrast"] = f"<function {getattr(options.contrast, '__name__', '')}>"
        if options.decoder is not None:
            values.update(decoder=name_of(options.decoder), decoder_sha256=model.decoder_sha256)
        if self.inputs.arrays:
            values["input"] = {name: given.name for name, given in self.inputs.arrays.items()}
            values["input_sha256"] = {name: digest(array) for name, array in self.constants.items()}
        companions = filter(None, [reader.masks, reader.references])
        values.update({given.kind: given.name for given in companions})
        for name, array in self.assumptions.arrays.items():
            values.update({name: array.name, f"{name}_sha256": digest(array.values)})
        if self.profile:
            values.update(profile=self.profile.name, profile_sha256=self.profile.sha256)
        return values


Testable = ModelSource | Pipeline | HasPipeline
