"""Compiled forms of the hot steps of `Device`: C for the CPU, CUDA for the GPU."""
