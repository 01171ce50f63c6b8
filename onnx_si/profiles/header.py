"""A profile's header, which is also what `fit --json` prints. `docs/formats.md` describes it."""

from typing import NotRequired, TypedDict


class Header(TypedDict):
    """Beside these, it holds the value of each option that the profile gives to a test."""

    threshold: float
    model_sha256: str
    decoder_sha256: str | None
    quantile: float
    shrinkage: float
    images: int
    shape: list[int]
    layout: str
    written_by: str
    # From version 2 on.
    stationary: NotRequired[bool]
    groups: NotRequired[int | None]
    ranked: NotRequired[int]
    own_weight: NotRequired[float]
    windows: NotRequired[list[int]]
    masks: NotRequired[str | None]
    applied_scale: NotRequired[float | None]
    stored_type: NotRequired[str | None]
    # From version 3 on.
    layers: NotRequired[list[str]]
    ranked_groups: NotRequired[int | None]
    false_alarm_bound: NotRequired[float | None]
    noise_fits: NotRequired[bool | None]
    copies: NotRequired[int]
    overlapping: NotRequired[int]
    most_unusual: NotRequired[list[str]]
    columns: NotRequired[list[str] | None]
    orientation: NotRequired[str | None]
    # From version 4 on.
    scan: NotRequired[str]
    near_copies: NotRequired[int]
    columns_apart: NotRequired[bool]
    spacing: NotRequired[list[list[float]] | None]
    stored_shape: NotRequired[list[int] | None]
