"""Each option, declared once for the command line, the Python API and `settings`."""

import contextlib
import dataclasses
import difflib
import inspect
import math
import numbers
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Concatenate, ParamSpec

import numpy as np
from numpy.typing import ArrayLike

from onnx_si.base.layout import LAYOUTS
from onnx_si.base.messages import OptionError
from onnx_si.graph.head import ACTIVATIONS
from onnx_si.graph.load import ModelSource
from onnx_si.stats.truncated import ALTERNATIVES

ArraySource = str | os.PathLike[str] | ArrayLike

Keywords = ParamSpec("Keywords")


@dataclass(frozen=True)
class Spec:
    """`kind` is float, int, bool, str, "numbers", "names", "channels", choices, or a kind of file.

    Those are "file", "files" that go with the images, "pairs", and "array", which is read whole
    and hashed. Of the options in the group "noise model", one gives the noise.
    """

    group: str
    kind: Any
    metavar: str | None
    help: str
    valid: tuple[Callable[[float], bool], str] = (lambda x: True, "finite")

    @property
    def names_files(self) -> bool:
        return self.kind in ("file", "files", "array", "pairs")


def option(default: Any, *spec: Any) -> Any:
    return field(default=default, metadata={"spec": Spec(*spec)})


MOST_CHANNELS_NAMED = 2**16

POSITIVE = (lambda x: 1e-150 < x < 1e150, "positive and finite")
NOT_NEGATIVE = (lambda x: x >= 0, "zero or more")
SHARE = (lambda x: 0 < x < 1, "between 0 and 1")
PROBES = (lambda x: x == 0 or 2 <= x <= 10**6, "0, or from 2 to a million")
CORRELATION = (lambda x: -1 < x < 1, "between -1 and 1")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options in force. None means that one does not apply."""

    # fmt: off
    decoder: ModelSource | None = option(
        None, "model", "file", "FILE", "MODEL is the encoder, and its mean feeds this file.")
    latent: str | None = option(
        None, "model", str, "NAME", "The encoder's output that is the latent mean.")
    model_output: str | None = option(
        None, "model", str, "NAME", "The output that is the reconstruction.")
    input: Mapping[str, ArraySource] | None = option(
        None, "model", "pairs", "NAME=FILE", "A further input: one value, or one for each image.")
    activation: str | None = option(
        None, "model", tuple(ACTIVATIONS), None, "Apply this to an output of logits.")
    output_channels: Sequence[int] | None = option(
        None, "model", "channels", "A,B,...", "The output's channels that are the reconstruction.")
    reconstructs: Sequence[int] | None = option(
        None, "model", "channels", "A,B,...",
        "The image's channels that the model reconstructs. The others are context.")
    layout: str | None = option(
        None, "model", tuple(LAYOUTS), None, "Where arrays have their channels, if it is unclear.")

    scale: float | None = option(
        None, "files", float, "X", "Multiply the stored values by X, not by their type's scale.",
        (lambda x: x != 0, "other than zero"))
    offset: float | None = option(
        None, "files", float, "X", "Add X to the values after scaling.")
    channel: int | None = option(
        None, "files", int, "N", "Use only this channel of each image, from 0.", NOT_NEGATIVE)
    color: str | None = option(
        None, "files", ("rgb", "bgr", "gray"), None,
        "What the model takes. `gray` mixes true colour down.")
    resize: str | None = option(
        None, "files", str, "FILTER[:SIZE]",
        "area, bilinear, bicubic, nearest or opencv, to the model's size. With :SIZE, to that "
        "shorter side, and then the centre is cropped.")
    mean: Sequence[float] | None = option(
        None, "files", "numbers", "A,B,C",
        "Subtract these from the channels or columns, after scaling. A file may hold them.")
    std: Sequence[float] | None = option(
        None, "files", "numbers", "A,B,C", "Then divide them by these.", POSITIVE)
    tile: bool = option(
        False, "files", bool, None, "Test an image that is larger than the model whole, by tiles.")
    patches: int | None = option(
        None, "files", int, "STRIDE", "Cut each image into samples of the model's size.", POSITIVE)
    id: str | None = option(
        None, "files", str, "COLUMN", "A table's column that names each row.")
    ignore: Sequence[str] | None = option(
        None, "files", "names", "COLUMN,...", "A table's columns to leave out.")

    threshold: float = option(
        1.2, "region", float, "X", "A pixel is in the region when its score reaches X.")
    select: str = option(
        "region", "score", str, "SPEC",
        "region: every pixel that reaches the threshold. peak or peak:K1,K2,...: the one "
        "window of the highest score.")
    score: str = option(
        "residual", "score", ("residual", "channel-sum", "output"), None,
        "Score the residual, its absolute sum over channels, or the output itself.")
    filter: str | None = option(
        "mean:3", "score", str, "SPEC",
        "mean:SIZE, gaussian:SIZE:SD or none, which is the default for --score output.")
    direction: str = option(
        "both", "score", ("both", "brighter", "darker"), None,
        "Score |r|, r or -r. With --score output the default is brighter.")
    scan: str = option(
        "all", "score", str, "all|scan|model",
        "What gives the conformal verdict: the scan, the model's own score, or both.")
    normalize: bool = option(
        False, "score", bool, None, "Rescale each image's scores to run from 0 to 1.")
    mask: ArraySource | None = option(
        None, "score", "files", "FILE",
        "Only its non-zero pixels count. A stack, folders or a pattern give each image its own.")

    sigma: float | None = option(
        None, "noise model", float, "X", "The noise's standard deviation. [1]", POSITIVE)
    ar1: float = option(
        0.0, "noise", float, "RHO", "Correlation RHO^distance along each spatial axis.",
        CORRELATION)
    covariance: ArraySource | None = option(
        None, "noise model", "array", "FILE", "Each pixel's variance, or a covariance matrix.")
    profile: Any = option(
        None, "noise", "file", "FILE", "What `fit` learnt from normal images.")

    contrast: str | Callable[[np.ndarray], np.ndarray] = option(
        "background", "hypothesis", str, "SPEC",
        "background, channelwise, neighbors:R, smoothed:SIZE:SD or max.")
    reference: ArraySource | None = option(
        None, "hypothesis", "files", "FILE",
        "Compare the region with this equally noisy image; or a stack or a folder of them.")
    null_value: float | None = option(
        None, "hypothesis", float, "C", "The contrast's value under the null hypothesis. [0]")
    alternative: str = option(
        "two-sided", "hypothesis", ALTERNATIVES, None, "Which departures count.")
    alpha: float = option(
        0.05, "hypothesis", float, "X", "Level of the verdict and the confidence interval.", SHARE)
    per_component: bool = option(
        False, "hypothesis", bool, None, "Also test each connected part of the region.")
    randomize: float | None = option(
        None, "hypothesis", float, "GAMMA",
        "Select the region on the image plus noise of GAMMA times its covariance.", NOT_NEGATIVE)
    seed: int | None = option(
        None, "hypothesis", int, "N", "Seed of all random draws. [drawn, and shown]", NOT_NEGATIVE)

    search: str = option(
        "guided", "search", ("guided", "exhaustive", "none"), None,
        "Survey first; cover all the line; or only detect, and give the conformal p-value.")
    probes: int = option(
        32, "search", int, "K",
        "Check the truncation set's inside at K points. 0 propagates every piece.", PROBES)
    method: str = option(
        "auto", "search", ("auto", "sampled"), None, "`sampled` uses onnxruntime alone.")
    verify: bool = option(
        True, "search", bool, None, "Check every piece against onnxruntime.")
    device: str = option(
        "auto", "search", ("auto", "cpu", "cuda"), None, "`auto` takes a GPU for a large search.")
    memory: int | None = option(
        None, "search", int, "MB",
        "Memory for a search's passes and pieces. [1024; on a GPU, half the free]",
        POSITIVE)
    max_pieces: int = option(
        5_000_000, "search", int, "N", "Give up on a search that takes more pieces.", POSITIVE)

    jobs: int | None = option(
        None, "work", int, "N", "Cores to use. [all]", POSITIVE)
    scheduler: str | None = option(
        None, "work", str, "ADDRESS", "Run batches on this Dask cluster.")
    # fmt: on

    @classmethod
    def of(cls, given: Mapping[str, Any], fitted: Mapping[str, Any] | None = None) -> "Options":
        """From the user's keywords, then a profile's `fitted` values, and then the defaults."""
        for name in given.keys() - SPECS.keys():
            near = difflib.get_close_matches(name, SPECS, n=1)
            raise OptionError(
                f"there is no option {name!r}" + (f"; try {near[0]!r}" if near else "")
            )
        pairs = [*(fitted or {}).items(), *given.items()]
        values = {name: _checked(name, value) for name, value in pairs if value is not None}
        if given.get("search") is None and given.get("per_component"):
            values.pop("search", None)  # A profile's --search none gives way.
        if values.get("score") == "output":
            values = {"filter": "none", "direction": "brighter"} | values
        if values.get("select", "region") != "region":
            values["filter"] = given.get("filter")  # Other rules have windows of their own.
        given_noise = [flag(name) for name in values if SPECS[name].group == "noise model"]
        if len(given_noise) > 1:
            raise OptionError(f"{' and '.join(given_noise)} both give the noise level; keep one")
        if not given_noise and "profile" not in values:
            values["sigma"] = 1.0
        if "profile" not in values or "reference" in values:
            values.setdefault("null_value", 0.0)
        if values.get("randomize"):
            values.setdefault("seed", new_seed())
        return cls(**values)._checked_together()

    def _checked_together(self) -> "Options":
        conflicts = {
            "--search none tests no region; leave out --per-component": (
                self.search == "none" and self.per_component
            ),
            "--reference is a contrast of its own; leave out --contrast": (
                self.reference is not None and self.contrast != "background"
            ),
            "--score output tests no reconstruction; leave out --reconstructs": (
                self.reconstructs is not None and self.score == "output"
            ),
            "--latent needs --decoder": self.latent is not None and self.decoder is None,
            "--score channel-sum has no direction; leave out --direction": (
                self.score == "channel-sum" and self.direction != "both"
            ),
            "--normalize needs a --threshold between 0 and 1": (
                self.normalize and not 0 < self.threshold < 1
            ),
        }
        refuse(conflicts)
        return self


SPECS: dict[str, Spec] = {f.name: f.metadata["spec"] for f in dataclasses.fields(Options)}


def naming_options(
    options: Callable[Keywords, Options],
) -> Callable[[Callable[..., None]], Callable[Concatenate[Any, ModelSource, Keywords], None]]:
    """Show editors and notebooks the options in place of an `__init__`'s `**options`."""

    def decorate(function: Any) -> Any:
        signature = inspect.signature(function)
        named = (
            [*signature.parameters.values()][:-1],
            inspect.signature(options).parameters.values(),
        )
        function.__signature__ = signature.replace(parameters=[*named[0], *named[1]])
        return function

    return decorate


def refuse(conflicts: Mapping[str, object]) -> None:
    """Raise the first message whose condition holds."""
    for message, present in conflicts.items():
        if present:
            raise OptionError(message)


def new_seed() -> int:
    return int.from_bytes(os.urandom(4))


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _channels(value: Any) -> list[int]:
    channels: list[int] = []
    for item in value.split(",") if isinstance(value, str) else np.ravel(value).tolist():
        first, _, last = str(item).partition("-")
        channels += range(int(first), min(int(last or first), MOST_CHANNELS_NAMED) + 1)
    if not channels or len(set(channels)) < len(channels):
        raise ValueError
    return channels


def _checked(name: str, value: Any) -> Any:
    """`value` as a plain Python value, if it suits the option."""
    spec = SPECS[name]
    if spec.kind in (float, int):
        number = numbers.Real if spec.kind is float else numbers.Integral
        good, needed = spec.valid
        if not isinstance(value, number):
            needed = "a number" if spec.kind is float else "a whole number"
        elif -math.inf < (plain := spec.kind(value)) < math.inf and good(plain):
            return plain
    elif isinstance(spec.kind, tuple) and value not in spec.kind:
        needed = f"one of {', '.join(spec.kind)}"
    elif spec.kind == "channels":
        needed = "different channels from 0, with commas between, or a range such as 0-7"
        with contextlib.suppress(ValueError):
            return _channels(value)
    elif spec.kind in ("numbers", "names"):
        items = value.split(",") if isinstance(value, str) else np.ravel(value).tolist()
        if spec.kind == "names" and items and all(str(item).strip() for item in items):
            return [str(item).strip() for item in items]
        needed = f"{spec.kind} with commas between"
        if spec.kind == "numbers":
            needed += f", each {spec.valid[1]}, or a file of those"
        with contextlib.suppress(ValueError, TypeError):
            if items and all(math.isfinite(x) and spec.valid[0](x) for x in map(float, items)):
                return list(map(float, items))
    elif spec.kind is bool:
        if isinstance(value, bool | np.bool_):
            return bool(value)
        needed = "True or False"
    elif spec.kind is str and not (
        isinstance(value, str) or (name == "contrast" and callable(value))
    ):
        needed = "text"
    else:
        return value
    raise OptionError(f"{flag(name)} must be {needed}, not {value!r}")


# A resumed run may differ in these. They change no result, or each image's own hashes cover them.
FREE = (
    *("scale", "offset", "layout", "mask_sha256", "reference_sha256", "own_inputs_sha256"),
    *("device", "memory", "max_pieces", "probes", "version", "model"),
)


class Settings(dict[str, object]):
    """Every option that can change a result, the hash of each file, and the version.

    It is a dict, as in the JSON. Our own code reads it through the typed properties.
    """

    @cached_property
    def options(self) -> Options:
        """A file stands as its name. An option that an earlier release lacked has its default."""
        return Options(**{name: self[name] for name in SPECS if name in self})  # type: ignore[arg-type]

    @property
    def release(self) -> tuple[int, ...]:
        return tuple(int(part) for part in str(self["version"]).split(".")[:2])

    def sha256(self, name: str) -> str | None:
        """The hash of the model, or of an option's file."""
        found = self.get(f"{name}_sha256")
        return None if found is None else str(found)

    def having(self, **more: object) -> "Settings":
        return Settings(self, **more)

    def differences(self, other: "Settings") -> dict[str, tuple[object, object]]:
        """Each setting that keeps results of these and of `other` out of one table."""
        files = [name for name, spec in SPECS.items() if spec.names_files]
        ours, theirs = (dict(each) | vars(each.options) for each in (self, other))
        pairs = {n: (ours.get(n), theirs.get(n)) for n in sorted(ours | theirs)}
        return {n: (a, b) for n, (a, b) in pairs.items() if a != b and n not in (*FREE, *files)}
