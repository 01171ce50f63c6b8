"""The example models and images that come with the package."""

from pathlib import Path

from onnx_si.errors import InputError

EXAMPLES = ("vae_torch.onnx", "vae_keras.onnx", "normal.npy", "anomalous.npy")


def example(name: str) -> Path:
    """The path of one of `EXAMPLES`."""
    if name not in EXAMPLES:
        raise InputError(f"there is no example {name!r}; there are {', '.join(EXAMPLES)}")
    return Path(__file__).parent / "models" / name
