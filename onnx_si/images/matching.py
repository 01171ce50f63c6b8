"""Which file of a folder or a pattern is each image's mask or reference."""

import itertools
import operator
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from onnx_si.base.messages import InputError, spelling
from onnx_si.formats.reading import stem
from onnx_si.images.listing import Entry

# What data sets add to an image's name, to name its mask or its reference.
MARK = re.compile(
    r"^(mask|seg|gt|label|truth|ref|reference)[-_. ]"
    r"|[-_. ](\w*mask|seg\w*|gt|labels?|truth|ref|reference|region|anomaly)$"
)

Fit = tuple[int, int]


def _folders(entry: Entry) -> list[str]:
    return [spelling(part) for part in Path(entry.name).absolute().parent.parts]


def _fit(image: Entry, other: Entry) -> Fit:
    """How many folders their paths share: at the end, and anywhere."""
    ours = _folders(image)
    theirs = _folders(other)
    same = itertools.takewhile(bool, map(operator.eq, ours[::-1], theirs[::-1]))
    return sum(same), len({*ours} & {*theirs})


class Matching:
    """Files go by their names, and then by their paths. None serves two of the `images`."""

    def __init__(
        self, files: Sequence[Entry], images: Iterable[Entry], kind: str, name: str
    ) -> None:
        self.kind = kind
        self.name = name
        self.by_stem: dict[str, list[Entry]] = {}
        for file in files:
            plain = stem(file.name).lower()
            for key in {plain, MARK.sub("", plain)}:
                self.by_stem.setdefault(spelling(key), []).append(file)
        # A folder that sets some files apart, such as a kind of defect, must be the image's too,
        # unless no folder of the image's is among those.
        self.shared = set.intersection(*({*_folders(file)} for file in files))
        self.apart = set.union(*({*_folders(file)} for file in files)) - self.shared
        self.claims: dict[str, dict[str, tuple[Fit, str]]] = {}
        for image in images:
            for file in self._best(image):
                claim = _fit(image, file), image.name
                self.claims.setdefault(file.name, {})[os.path.realpath(image.name)] = claim

    def _best(self, image: Entry) -> list[Entry]:
        own = {os.path.realpath(file) for file in image.files}
        folders = {*_folders(image)}
        named = self.by_stem.get(spelling(stem(image.name)), [])
        named = [file for file in named if os.path.realpath(file.name) not in own]
        fitting = [
            file
            for file in named
            if not (apart := {*_folders(file)} - self.shared) or apart & folders
        ]
        named = fitting if fitting or folders & self.apart else named
        best = max((_fit(image, file) for file in named), default=None)
        return [file for file in named if _fit(image, file) == best]

    def __call__(self, image: Entry) -> Entry:
        found = self._best(image)
        kind = self.kind
        if len(found) > 1:
            raise InputError(
                f"{found[0].name} and {found[1].name} could both be its {kind}; keep one"
            )
        if not found:
            raise InputError(
                f"{self.name} has no {kind} for it; name one as the image is named, with any "
                "extension and perhaps _mask or _ref before that, in a folder of the same name"
            )
        own = os.path.realpath(image.name)
        fit = _fit(image, found[0])
        for path, (theirs, name) in self.claims.get(found[0].name, {}).items():
            if path != own and theirs >= fit:
                raise InputError(
                    f"{found[0].name} could be its {kind} or that of {name}; give each its own, in "
                    "folders named as the images' are"
                )
        return found[0]
