"""Test many images: on workers, in groups, and carrying on from the table of an earlier run."""

import contextlib
import functools
import itertools
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from onnx_si.base.arrays import digest
from onnx_si.base.atomic import uninterrupted
from onnx_si.base.messages import Notice, OnnxSiError, OptionError
from onnx_si.batches.batch import Batch, Workers
from onnx_si.images.groups import Groups, blocks
from onnx_si.images.image import Image, Origin, Read
from onnx_si.images.listing import Entry, ImageSource
from onnx_si.images.reader import Reader
from onnx_si.inference.assumptions import Assumptions
from onnx_si.outputs.table import Table
from onnx_si.pipeline.pipeline import Pipeline
from onnx_si.pipeline.result import Result
from onnx_si.records.results import Record
from onnx_si.search.tracks import Progress

# Tested groups are larger than normal ones if chance would make them so less often than this.
UNLIKELY = 0.005


def group_pvalue(assumptions: Assumptions, label: str, statistics: list[float]) -> float | None:
    """The p-value of the whole group `label`, from its images' `statistics`."""
    if not (statistics and assumptions.profile and assumptions.ranking):
        return None
    seed = assumptions.profile.group_seed(label, assumptions.options)
    return assumptions.ranking.of_group(statistics, seed)


class Grouping:
    """Takes images with these `labels` in order. `pvalues` has those of the complete groups."""

    def __init__(self, labels: Sequence[str], assumptions: Assumptions) -> None:
        if assumptions.ranking is None:
            raise OptionError("--groups gives a conformal p-value; give a --profile from `fit`")
        self.assumptions = assumptions
        self.ranking = assumptions.ranking
        self.labels = iter(labels)
        self.missing = Counter(labels)
        self.statistics: dict[str, list[float]] = {label: [] for label in self.missing}
        self.pvalues: dict[str | None, float | None] = {}
        self.notices = list(self._of_sizes())

    def add(self, statistic: float | None) -> str:
        """Take the next image's statistic, and return its label. None leaves the image out."""
        label = next(self.labels)
        if statistic is not None:
            self.statistics[label].append(statistic)
        self.missing[label] -= 1
        if not self.missing[label]:
            self.pvalues[label] = group_pvalue(self.assumptions, label, self.statistics[label])
        return label

    def _of_sizes(self) -> Iterator[Notice]:
        normal = self.ranking.sizes
        sizes = list(self.missing.values())
        most = int(normal.max())
        ranked = [size for size in sizes if size <= most]
        if larger := len(sizes) - len(ranked):
            yield Notice(
                "large_group",
                f"some groups are larger than any normal one: {larger:,} of {len(sizes):,} have "
                f"over {most:,} images, which their p-values must allow for, so less is found; "
                "fit on groups of the size that you test",
            )
        if ranked and normal.min() < max(ranked) and _larger(ranked, normal.tolist()):
            yield Notice(
                "group_sizes",
                "the groups are larger as a whole than the normal ones: that alone makes a group's "
                "p-value too small; fit on groups of the size that you test",
            )


def _larger(sizes: list[int], normal: list[int]) -> bool:
    from scipy.stats import mannwhitneyu

    return bool(mannwhitneyu(sizes, normal, alternative="greater").pvalue < UNLIKELY)


def labels_of(
    reader: Reader, listing: Iterable[Entry], groups: ImageSource | None
) -> list[str] | None:
    """Each image's group. It reads them all, so that wrong labels stop a run before its work."""
    if groups is None:
        return None
    return Groups(groups).of([image.origin for image in reader.alone().many(listing)])


# An image, and its row from the run that is being resumed.
Job = tuple[Read, Record | None]
# Takes what a caller needs from a result's arrays, in the process that made them.
Extract = Callable[[Image, Result], Any]


@dataclass(frozen=True)
class Outcome:
    """With an `extract`, the `record` has no arrays, and `extra` is what that took from them."""

    record: Record
    origin: Origin
    extra: Any = None


@dataclass(frozen=True)
class Worker:
    pipeline: Pipeline
    extract: Extract | None

    def __call__(self, job: Job, progress: Progress | None = None) -> Outcome:
        image, earlier = job
        result = _resumed(self.pipeline, image, earlier)
        result = result or self.pipeline.attempt(image, progress, drawn=self.extract is not None)
        if self.extract is None or result.maps is None or not isinstance(image, Image):
            return Outcome(result, image.origin)
        return Outcome(result.bare(), image.origin, self.extract(image, result))

    def failure(self, job: Job, message: str) -> Outcome:
        return Outcome(self.pipeline.failure(job[0], message), job[0].origin)


class BatchRun:
    """Called with images, it yields their outcomes in order, each once its group is complete.

    An outcome goes to the `table` and to `arrived` as soon as it is made, also after Ctrl-C.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        extract: Extract | None = None,
        labels: list[str] | None = None,
        arrived: Callable[[Outcome], None] | None = None,
    ) -> None:
        self.pipeline = pipeline
        self.worker = Worker(pipeline, extract)
        self.labels = labels
        self.grouping = None if labels is None else Grouping(labels, pipeline.assumptions)
        self.notices = self.grouping.notices if self.grouping else []
        self.arrived = arrived
        self.table: Table | None = None
        self._pvalues: list[float | None] = []
        self._origins: list[Origin] = []

    def __call__(
        self, images: Iterable[Read], progress: Progress | None = None
    ) -> Generator[Outcome, None, None]:
        """With `progress`, which a search tells its share, all the work is done in this process."""
        pipeline = self.pipeline
        here = functools.partial(self.worker, progress=progress)
        sent = replace(self.worker, pipeline=pipeline.for_workers())
        images = iter(images)
        first = list(itertools.islice(images, 1))
        count = 1 if progress or any(map(self._takes_gpu, first)) else pipeline.threads
        workers = Workers(count, pipeline.options.scheduler)
        jobs = map(self._job, itertools.chain(first, images))
        batch = Batch(here, self.worker.failure, jobs, workers, sent)
        waiting: deque[Outcome] = deque()
        with contextlib.closing(iter(batch)) as outcomes:
            try:
                for outcome in outcomes:
                    waiting.append(self._taken(outcome, self.grouping))
                    while waiting and (complete := self._complete(waiting[0])):
                        waiting.popleft()
                        yield complete
            except (KeyboardInterrupt, GeneratorExit):
                with uninterrupted():
                    for outcome in batch.finished():
                        self._taken(outcome, None)  # They come out of order, and complete no group.
                raise
        if self.table:
            of_group = functools.partial(group_pvalue, pipeline.assumptions)
            self.table.finish(of_group if self.grouping else None)

    def unlike_profile(self) -> list[Notice]:
        """A notice if the images so far are, as a whole, not like the profile's."""
        profile = self.pipeline.profile
        groups = self.labels or blocks(self._origins)
        return list(profile.unlike(self._pvalues, groups)) if profile else []

    def _takes_gpu(self, image: Read) -> bool:
        """A GPU is not shared among processes."""
        if not isinstance(image, Image):
            return self.pipeline.options.device == "cuda"
        return self.pipeline.device(image.layout).name == "cuda"

    def _job(self, image: Read) -> Job:
        if self.table is None or not self.table.earlier:
            return image, None
        sha256 = digest(image.values) if isinstance(image, Image) else None
        return image, self.table.finished(image.name, sha256)

    def _taken(self, outcome: Outcome, grouping: Grouping | None) -> Outcome:
        with uninterrupted():
            if grouping:
                label = grouping.add(outcome.record.anomaly_statistic)
                outcome = replace(outcome, record=replace(outcome.record, group=label))
            self._pvalues.append(outcome.record.pvalue_conformal)
            self._origins.append(outcome.origin)
            if self.table:
                self.table.add(outcome.record)
            if self.arrived:
                self.arrived(outcome)
        return outcome

    def _complete(self, outcome: Outcome) -> Outcome | None:
        """`outcome` with its group's p-value, or None while some of that group are to come."""
        if self.grouping is None:
            return outcome
        if outcome.record.group not in self.grouping.pvalues:
            return None
        pvalue = self.grouping.pvalues[outcome.record.group]
        return replace(outcome, record=replace(outcome.record, pvalue_group=pvalue))


def _resumed(pipeline: Pipeline, image: Read, earlier: Record | None) -> Result | None:
    """The earlier row, if the image and its companions are as then.

    Its arrays are fresh, and so is any key that its release lacked.
    """
    if earlier is None or not isinstance(image, Image) or _corrected_since(earlier):
        return None
    now = pipeline.settings_of(image)
    if earlier.image_sha256 != digest(image.values) or any(
        earlier.settings.sha256(name) != now.sha256(name)
        for name in ("mask", "reference", "own_inputs")
    ):
        return None
    try:
        result = pipeline.analyse(image, search=False)
    except OnnxSiError:
        return None  # The full attempt reports it.
    if result.region_size != earlier.region_size:
        return None
    kept = {name: value for name, value in vars(earlier).items() if value is not None}
    kept.update(image=image.name, group=None, pvalue_group=None)
    if earlier.settings.release < (0, 4):
        # It said "not anomalous" with no verdict, and gave sizes on the model's scale.
        kept["anomalous"] = result.anomalous
        if image.scaling.scale != 1 or pipeline.options.std:
            kept["findings"] = result.findings
    return replace(result, **kept)


def _corrected_since(row: Record) -> bool:
    """Whether the release that wrote `row` could have got it wrong."""
    release = row.settings.release
    options = row.settings.options
    smoothed = str(options.contrast).startswith("smoothed")
    if release < (0, 2) and (row.method == "sampled" or smoothed):
        return True
    return release < (0, 3) and row.pvalue_conformal is not None and options.mask is not None
