"""The errors that users can cause. Each message names the cause, and any remedy."""

import contextlib
from collections.abc import Iterator


class OnnxSiError(Exception):
    """The base of every error that this package raises on purpose."""


class OptionError(OnnxSiError, ValueError):
    """An option's value is wrong, or two options conflict."""


class InputError(OnnxSiError, ValueError):
    """An image or another file cannot be used."""


class ModelError(OnnxSiError):
    """The model cannot be tested."""


class VerificationError(ModelError):
    """Our values differ from onnxruntime's, so there is no p-value."""


class LimitError(OnnxSiError):
    """One of the documented limits is passed."""


class OnnxSiWarning(UserWarning):
    """The result stands, but an assumption behind it is in doubt."""


def one_line(text: object, most: int = 600) -> str:
    """`text` without line breaks or terminal controls, shortened in the middle if it is long."""
    line = "".join(c if c.isprintable() else " " for c in str(text)).strip()
    return line if len(line) <= most else f"{line[: most // 2]} ... {line[-most // 2 :]}"


@contextlib.contextmanager
def reported_as(kind: type[OnnxSiError], what: str) -> Iterator[None]:
    """Turn whatever a library raises on bad input into one of our errors."""
    try:
        yield
    except OnnxSiError:
        raise
    except Exception as error:
        cause = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
        raise kind(f"{what}: {one_line(cause or type(error).__name__, 300)}") from error


def describe_shape(shape: tuple[int | None, ...]) -> str:
    return " x ".join("any" if n is None else str(n) for n in shape) or "a single number"


def named(name: str, message: str) -> str:
    """`message`, with the file's name before it unless it starts with that."""
    return message if message.startswith(name) else f"{name}: {message}"
