"""The conformal p-value alone, for a program that takes one image after another."""

import math
import threading
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from onnx_si.base.messages import InputError, Notice, OptionError, warn
from onnx_si.conformal.registry import verdict_name
from onnx_si.fitting.fit import fit
from onnx_si.graph.load import ModelSource
from onnx_si.images.image import Image, Unread
from onnx_si.images.listing import as_source, as_sources
from onnx_si.pipeline.analysis import as_stored
from onnx_si.pipeline.pipeline import Pipeline
from onnx_si.pipeline.ranking import Ranker, Verdict
from onnx_si.profiles.profile import Profile
from onnx_si.records.options import SPECS, Options
from onnx_si.records.results import Core, ScanFinding, VerdictMaps
from onnx_si.stats.conformal import Cusum, Ranking

# These go to `fit` alone.
FIT_OPTIONS = ("quantile", "shrinkage", "windows", "margin")

DRIFT = Notice(
    "drift",
    "far more images are flagged than the level allows: the usual causes are a change in the "
    "lighting, the gain, the focus or the product, or a run of true defects; look at the last "
    "images, and fit a new profile if they are good",
)


@dataclass(frozen=True, eq=False)
class DetectorResult:
    """One image's verdict.

    Attributes
    ----------
    pvalue : float
        The conformal p-value.
    anomalous : bool or None
        Whether that is at most the level. It is None if the profile ranks too few images for that.
    drifted : bool or None
        From a monitor: whether the stream as a whole is no longer like the normal images.
    map : ndarray
        The heat map, in the image's shape.
    core : ndarray of bool or None
        The pixels of the model's region that are real.
    findings : list of ScanFinding
        Like the map and the core, they are worked out when they are first asked for.

    Examples
    --------
    >>> import numpy as np, onnx_si
    >>> normal = np.random.default_rng(0).standard_normal((60, 16, 16))
    >>> detector = onnx_si.Detector(onnx_si.example("vae_torch.onnx")).fit(normal)
    >>> detector(onnx_si.example("anomalous.npy")).map.shape
    (16, 16)
    """

    pvalue: float
    anomalous: bool | None
    _ranker: Ranker = field(repr=False)
    drifted: bool | None = None

    @cached_property
    def map(self) -> np.ndarray:
        return self._ranker.image.frame.restore(self._maps.heat.values)

    @cached_property
    def findings(self) -> list[ScanFinding]:
        ranker = self._ranker
        found = self._maps.places if self.anomalous else ()
        return [as_stored(finding, ranker.image, ranker.options) for finding in found]

    @cached_property
    def core(self) -> np.ndarray | None:
        pixels = self._core.pixels
        return None if pixels is None else self._ranker.image.frame.restore(pixels)

    @cached_property
    def _core(self) -> Core:
        return self._ranker.core(self._ranker.detection.choice.region)

    @cached_property
    def _maps(self) -> VerdictMaps:
        verdict = self._ranker.verdict(self._ranker.detection.choice.region, self._core)
        return cast(Verdict, verdict).maps


class Detector:
    """Flags images by the conformal p-value, in the manner of scikit-learn's outlier detectors.

    An image is an array, a path, a Pillow image, or the bytes of a file. Threads may share it.

    Parameters
    ----------
    model : path, bytes or onnx.ModelProto
    **options
        As for `fit` and `SelectiveTest`. With a `profile`, it needs no `fit`.

    Examples
    --------
    >>> import numpy as np, onnx_si
    >>> normal = np.random.default_rng(0).standard_normal((60, 16, 16))
    >>> detector = onnx_si.Detector(onnx_si.example("vae_torch.onnx")).fit(normal)
    >>> detector.predict([onnx_si.example("anomalous.npy")])
    array([-1])
    """

    def __init__(self, model: ModelSource, **options: Any) -> None:
        self.model = model
        self.options: dict[str, Any] = {}
        self._pipeline: Pipeline | None = None
        self.set_params(**options)

    def get_params(self, deep: bool = True) -> dict[str, object]:
        """The arguments that it was made with."""
        return {"model": self.model, **self.options}

    def set_params(self, **params: Any) -> Self:
        """Change arguments. What `fit` has learnt is dropped, and any `profile` is read again."""
        self.model = params.pop("model", self.model)
        Options.of({name: params[name] for name in params.keys() - {*SPECS, *FIT_OPTIONS}})
        self.options |= params
        profile = self.options.get("profile")
        self._pipeline = None if profile is None else self._with(profile)
        return self

    def fit(self, images: Any, y: object = None, *, groups: Any = None, **labelled: Any) -> Self:
        """Learn from normal images that the model was not trained on. `y` is ignored.

        `labelled` may hold `anomalous`, `truth` and `anomalous_groups`, as for `onnx_si.fit`.
        """
        options = {n: v for n, v in self.options.items() if n not in ("profile", "search")}
        profile = fit(self.model, as_sources(images), groups=groups, **labelled, **options)
        self._pipeline = self._with(profile)
        return self

    def _with(self, profile: Any) -> Pipeline:
        options = {name: value for name, value in self.options.items() if name not in FIT_OPTIONS}
        options.update(profile=profile, search="none")
        pipeline = Pipeline.of(self.model, options)
        if pipeline.ranking is None:
            raise OptionError("the profile gives no conformal p-value here; run `fit` again")
        warn(pipeline.warnings)
        return pipeline

    @property
    def _fitted(self) -> Pipeline:
        if self._pipeline is None:
            raise OptionError("the detector is not fitted; call `fit`, or give it a `profile`")
        return self._pipeline

    @property
    def _ranking(self) -> Ranking:
        return cast(Ranking, self._fitted.ranking)

    @property
    def profile_(self) -> Profile:
        """What it has learnt, to `save`."""
        if self._pipeline is None or self._pipeline.profile is None:
            raise AttributeError("the detector is not fitted")
        return self._pipeline.profile

    def __call__(self, image: Any) -> DetectorResult:
        return self._result(self._fitted.reader.one(as_source(image)))

    def _result(self, image: Image) -> DetectorResult:
        pipeline = self._fitted
        ranker = pipeline.ranker(image)
        if (pvalue := ranker.pvalue(verdict_name(pipeline.options))) is None:
            raise InputError(
                f"{image.name} needs a mask that leaves a pixel, as the normal ones had"
            )
        warn([*image.warnings, *self.profile_.of_spacing(image.spacing)], 3)
        return DetectorResult(pvalue, self._ranking.flags(pvalue, pipeline.options.alpha), ranker)

    def pvalues(self, images: Any) -> np.ndarray:
        """The conformal p-value of each image. One that cannot be read raises its error."""
        read: Iterable[Image | Unread] = self._fitted.reader.many(as_sources(images))
        pvalues = []
        for image in read:
            if isinstance(image, Unread):
                raise type(image.error)(f"{image.name}: {image.error}")
            pvalues.append(self._result(image).pvalue)
        return np.array(pvalues)

    def score_samples(self, images: Any) -> np.ndarray:
        """The p-values: the lower, the more anomalous."""
        return self.pvalues(images)

    def decision_function(self, images: Any) -> np.ndarray:
        """The p-values less the level, which is negative just for an anomaly."""
        alpha = self._fitted.options.alpha
        if self._ranking.least > alpha:
            raise OptionError(f"the profile ranks too few normal images for a verdict at {alpha:g}")
        return self.pvalues(images) - math.nextafter(alpha, 1)

    def predict(self, images: Any) -> np.ndarray:
        """-1 for an anomaly, and 1 otherwise."""
        return np.where(self.decision_function(images) < 0, -1, 1)

    def monitor(self) -> "Monitor":
        """A callable like this one, whose results also say whether the stream has `drifted`."""
        return Monitor(self, Cusum(self._ranking))

    def __sklearn_is_fitted__(self) -> bool:
        return self._pipeline is not None

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import Tags, TargetTags

        return Tags("outlier_detector", TargetTags(required=False))


class Monitor:
    """For the images of one camera or sensor, in order. It warns when drift begins."""

    def __init__(self, detector: Detector, cusum: Cusum) -> None:
        self._detector = detector
        self._cusum = cusum
        self._drifted = False
        self._lock = threading.Lock()

    def __call__(self, image: Any) -> DetectorResult:
        result = self._detector(image)
        with self._lock:
            drifted = self._cusum.add(result.pvalue)
            begins = drifted and not self._drifted
            self._drifted = drifted
        if begins:
            warn([DRIFT])
        return replace(result, drifted=drifted)
