"""The statistics that a profile holds, and the one that `--scan` chooses for the verdict."""

from onnx_si.base.messages import OptionError
from onnx_si.conformal.core_statistics import BeyondTruth, WindowMeans
from onnx_si.conformal.joined import Joined
from onnx_si.conformal.model_score import ModelScore
from onnx_si.conformal.scan import Scan
from onnx_si.conformal.statistic import Statistic, Wording
from onnx_si.records.options import Options

# They are fitted and read in this order, so each may build on those before it.
STATISTICS: dict[str, type[Statistic]] = {
    "scan": Scan,
    "model": ModelScore,
    "all": Joined,
    "window means": WindowMeans,
    "beyond truth": BeyondTruth,
}
# The statistics that a pixel must pass to be in the core, on each basis. The first that serves
# wins.
CORE_BASES = {"labelled": ("beyond truth", "model"), "normal": ("window means",)}
ONLY_FOR_THE_CORE = ("window means", "beyond truth")


def verdict_name(options: Options) -> str:
    """The name of the statistic that gives the verdict. Nothing else reads `--scan`."""
    names = [name for name in STATISTICS if name not in ONLY_FOR_THE_CORE]
    if options.scan not in names:
        raise OptionError(f"--scan must be one of {', '.join(names)}, not {options.scan!r}")
    return options.scan


def wording(options: Options) -> Wording:
    return STATISTICS[verdict_name(options)].wording


def model_decides(options: Options) -> bool:
    """Whether `pvalue_model` is the verdict's own p-value, and so is not shown twice."""
    return STATISTICS[verdict_name(options)] is ModelScore
