"""The test of a model's anomalies, as Python programs use it."""

import copy
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from onnx_si.base import __version__
from onnx_si.base.arrays import digest
from onnx_si.base.layout import ImageSpec, Layout, squeezed
from onnx_si.base.messages import OnnxSiError, OptionError, describe_shape, warn
from onnx_si.batches.batch import Batch, Workers
from onnx_si.formats.reading import names_a_file, read_statistics
from onnx_si.formats.tables import Columns
from onnx_si.graph.devices import NO_KERNELS, blas_threads, choose_device, cores
from onnx_si.graph.head import Head
from onnx_si.graph.load import ModelSource, name_of
from onnx_si.graph.model import read_model
from onnx_si.graph.network import Network, Threads, graph_for, is_large
from onnx_si.images.companions import InputValues
from onnx_si.images.groups import Groups, blocks
from onnx_si.images.image import Image, Origin, Read, Unread
from onnx_si.images.listing import Entry, ImageSource, Sources
from onnx_si.images.preparation import Preparation
from onnx_si.images.reader import Reader
from onnx_si.inference.assumptions import Assumptions
from onnx_si.inference.hypothesis import Contrast
from onnx_si.ops.device import Device
from onnx_si.pipeline.analysis import analyse
from onnx_si.pipeline.batch import Grouping
from onnx_si.pipeline.pipeline import FurtherInputs
from onnx_si.pipeline.result import Result
from onnx_si.pipeline.setup import Setup, Setups
from onnx_si.profiles.profile import Profile
from onnx_si.records.options import SPECS, Options, Settings, naming_options
from onnx_si.search.tracks import Progress
from onnx_si.selection.selector import rule_of
from onnx_si.stats.conformal import Ranking


class SelectiveTest:
    """Finds what a model cannot reconstruct, and gives valid p-values for it.

    For an image `x = s + noise` with the region `A`, the selective p-value is that of `eta's = 0`,
    where `eta` is the contrast of `A`, conditional on the model selecting `A` [1]_. With a
    `profile` from `fit`, each result also has the conformal p-value of the whole image, and its
    findings.

    The model is prepared once. Threads may share one test.

    Parameters
    ----------
    model : path or onnx.ModelProto
        The VAE, or its encoder if `decoder` is given.
    **options
        The options of `onnx-si test`, with underscores. An array may stand for a file.

    References
    ----------
    .. [1] Miwa et al., "Statistical Test for Anomaly Detections by Variational Auto-Encoders",
       2024.

    Examples
    --------
    >>> import numpy as np, onnx_si
    >>> test = onnx_si.SelectiveTest(onnx_si.example("vae_torch.onnx"), threshold=1.2, sigma=1.0)
    >>> result = test.run(np.load(onnx_si.example("anomalous.npy")))
    >>> result.status, result.significant
    ('tested', True)
    """

    @naming_options(Options)
    def __init__(self, model: ModelSource, **options: Any) -> None:
        self.profile = profile = Profile.of(options.get("profile"))
        stated = {
            n: read_statistics(options[n]) for n in ("mean", "std") if names_a_file(options.get(n))
        }
        options |= {name: statistics.values for name, statistics in stated.items()}
        self.options = used = Options.of(options, profile.options if profile else None)
        rule_of(used)  # A wrong one is refused before any work.
        Contrast.parse(used.contrast)
        self.inputs = FurtherInputs.of(used.input, profile)
        self.model = read_model(
            model,
            used.decoder,
            used.latent,
            used.model_output,
            self.inputs.values,
            used.score == "output",
            Head(used.activation, used.output_channels, used.reconstructs),
        )
        self.takes_columns = self._takes_columns()
        self.reader = self._reader(next((s.names for s in stated.values() if s.names), None))
        self.assumptions = Assumptions.of(used, profile)
        self.settings = self._settings()
        self.warnings = [
            *self.model.warnings,
            *(profile.notices(self.settings, self.constants) if profile else ()),
        ]
        self.threads = used.jobs or cores()
        self._setups = Setups()
        device = choose_device(used.device, 1)
        if type(device) is Device and used.search != "none":
            warn([NO_KERNELS])
        self._device = device.name
        self.workers = Workers(self.threads if device.name == "cpu" else 1, used.scheduler)

    @property
    def constants(self) -> dict[str, np.ndarray]:
        """The further inputs that are the same for every image."""
        varying = self.inputs.varying(self.model.stacked)
        return {name: values for name, values in self.inputs.values.items() if name not in varying}

    @property
    def may_take_columns(self) -> bool:
        """Whether the normal images must tell if the last axis holds a table's columns."""
        spec = self.model.input.spec
        undecided = self.options.layout is None and not self.takes_columns
        return undecided and spec.channel_axis is None and len(spec.dims) <= 2

    def _takes_columns(self) -> bool:
        """Whether the last axis holds columns, as far as the profile or the options say."""
        spec = self.model.input.spec
        options = self.options
        if spec.channel_axis is not None or len(spec.dims) > 2:
            return False
        if self.profile:
            return self.profile.header.get("columns_apart", False)
        is_row = len(spec.dims) == 1
        if is_row and (options.resize or options.tile or options.patches):
            return False
        if options.layout is None:
            return bool(options.reconstructs) or len(options.output_channels or ()) > 1
        # For a model of grey pictures, --layout says where a colour to pick or mix down lies.
        picks_colour = options.channel is not None or options.color is not None
        return options.layout == "channels-last" and not picks_colour

    def with_columns(self) -> "SelectiveTest":
        """A copy that takes the last axis as a table's columns, or a log's sensors."""
        test = copy.copy(self)
        test.takes_columns = True
        test.reader = test._reader(self.reader.preparation.column_order)
        return test

    def _reader(self, column_order: tuple[str, ...] | None) -> Reader:
        options = self.options
        profile = self.profile
        spec = self.model.input.spec
        preparation = Preparation(
            spec.with_columns() if self.takes_columns else spec,
            options,
            profile.header.get("orientation") if profile else None,
            column_order,
        )
        columns = Columns(
            options.id, options.ignore or (), profile.header.get("columns") if profile else None
        )
        conditions = tuple(
            InputValues(
                self.inputs.sources[name], name, self.model.given.constants[name].size, preparation
            )
            for name in self.inputs.varying(self.model.stacked)
        )
        reader = Reader(
            preparation, columns, profile.scaling if profile else None, conditions=conditions
        )
        return reader.with_companions(options.mask, options.reference)

    @classmethod
    def of(
        cls,
        model: "ModelSource | SelectiveTest",
        options: dict[str, Any],
        search: str | None = None,
    ) -> "SelectiveTest":
        """`search` is for a new test, unless its `options` say otherwise."""
        if not isinstance(model, SelectiveTest):
            usual: dict[str, Any] = {} if options.get("per_component") else {"search": search}
            return cls(model, **usual | options)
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
        """Test one image.

        Parameters
        ----------
        image : array or path
        mask : array or path, optional
            The image's own mask.
        progress : callable, optional
            It is told the share of a search that is done.

        Returns
        -------
        Result

        Examples
        --------
        >>> import onnx_si
        >>> test = onnx_si.SelectiveTest(onnx_si.example("vae_torch.onnx"))
        >>> test.run(onnx_si.example("anomalous.npy")).pvalue < 0.05
        True
        """
        result = self.analyse(self.reader.with_companions(mask).one(image), True, progress)
        warn(result.warnings)
        return result

    def detect(self, image: ImageSource, *, mask: ImageSource | None = None) -> Result:
        """Find the region and give the conformal p-value, with no search.

        Parameters
        ----------
        image, mask
            As for `run`.

        Returns
        -------
        Result

        Examples
        --------
        >>> import onnx_si
        >>> test = onnx_si.SelectiveTest(onnx_si.example("vae_torch.onnx"))
        >>> test.detect(onnx_si.example("anomalous.npy")).status
        'detected'
        """
        result = self.analyse(self.reader.with_companions(mask).one(image), False)
        warn(result.warnings)
        return result

    def run_many(self, images: Sources, *, groups: ImageSource | None = None) -> Iterator[Result]:
        """Test many images, on all cores.

        Parameters
        ----------
        images : array, path or iterable of them
            Stacks, files, folders or patterns.
        groups : labels, path, "folder" or "file", optional
            As `--groups`. Each result then has the p-value of its whole group.

        Yields
        ------
        Result
            In order. An image that cannot be tested has the status "error".

        Examples
        --------
        >>> import numpy as np, onnx_si
        >>> test = onnx_si.SelectiveTest(onnx_si.example("vae_torch.onnx"))
        >>> [result.status for result in test.run_many(np.zeros((2, 16, 16)))]
        ['no_region', 'no_region']
        """
        listing = self.reader.listing(images)
        listing = listing if groups is None else list(listing)
        worker = self.for_workers()
        batch = Batch(
            self.attempt, self.failure, self.reader.many(listing), self.workers, worker.attempt
        )
        labels = None if groups is None else self.labels(groups, listing)
        grouping = None if labels is None else Grouping[Result](labels, self.assumptions)
        warn(grouping.notices if grouping else ())
        return self._summed_up(batch, grouping, labels)

    def _summed_up(
        self, results: Iterable[Result], grouping: Grouping[Result] | None, labels: list[str] | None
    ) -> Iterator[Result]:
        pvalues = []
        origins = []
        for result in results:
            pvalues.append(result.pvalue_conformal)
            origins.append(result.origin or Origin(""))
            yield from grouping.add(result)[1] if grouping else [result]
        warn(self.profile.unlike(pvalues, labels or blocks(origins)) if self.profile else ())

    def analyse(
        self, image: Image, search: bool = True, progress: Progress | None = None
    ) -> Result:
        """Test an image that has been read."""
        setup = self.setup(image.layout, image.inputs)
        search = search and self.options.search != "none"
        with blas_threads(setup.network.device, self.threads):
            result = analyse(setup, image, self.settings_of(image), search, progress)
        return (
            replace(result, warnings=[*self.warnings, *result.warnings])
            if self.warnings
            else result
        )

    def attempt(self, image: Read, progress: Progress | None = None) -> Result:
        """Like `analyse`, with an error as a result."""
        if isinstance(image, Unread):
            return self.failure(image, str(image.error))
        try:
            return self.analyse(image, True, progress)
        except OnnxSiError as error:
            return self.failure(image, str(error))
        except MemoryError:
            return self.failure(image, "out of memory; lower --memory or --jobs")

    def failure(self, image: Read, message: str) -> Result:
        return Result(
            "error",
            message,
            image=image.name,
            origin=image.origin,
            place=image.origin.place,
            settings=self.settings,
        )

    def setup(self, layout: Layout, inputs: Mapping[str, np.ndarray] | None = None) -> Setup:
        """The model and the assumptions, prepared for `layout` and an image's own `inputs`."""
        key = layout, *map(digest, (inputs or {}).values())
        return self._setups.get(key, lambda: self._prepared(layout, inputs or {}))

    def _prepared(self, layout: Layout, inputs: Mapping[str, np.ndarray]) -> Setup:
        device = choose_device(self._device, self.threads)
        memory = self.options.memory
        budget = memory * 2**20 if memory else device.memory_budget()
        shapes = {name: np.shape(values) for name, values in self.model.given.constants.items()}
        shaped = {name: values.reshape(shapes[name]) for name, values in inputs.items()}
        model = self.model.having(shaped) if inputs else self.model
        tile = self.reader.preparation.tile(layout.grid)
        with blas_threads(device, self.threads):
            graph = graph_for(model, layout, tile, self.options.search != "none", self.threads)
            network = Network(
                model.label, graph, device, Threads.of(graph, device, self.threads, budget), budget
            )
            return Setup.of(
                network.checked(), layout, self.assumptions, is_large(model, layout.grid)
            )

    def for_workers(self) -> "SelectiveTest":
        """A copy to send: a worker has one core, and gets each image with its mask and
        reference."""
        worker = copy.copy(self)
        worker.options = replace(self.options, mask=None, reference=None)
        worker.assumptions = replace(self.assumptions, options=worker.options)
        worker.threads = 1
        worker.reader = self.reader.alone()
        worker._setups = Setups()
        worker._device = self.options.device
        return worker

    @property
    def ranking(self) -> Ranking | None:
        """The normal images that a conformal p-value ranks among."""
        return self.assumptions.ranking

    def labels(self, groups: ImageSource, listing: Iterable[Entry]) -> list[str]:
        """Each image's group. It reads them all, so that wrong labels stop a run before its
        work."""
        return Groups(groups).of([image.origin for image in self.reader.alone().many(listing)])

    def typical_layout(self, shape: tuple[int, ...] | None = None) -> Layout:
        """The layout of `shape`; without one, of the profile's images or the model's input."""
        spec = self.reader.preparation.spec
        hint = self.options.layout
        if shape is None and self.profile is not None:
            shape = tuple(self.profile.header["shape"])
            hint = self.profile.header["layout"]
        if shape is None and None in spec.dims:
            raise OptionError(
                f"the model takes images of {describe_shape(spec.dims)}; give a --shape"
            )
        shape = tuple(shape or (n or 1 for n in spec.dims))
        if (
            spec.channel_axis is not None
            and len(squeezed(shape)) == len(spec.spatial)
            and None in spec.spatial
        ):
            shape = (self.reader.preparation.channels or 1, *shape)
            hint = "channels-first"
        if self.options.tile and not spec.fits(shape):
            spec = (
                ImageSpec((None,) * len(squeezed(shape)), None, True, False)
                if spec.flat
                else spec.of_any_size()
            )
        return spec.layout(shape, hint)

    @property
    def files(self) -> list[Path]:
        """Every file that the options name."""
        options = self.options
        companions = self.reader.companions
        named = [getattr(options, name) for name in ("profile", *self.assumptions.arrays)]
        named += (options.input or {}).values()
        entries = [Entry.of(source) for source in named if isinstance(source, str | os.PathLike)]
        return [
            *self.model.files,
            *(f for part in (*entries, *companions) if part for f in part.files),
        ]

    def settings_of(self, image: Image) -> Settings:
        """The run's settings, with those that are the image's own."""
        companions = {"mask_sha256": image.mask, "reference_sha256": image.reference}
        hashes = {name: given.sha256 for name, given in companions.items() if given}
        if image.inputs:
            hashes["own_inputs_sha256"] = digest(np.concatenate([*image.inputs.values()]))
        scaling = image.scaling
        layout = image.frame.layout.name
        return self.settings.having(
            scale=scaling.scale, offset=scaling.offset, layout=layout, **hashes
        )

    def _settings(self) -> Settings:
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
        values.update(
            {given.kind: given.name for given in (reader.masks, reader.references) if given}
        )
        for name, array in self.assumptions.arrays.items():
            values.update({name: array.name, f"{name}_sha256": digest(array.values)})
        if self.profile:
            values.update(profile=self.profile.name, profile_sha256=self.profile.sha256)
        return values
