"""The test of one image, with all that is prepared once for images of its layout."""

import contextlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from onnx_si.base.errors import RewriteError
from onnx_si.base.layout import Layout
from onnx_si.files.images import Image
from onnx_si.graph.network import Network
from onnx_si.inference import pvalues
from onnx_si.inference.assumptions import Assumptions
from onnx_si.inference.diagnostics import Doubts, wrong_scale
from onnx_si.inference.hypothesis import Contrast, Hypotheses, Hypothesis, Observation
from onnx_si.records.finding import Finding
from onnx_si.scan.scan import Scanned
from onnx_si.search.density import Bending
from onnx_si.search.propagation import Propagator
from onnx_si.search.tracks import Plan, Progress
from onnx_si.search.truncation import search_along
from onnx_si.selection.detector import Detection, Detector

# The user's own files are run at up to this many ends of the truncation set, and this many standard
# errors inside each, since an end may be a jump.
MOST_ENDS, INSIDE = 16, 1e-3

NO_OWN_MASK = (
    "the profile's images each had a mask of their own, and this one has none: there is no "
    "conformal p-value; give --mask"
)


@dataclass(frozen=True)
class Seen:
    """An image after the first step. `others` is what its region is compared with."""

    image: Image
    sha256: str
    observation: Observation
    detection: Detection
    eligible: np.ndarray
    others: np.ndarray
    scanned: Scanned | None
    warnings: list[str]


def _eligible(image: Image) -> np.ndarray:
    return image.mask.values if image.mask else np.ones(image.layout.grid, bool)


def _inner_ends(found: Finding, hypothesis: Hypothesis) -> np.ndarray:
    """Points just inside the truncation set's ends, the nearest to the image first."""
    parts = np.array(found.intervals)
    inward = np.minimum(np.diff(parts) / 4, INSIDE * hypothesis.line.sd) * [1, -1]
    ends = (parts + inward).ravel()
    return ends[np.argsort(np.abs(ends - hypothesis.observed))[:MOST_ENDS]]


class Engine:
    def __init__(self, network: Network, layout: Layout, assumptions: Assumptions) -> None:
        self.network, self.layout, self.assumptions = network, layout, assumptions
        self.options = options = assumptions.options
        self.noise, self.mean = assumptions.noise(layout), assumptions.mean(layout)
        self.scan = assumptions.profile.scan if assumptions.profile else None
        self.detector = Detector(network, options)
        null = self.mean if options.null_value is None else options.null_value
        self.hypotheses = Hypotheses(Contrast.parse(options.contrast), layout, self.noise, null)
        self.doubts = Doubts(assumptions, self.noise, self.mean)
        self.method, self.reason = network.method
        if options.method == "sampled":
            self.method, self.reason = "sampled", "--method sampled was given"
        self.warnings = [*network.warnings, *self._memory_warning()]

    @property
    def _pass_bytes(self) -> int:
        """What onnxruntime's passes take of the budget. It may have other memory than the rules."""
        network = self.network
        shared = network.device.name == "cpu" or network.on_gpu
        return network.passes_held * network.pass_bytes if shared else 0

    def _memory_warning(self) -> list[str]:
        memory, passes = self.options.memory, self._pass_bytes
        if not memory or self.options.search == "none":
            return []
        model = self.plan.model
        least = (passes + (model.least_bytes if model else 0)) // 2**20
        hint = f"; --method sampled needs about {passes // 2**20:,}" if model else ""
        needs = f"a search of this model needs about {least:,} MB{hint}"
        return [f"--memory {memory} cannot be kept: {needs}"] if memory < least else []

    @cached_property
    def plan(self) -> Plan:
        network, options, program = self.network, self.options, self.detector.precise
        budget = max(network.budget - self._pass_bytes, network.budget // 4)
        return Plan(
            network=network,
            model=None if program is None else Propagator(program, budget * 3 // 4),
            score=Propagator(self.detector.program, budget // 4),
            guided=options.search != "exhaustive",
            exact=self.method == "exact",
            probes=options.probes,
            seed=options.seed or 0,
            verify=options.verify,
            budget=budget,
            max_pieces=options.max_pieces,
            bending=Bending.of(program, self.mean, self.noise),
        )

    @cached_property
    def plainer(self) -> "Engine":
        """For an image on which a rewrite of the model proves to change its values."""
        return Engine(self.network.plainer(), self.layout, self.assumptions)

    def check(self, seen: Seen) -> None:
        """Hold the reconstruction against the user's own files."""
        image, output = seen.observation.seen, seen.detection.output
        self.network.check(image.reshape(1, -1), output.reshape(1, -1))

    def _check_ends(
        self, found: Finding, hypothesis: Hypothesis, known: dict[float, np.ndarray]
    ) -> None:
        """The same at the set's ends. Where the pieces' own values pass, that saves our passes."""
        ends = np.ravel(found.intervals or [])
        if all(end in known for end in ends):
            with contextlib.suppress(RewriteError):
                outputs = np.array([known[end] for end in ends])
                return self.network.check(hypothesis.line.at(ends), outputs)
        return self.network.check(hypothesis.line.at(_inner_ends(found, hypothesis)))

    def look(self, image: Image) -> tuple[Detection, list[str]]:
        """What the model makes of the image itself, and a warning if that is nothing like it."""
        detection = self.detector(image.values, _eligible(image))
        if self.options.score == "output":
            return detection, []
        return detection, list(wrong_scale(image, detection.output, self.detector.output))

    def detect(self, image: Image, sha256: str) -> Seen:
        """Select the region, and scan the image. Neither takes a search."""
        options, mask = self.options, image.mask.values if image.mask else None
        eligible, (detection, doubts) = _eligible(image), self.look(image)
        # The selection's noise follows from the seed and the image, not from the batch.
        seed = [options.seed or 0, int(sha256, 16)]
        reference = image.reference.values if image.reference else None
        observation = Observation.of(
            image.values, reference, self.noise, options.randomize or 0, seed
        )
        output, scanned = detection.output, None
        if options.randomize:
            detection = self.detector(observation.seen, eligible)
        others = eligible & ~detection.choice.region
        doubts += [*self.warnings, *self.doubts.of_scale(image, sha256)]
        if options.search != "none":
            doubts += self.doubts.of_noise(image, output, others)
        if self.scan and self.scan.own_masks and mask is None:
            doubts.append(NO_OWN_MASK)
        elif self.scan and self.scan.takes(options.score):
            scanned = self.scan(image.values, output, mask, str(options.direction), options.alpha)
        return Seen(image, sha256, observation, detection, eligible, others, scanned, doubts)

    def describe(self, seen: Seen, region: np.ndarray) -> Finding:
        """`region` is the selected one, or a part of it."""
        shown, size = self.layout.restore(region), int(np.count_nonzero(region))
        if size:
            bounds = [[int(at.min()), int(at.max())] for at in np.nonzero(shown)]
            return Finding("detected", region=shown, region_size=size, bounds=bounds)
        message, most = "the mask leaves no pixel", seen.detection.choice.max_score
        if most is not None:
            message = (
                f"no pixel's score reaches the threshold {self.options.threshold:g}; "
                f"the largest is {most:.4g}"
            )
        return Finding("no_region", message, region=shown, region_size=0)

    def test(self, seen: Seen, region: np.ndarray, progress: Progress | None = None) -> Finding:
        """The steps of `docs/method.md` that follow the selection. It adds to `seen.warnings`."""
        found, choice = self.describe(seen, region), seen.detection.choice
        if not found.region_size:
            return found
        hypothesis = self.hypotheses.about(seen.observation, region, seen.others, seen.eligible)
        if hypothesis is None:
            message = "the region leaves no pixel to compare it with; raise --threshold"
            return replace(found, status="no_region", message=message)
        span = hypothesis.line.span(hypothesis.observed, not self.detector.rule.open_ended)
        search = search_along(self.plan, hypothesis.line, choice.event, hypothesis.bounds, progress)
        with np.errstate(over="ignore", invalid="ignore"):  # The search checks what comes out.
            truncation = search.truncation(hypothesis.observed, span)
            found = pvalues.tested(
                found, hypothesis, truncation, search, choice.log_choices, self.options
            )
        self._check_ends(found, hypothesis, search.track.at_ends)
        seen.warnings.extend(note for note in search.warnings if note not in seen.warnings)
        return found
