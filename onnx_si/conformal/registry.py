"""The statistics that a profile holds, and the one that `--scan` chooses for the verdict."""

from onnx_si.base.messages import OptionError
from onnx_si.conformal.model_score import ModelScore
from onnx_si.conformal.scan import Scan
from onnx_si.conformal.statistic import Statistic, Wording
from onnx_si.records.options import Options

# They are fitted and read in this order, so each may build on those before it.
STATISTICS: dict[str, type[Statistic]] = {"all": Scan, "model": ModelScore}


def verdict_name(options: Options) -> str:
    """The name of the statistic that gives the verdict. Nothing else reads `--scan`."""
    if options.scan not in STATISTICS:
        raise OptionError(f"--scan must be one of {', '.join(STATISTICS)}, not {options.scan!r}")
    return options.scan


def wording(options: Options) -> Wording:
    return STATISTICS[verdict_name(options)].wording


def model_decides(options: Options) -> bool:
    """Whether `pvalue_model` is the verdict's own p-value, and so is not shown twice."""
    return STATISTICS[verdict_name(options)] is ModelScore
