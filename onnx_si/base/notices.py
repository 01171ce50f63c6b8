"""Warnings with a code, so that neither we nor a script need read their wording."""

import re
import warnings
from collections import Counter
from collections.abc import Iterable
from typing import Self

from onnx_si.base.errors import OnnxSiWarning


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
        return [
            f"for {self.counts[code]:,} images in all, {notice.headline}"
            for code, (_, notice) in self.first.items()
            if self.counts[code] > 1
        ]

    def summary(self) -> list[Notice]:
        return [
            notice.reworded(f"{image}: ", f" ({count:,} images in all)" if count > 1 else "")
            for (image, notice), count in zip(self.first.values(), self.counts.values())
        ]
