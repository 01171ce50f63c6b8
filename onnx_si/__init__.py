"""Valid p-values for the anomalies that any VAE exported to ONNX finds."""

from onnx_si.api.detector import Detector, DetectorResult
from onnx_si.api.examples import example
from onnx_si.api.inspection import inspect
from onnx_si.api.selective import SelectiveTest
from onnx_si.base import __version__
from onnx_si.base.messages import (
    InputError,
    LimitError,
    ModelError,
    OnnxSiError,
    OnnxSiWarning,
    OptionError,
    VerificationError,
)
from onnx_si.evaluation.calibrate import calibrate
from onnx_si.evaluation.evaluate import evaluate
from onnx_si.export.exporting import export
from onnx_si.fitting.fit import fit
from onnx_si.pipeline.result import Result
from onnx_si.profiles.profile import Profile
from onnx_si.records.results import RegionResult, ScanFinding
from onnx_si.records.summaries import Calibration, Evaluation

# The names that these two had up to release 0.3.
Anomaly = ScanFinding
Finding = RegionResult

__all__ = [
    "Anomaly",
    "Calibration",
    "Detector",
    "DetectorResult",
    "Evaluation",
    "Finding",
    "InputError",
    "LimitError",
    "ModelError",
    "OnnxSiError",
    "OnnxSiWarning",
    "OptionError",
    "Profile",
    "RegionResult",
    "Result",
    "ScanFinding",
    "SelectiveTest",
    "VerificationError",
    "__version__",
    "calibrate",
    "evaluate",
    "example",
    "export",
    "fit",
    "inspect",
]
