"""What we tell users: errors that name their cause, warnings with a code, and their wording."""

import contextlib
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Self


def one_line(text: object, most: int = 600) -> str:
    """`text` without line breaks or terminal controls, shortened in the middle if it is long."""
    line = "".join(c if c.isprintable() else " " for c in str(text)).strip()
    return line if len(line) <= most else f"{line[: most // 2]} ... {line[-most // 2 :]}"


def describe_shape(shape: tuple[int | None, ...]) -> str:
    return " x ".join("any" if n is None else str(n) for n in shape) or "a single number"


def named(name: str, message: str) -> str:
    """`message`, with the file's name before it unless it starts with that."""
    return message if message.startswith(name) else f"{name}: {message}"


def counted(count: int, noun: str) -> str:
    """As in "1 pixel" and "1,200 pixels"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str], most: int = 5) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more


def slices(box: Sequence[Sequence[int]]) -> str:
    """A first and a last index on each axis, as Python would cut it out."""
    return f"[{', '.join(f'{first}:{last + 1}' for first, last in box)}]"


def spelling(name: str) -> str:
    """The same for names that differ only in case, spacing or Unicode form."""
    letters = unicodedata.normalize("NFKC", name).casefold()
    return "".join(
        c for c in letters if not c.isspace() and unicodedata.category(c) not in ("Cc", "Cf")
    )


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s" if seconds >= 1 else "under a second"
    return f"{seconds / 60:.0f} minutes" if seconds < 6000 else f"{seconds / 3600:.1f} hours"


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


class Notice(str):
    """A warning's text. `docs/warnings.md` lists each `code`."""

    code: str

    def __new__(cls, code: str, text: str) -> Self:
        notice = super().__new__(cls, text)
        notice.code = code
        return notice

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return Notice, (self.code, str(self))

    def reworded(self, before: str = "", after: str = "") -> "Notice":
        return Notice(self.code, f"{before}{self}{after}")

    @property
    def headline(self) -> str:
        """Its text up to where the figures of one image begin."""
        return re.split("[:;] ", self)[0]


def codes(notices: Iterable[Notice]) -> list[str]:
    return [notice.code for notice in notices]


def warn(notices: Iterable[Notice], stacklevel: int = 2) -> None:
    for notice in notices:
        warnings.warn(notice, OnnxSiWarning, stacklevel=stacklevel + 1)


class NoticeCounts:
    """The notices of many images: the first of each code with its image, and how many there are."""

    def __init__(self) -> None:
        self.first: dict[str, tuple[str, Notice]] = {}
        self.counts = Counter[str]()

    def add(self, image: str, notices: Iterable[Notice]) -> list[Notice]:
        """Count an image's notices, and return those of a new code, with the image's name."""
        own = {notice.code: notice for notice in notices}
        self.counts.update(own.keys())
        new = [notice for code, notice in own.items() if code not in self.first]
        self.first |= {notice.code: (image, notice) for notice in new}
        return [notice.reworded(f"{image}: ") for notice in new]

    def repeated(self) -> list[str]:
        often = [(self.counts[code], notice) for code, (_, notice) in self.first.items()]
        return [f"for {n:,} images in all, {notice.headline}" for n, notice in often if n > 1]

    def summary(self) -> list[Notice]:
        return [
            notice.reworded(f"{image}: ", f" ({count:,} images in all)" if count > 1 else "")
            for (image, notice), count in zip(self.first.values(), self.counts.values())
        ]
