"""Names, shapes and counts as they stand in a message."""

import unicodedata
from collections.abc import Sequence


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
