"""Names, shapes and counts as they stand in a message."""

import re
from collections import Counter
from collections.abc import Iterable


def one_line(text: object, most: int = 600) -> str:
    """`text` without line breaks or terminal controls, shortened in the middle if it is long."""
    line = "".join(c if c.isprintable() else " " for c in str(text)).strip()
    return line if len(line) <= most else f"{line[: most // 2]} ... {line[-most // 2 :]}"


def describe_shape(shape: tuple[int | None, ...]) -> str:
    return " x ".join("any" if n is None else str(n) for n in shape) or "a single number"


def named(name: str, message: str) -> str:
    """`message`, with the file's name before it unless it starts with that."""
    return message if message.startswith(name) else f"{name}: {message}"


class Warnings:
    """The warnings of many images, with each kind once. A kind ends where its figures begin."""

    def __init__(self) -> None:
        self.first: dict[str, str] = {}
        self.counts = Counter[str]()

    def add(self, image: str, warnings: Iterable[str]) -> list[str]:
        """Count an image's warnings, and return those of a new kind, with the image's name."""
        new = {}
        for warning in warnings:
            kind = re.split("[:;] ", warning)[0]
            self.counts[kind] += 1
            if kind not in self.first:
                new[kind] = self.first[kind] = f"{image}: {warning}"
        return list(new.values())

    def summary(self) -> list[str]:
        return [
            first + (f" ({self.counts[kind]:,} images in all)" if self.counts[kind] > 1 else "")
            for kind, first in self.first.items()
        ]


def counted(count: int, noun: str) -> str:
    """As in "1 pixel" and "1,200 pixels"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
