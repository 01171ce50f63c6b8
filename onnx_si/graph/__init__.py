"""From an ONNX file to a short program of rules, and the onnxruntime session that checks it."""

import os

# onnxruntime's official builds send events to their makers, unless this is set before they load.
# Only this folder and the levels above it import onnxruntime.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
