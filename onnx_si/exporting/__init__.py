"""A profile and its model as one ONNX file, for onnxruntime in any language."""
