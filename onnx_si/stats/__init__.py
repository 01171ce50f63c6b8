"""Noise models, contrasts, interval sets and conditional distributions. Nothing here knows of
ONNX."""
