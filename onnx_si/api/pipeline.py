"""From an image that has been read to its result. This is all that a worker process is sent."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

from onnx_si.api.engine import Engine, Seen
from onnx_si.api.result import Result
from onnx_si.base.errors import InputError, OnnxSiError, RewriteError, VerificationError
from onnx_si.base.layout import Layout
from onnx_si.files.arrays import digest
from onnx_si.files.images import Image, Read, Unread
from onnx_si.graph.devices import blas_threads, choose_device
from onnx_si.graph.model import Model
from onnx_si.graph.network import Network
from onnx_si.inference.assumptions import Assumptions
from onnx_si.records.finding import Finding, Maps
from onnx_si.records.options import Settings
from onnx_si.search.tracks import Progress
from onnx_si.stats.contrasts import components

# A model with dynamic axes stays prepared for this many image shapes.
SHAPES_KEPT = 4

Findings = tuple[Finding, list[Finding] | None]


class Pipeline:
    """`warnings` are those about the whole run, which every result repeats."""

    def __init__(
        self,
        model: Model,
        assumptions: Assumptions,
        settings: Settings,
        warnings: list[str],
        threads: int,
    ) -> None:
        self.model, self.assumptions, self.options = model, assumptions, assumptions.options
        self.settings, self.warnings, self.threads = settings, warnings, threads
        self.device = choose_device(self.options.device, threads)
        self._engines: dict[Layout, Engine | OnnxSiError] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy goes to a worker, which has one core and prepares the model for itself."""
        return Pipeline, (self.model, self.assumptions, self.settings, self.warnings, 1)

    def engine(self, layout: Layout) -> Engine:
        """The model and the assumptions, prepared for `layout`. A failure is remembered too."""
        if layout not in self._engines:
            if len(self._engines) == SHAPES_KEPT:
                del self._engines[next(iter(self._engines))]
            try:
                memory = self.options.memory
                budget = memory * 2**20 if memory else self.device.memory_budget()
                grid, axis = layout.grid, layout.model_channel_axis
                network = Network(self.model, grid, axis, self.device, self.threads, budget)
                self._engines[layout] = Engine(network.checked(), layout, self.assumptions)
            except OnnxSiError as error:
                self._engines[layout] = error
        if isinstance(engine := self._engines[layout], OnnxSiError):
            raise engine.with_traceback(None)
        return engine

    def detect(self, image: Image) -> Result:
        """The region and the conformal p-value, with no search."""
        return self._result(image, _described)

    def test(self, image: Image, progress: Progress | None = None) -> Result:
        if self.options.search == "none":
            return self.detect(image)
        return self._result(image, lambda engine, seen: _tested(engine, seen, progress))

    def attempt(self, image: Read, progress: Progress | None = None) -> Result:
        """Like `test`, with an error as a result."""
        if isinstance(image, Unread):
            return self.failure(image, str(image.error))
        try:
            return self.test(image, progress)
        except OnnxSiError as error:
            return self.failure(image, str(error))
        except MemoryError:
            return self.failure(image, "out of memory; lower --memory or --jobs")

    def failure(self, image: Read, message: str) -> Result:
        return Result("error", message, image=image.name, settings=self.settings)

    def settings_of(self, image: Image) -> Settings:
        """The run's settings, with those that are the image's own."""
        own = {"scale": image.scaling.scale, "offset": image.scaling.offset}
        companions = {"mask_sha256": image.mask, "reference_sha256": image.reference}
        hashes = {name: given.sha256 for name, given in companions.items() if given}
        return self.settings | own | hashes | {"layout": image.layout.name}

    def _result(self, image: Image, find: Callable[[Engine, Seen], Findings]) -> Result:
        with blas_threads(self.device, self.threads):
            engine = self.engine(image.layout)
            start = time.perf_counter()
            engine, seen, (finding, parts) = _found(engine, image, find)
        layout, settings, scanned = image.layout, self.settings_of(image), seen.scanned
        output, choice = seen.detection.output, seen.detection.choice
        where = (scanned.mask, scanned.peak, scanned.normal) if scanned else ()
        return Result(
            **vars(dataclasses.replace(finding, settings=settings)),
            image=image.name,
            pvalue_conformal=scanned.pvalue if scanned else None,
            anomalous=scanned.pvalue <= self.options.alpha if scanned else None,
            anomaly_peak=layout.index(scanned.peak) if scanned else None,
            anomaly_window=scanned.window if scanned else None,
            anomaly_statistic=scanned.statistic if scanned else None,
            normal_images=len(scanned.normal) if scanned else None,
            anomaly_mask=layout.restore(scanned.mask) if scanned else None,
            reconstruction=layout.restore(output),
            score=layout.restore(choice.score),
            maps=Maps(image.values, output, choice.score, choice.region, seen.eligible, *where),
            max_score=choice.max_score,
            method=engine.method,
            method_reason=engine.reason,
            search=self.options.search,
            device=self.device.name,
            warnings=[*self.warnings, *image.warnings, *seen.warnings],
            components=parts and [dataclasses.replace(part, settings=settings) for part in parts],
            image_sha256=seen.sha256,
            seconds=time.perf_counter() - start,
        )


def _found(
    engine: Engine, image: Image, find: Callable[[Engine, Seen], Findings]
) -> tuple[Engine, Seen, Findings]:
    """Where a check fails, start again with fewer rewrites, as long as one could be the cause."""
    try:
        seen = engine.detect(image, digest(image.values))
        return engine, seen, find(engine, seen)
    except VerificationError as error:
        if engine.network.rewrites < (1 if isinstance(error, RewriteError) else 2):
            raise
    return _found(engine.plainer, image, find)


def _described(engine: Engine, seen: Seen) -> Findings:
    return engine.describe(seen, seen.detection.choice.region), None


def _tested(engine: Engine, seen: Seen, progress: Progress | None) -> Findings:
    region = seen.detection.choice.region
    engine.check(seen)
    whole = engine.test(seen, region, progress)
    if not engine.options.per_component:
        return whole, None
    parts = []
    for part in components(region):
        try:
            parts.append(engine.test(seen, part, progress))
        except InputError as error:
            parts.append(Finding("error", str(error)))
    return whole, parts
