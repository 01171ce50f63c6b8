"""Noise models, contrasts, interval sets and conditional laws. Nothing here knows of ONNX."""
