"""Labelled anomalies for `fit`: how high the model's score gets beyond their true masks."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from onnx_si.base.messages import InputError, OptionError
from onnx_si.conformal.core_statistics import near_truth
from onnx_si.conformal.hiding import Hiding
from onnx_si.conformal.normal_set import NormalSet, naming
from onnx_si.fitting.notices import slices_ungrouped
from onnx_si.images.companions import Matched
from onnx_si.images.groups import Groups
from onnx_si.images.image import Image, Origin, Unread
from onnx_si.images.listing import ImageSource, Sources
from onnx_si.pipeline.pipeline import Pipeline


def anomalous_labels(
    origins: Sequence[Origin], groups: ImageSource | None, own: ImageSource | None
) -> list[str] | None:
    """Each anomalous image's group: by its `own` labels, or by `groups` if that names them."""
    if own is not None:
        return Groups(own).of(origins)
    if groups is None:
        return None
    try:
        return Groups(groups).of(origins, by_name=True)
    except InputError:
        raise OptionError(
            "the normal images have groups, and --groups gives the anomalous ones none; give "
            "--anomalous-groups, since slices of one patient do not count as separate images"
        ) from None


@dataclass(frozen=True)
class Labelled:
    """The arguments of `fit` of these names. If the `anomalous` images are `mixed` with the normal
    ones, they are those whose true mask marks a pixel."""

    anomalous: Sources
    truth: ImageSource
    mask: ImageSource | None
    groups: ImageSource | None
    anomalous_groups: ImageSource | None
    margin: int
    mixed: bool

    def scores(
        self, pipeline: Pipeline, normal: NormalSet, hiding: Hiding
    ) -> tuple[list[float], list[str]]:
        """Each image's largest score beyond the margin of its true mask, and its group."""
        reader = normal.reader.with_companions(self.mask, None, self.truth)
        reader = replace(reader, fitted=normal.scaling or reader.fitted)
        scores = []
        origins = []
        for image in reader.many(self.anomalous):
            if self.mixed and not (isinstance(image, Image) and image.is_anomalous):
                continue
            with naming(image.origin):
                if isinstance(image, Unread):
                    raise image.error
                normal.require_size(image)
                score = pipeline.ranker(image).scored(hiding).score
            allowed = near_truth(cast(Matched, image.truth).values, self.margin, score.shape)
            scores.append(float(score.max(where=~allowed, initial=-np.inf)))
            origins.append(image.origin)
            normal.notices.add(image.name, image.warnings)
        if not scores:
            raise InputError("there is no labelled anomaly; leave out --truth")
        if self.mixed and self.groups is not None:
            every = Groups(self.groups).of(normal.every_origin)
            return scores, list(itertools.compress(every, normal.is_anomalous))
        labels = anomalous_labels(origins, self.groups, self.anomalous_groups)
        if labels is None and (slices := slices_ungrouped(origins)):
            normal.notices.add(origins[0].name, [slices])
        return scores, labels or list(map(str, range(len(scores))))
