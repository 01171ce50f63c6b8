"""From an ONNX file to a short program of rules, and the onnxruntime session that checks it."""
