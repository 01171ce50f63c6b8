"""What `inspect` finds in a model, and `calibrate` and `evaluate` in sets of images."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, TypedDict

from onnx_si.base.messages import Notice, codes
from onnx_si.records.options import Settings
from onnx_si.stats.rates import Rate, Rejections


class Removed(TypedDict):
    sampling: list[str]
    ops: dict[str, int]


class Inspection(TypedDict):
    model: str
    model_sha256: str
    opset: int
    precision: str
    inputs: dict[str, list[int | None]]
    constant_inputs: list[str]
    outputs: dict[str, list[int | None] | None]
    reconstruction: str
    latent: str | None
    layout: str
    image_shape: list[int]
    batch_size: int
    ops: dict[str, int]
    removed: Removed
    method: str
    reason: str


class OpRule(TypedDict):
    op: str
    kind: str
    limits: str


# Each p-value's name, and its key in a result.
METHODS = {
    "conformal": "pvalue_conformal",
    "selective": "pvalue",
    "over_conditioned": "pvalue_oc",
    "bonferroni": "pvalue_bonferroni",
    "naive": "pvalue_naive",
}


class CoreRates(TypedDict):
    """Shares of all normal images that have a core, and of all anomalous ones.

    With true masks, `strays` is the share of the anomalous images whose core passes the `margin` of
    theirs, and `covered` the share of the masks' pixels that the cores hold.
    """

    basis: str
    margin: int
    false_alarms: Rate | None
    detections: Rate | None
    strays: Rate | None
    covered: float | None


@dataclass(frozen=True)
class Calibration:
    """`methods` gives each method's rejections, their rate with its 95% interval, and checks.

    `fits` is about the noise model, and `conformal_fits` about the profile's normal images. Each
    is None where there is too little evidence, and when power was measured.
    """

    images: int
    tested: int
    alpha: float
    methods: dict[str, Rejections]
    fits: bool | None
    verdict: str
    errors: list[str]
    settings: Settings
    pvalues: dict[str, list[float]] = field(repr=False)
    conformal_fits: bool | None = None
    groups: int | None = None
    warnings: list[Notice] = field(default_factory=list)
    core: CoreRates | None = None

    def to_dict(self) -> dict[str, Any]:
        """The values that `--json` prints."""
        return dataclasses.asdict(self) | {"warning_codes": codes(self.warnings)}


class Performance(TypedDict):
    """Shares of all the normal and of all the anomalous images. `located` needs true masks.

    `false_rejections` is a share of the normal images that were tested, which is what the level
    speaks of. A selective test tests only those with a region.
    """

    false_alarms: Rate
    false_rejections: Rate | None
    detections: Rate
    located: Rate | None
    auroc: float
    auroc_low: float
    auroc_high: float


class GroupRates(TypedDict):
    """Shares of whole groups. `detections` needs the anomalous images' groups."""

    false_alarms: Rate
    detections: Rate | None


class FolderRates(TypedDict):
    """What the leading p-value flags in one folder of normal or of `anomalous` images."""

    folder: str
    anomalous: bool
    flagged: Rate
    located: Rate | None


class Pixels(TypedDict):
    """Of the model's score, over the anomalous images' pooled pixels; and the region's mean
    Dice."""

    average_precision: float
    best_dice: float
    dice: float


class Lesions(TypedDict):
    """The true masks' connected parts, those that a region touches, and its parts that touch
    none."""

    total: int
    found: int
    false: int


class Versus(TypedDict):
    """Another `model` on the same images: its `auroc`, and ours less that, with a paired
    interval."""

    model: str
    auroc: float
    auroc_difference: float
    auroc_low: float
    auroc_high: float


@dataclass(frozen=True)
class Evaluation:
    """Beside the p-values, `methods` has "score" and "squared_error": the model's largest score and
    its mean squared error, each cut where these normal images say. "model" is `pvalue_model`.

    `dice` has the overlap of the "findings" and of the model's "region" with the true masks.
    `pvalues` holds each method's values on the "normal" and the "anomalous" images, with 1 for an
    image that it did not test. `limit` is "model", "test", "profile" or None.
    """

    normal: int
    anomalous: int
    alpha: float
    methods: dict[str, Performance]
    auroc: float
    limit: str | None
    verdict: str
    errors: list[str]
    warnings: list[Notice]
    settings: Settings
    pvalues: dict[str, dict[str, list[float]]] = field(repr=False)
    groups: GroupRates | None = None
    folders: list[FolderRates] = field(default_factory=list)
    dice: dict[str, float] = field(default_factory=dict)
    core: CoreRates | None = None
    auroc_low: float | None = None
    auroc_high: float | None = None
    pixels: Pixels | None = None
    lesions: Lesions | None = None
    versus: Versus | None = None

    def to_dict(self) -> dict[str, Any]:
        """The values that `--json` prints."""
        return dataclasses.asdict(self) | {"warning_codes": codes(self.warnings)}
