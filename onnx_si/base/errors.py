"""The errors that users can cause. Each message names the cause, and any remedy."""

import contextlib
from collections.abc import Iterator

from onnx_si.base.words import one_line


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


class RewriteError(VerificationError):
    """Our rewritten graph differs from the user's own files."""


class LimitError(OnnxSiError):
    """One of the documented limits is passed."""


class ClusterLost(OnnxSiError):
    """The Dask scheduler went away in mid-run."""


class OnnxSiWarning(UserWarning):
    """The result stands, but an assumption behind it is in doubt."""

    @property
    def code(self) -> str | None:
        """Its kind, as in a result's `warning_codes`."""
        return getattr(self.args[0], "code", None)


@contextlib.contextmanager
def reported_as(kind: type[OnnxSiError], what: str) -> Iterator[None]:
    """Turn whatever a library raises on bad input into one of our errors."""
    try:
        yield
    except OnnxSiError:
        raise
    except MemoryError:
        raise
    except Exception as error:
        cause = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
        raise kind(f"{what}: {one_line(cause or type(error).__name__, 300)}") from error
