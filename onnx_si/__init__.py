"""Valid p-values for the anomalies that any VAE exported to ONNX finds."""

import importlib
from typing import TYPE_CHECKING

import onnx_si.graph  # noqa: F401  (it turns onnxruntime's telemetry off)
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

if TYPE_CHECKING:
    from onnx_si.api.detector import Detector, DetectorResult
    from onnx_si.api.examples import example
    from onnx_si.api.inspection import inspect
    from onnx_si.api.selective import SelectiveTest
    from onnx_si.evaluation.calibrate import calibrate
    from onnx_si.evaluation.evaluate import evaluate
    from onnx_si.exporting.export import export
    from onnx_si.fitting.fit import fit
    from onnx_si.pipeline.result import Result
    from onnx_si.profiles.profile import Profile
    from onnx_si.records.results import RegionResult, ScanFinding
    from onnx_si.records.summaries import Calibration, Evaluation

    Anomaly = ScanFinding
    Finding = RegionResult

# Each is imported when it is first used, so that a command loads only what it needs.
_MODULES = {
    "Detector": "api.detector",
    "DetectorResult": "api.detector",
    "example": "api.examples",
    "inspect": "api.inspection",
    "SelectiveTest": "api.selective",
    "calibrate": "evaluation.calibrate",
    "evaluate": "evaluation.evaluate",
    "export": "exporting.export",
    "fit": "fitting.fit",
    "Result": "pipeline.result",
    "Profile": "profiles.profile",
    "RegionResult": "records.results",
    "ScanFinding": "records.results",
    "Calibration": "records.summaries",
    "Evaluation": "records.summaries",
}

# The names that these two had up to release 0.3.
_RENAMED = {"Anomaly": "ScanFinding", "Finding": "RegionResult"}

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


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:  # A type checker would take any name for a member.

    def __getattr__(name: str) -> object:
        name = _RENAMED.get(name, name)
        if name not in _MODULES:
            raise AttributeError(f"module 'onnx_si' has no attribute {name!r}")
        return getattr(importlib.import_module(f"onnx_si.{_MODULES[name]}"), name)
