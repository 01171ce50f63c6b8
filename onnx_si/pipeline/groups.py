"""One p-value for each group of tested images, such as a patient's slices."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from onnx_si.base.messages import Notice, OptionError
from onnx_si.images.groups import Groups
from onnx_si.images.listing import Entry, ImageSource
from onnx_si.images.reader import Reader
from onnx_si.inference.assumptions import Assumptions

# Tested groups are larger than normal ones if chance would make them so less often than this.
UNLIKELY = 0.005


def group_pvalue(assumptions: Assumptions, label: str, statistics: list[float]) -> float | None:
    """Of the group `label`, whose ranked images have these `statistics`."""
    if not (statistics and assumptions.profile and assumptions.ranking):
        return None
    seed = assumptions.profile.group_seed(label, assumptions.options)
    return assumptions.ranking.of_group(statistics, seed)


class Grouping:
    """Takes images with these `labels` in order. `pvalues` has those of the complete groups."""

    def __init__(self, labels: Sequence[str], assumptions: Assumptions) -> None:
        if assumptions.ranking is None:
            raise OptionError("--groups gives a conformal p-value; give a --profile from `fit`")
        self.assumptions = assumptions
        self.ranking = assumptions.ranking
        self.labels = iter(labels)
        self.missing = Counter(labels)
        self.statistics: dict[str, list[float]] = {label: [] for label in self.missing}
        self.pvalues: dict[str | None, float | None] = {}
        self.notices = list(self._of_sizes())

    def add(self, statistic: float | None) -> str:
        """Take the next image's statistic, and return its label. None leaves the image out."""
        label = next(self.labels)
        if statistic is not None:
            self.statistics[label].append(statistic)
        self.missing[label] -= 1
        if not self.missing[label]:
            self.pvalues[label] = group_pvalue(self.assumptions, label, self.statistics[label])
        return label

    def _of_sizes(self) -> Iterator[Notice]:
        normal = self.ranking.sizes
        sizes = list(self.missing.values())
        most = int(normal.max())
        ranked = [size for size in sizes if size <= most]
        if larger := len(sizes) - len(ranked):
            yield Notice(
                "large_group",
                f"some groups are larger than any normal one: {larger:,} of {len(sizes):,} have "
                f"over {most:,} images, which their p-values must allow for, so less is found; "
                "fit on groups of the size that you test",
            )
        if ranked and normal.min() < max(ranked) and _larger(ranked, normal.tolist()):
            yield Notice(
                "group_sizes",
                "the groups are larger as a whole than the normal ones: that alone makes a group's "
                "p-value too small; fit on groups of the size that you test",
            )


def _larger(sizes: list[int], normal: list[int]) -> bool:
    from scipy.stats import mannwhitneyu

    return bool(mannwhitneyu(sizes, normal, alternative="greater").pvalue < UNLIKELY)


def labels_of(
    reader: Reader, listing: Iterable[Entry], groups: ImageSource | None
) -> list[str] | None:
    """Each image's group. It reads them all, so that wrong labels stop a run before its work."""
    if groups is None:
        return None
    return Groups(groups).of([image.origin for image in reader.alone().many(listing)])
