"""What `fit` has to say of its normal images. Nothing here changes a p-value."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from onnx_si.base.arrays import digest, root_mean_square
from onnx_si.base.messages import Notice, counted, listed
from onnx_si.conformal.normal_set import NormalSet
from onnx_si.conformal.split import Split
from onnx_si.images.image import Image, Origin
from onnx_si.images.listing import Entry
from onnx_si.images.resizing import OPENCV
from onnx_si.inference.scale_advice import CLEARLY, better, relative_error
from onnx_si.pipeline.pipeline import Pipeline
from onnx_si.stats.exchangeability import (
    NearDuplicates,
    autocorrelation,
    differing_sets,
    holds_one_phase,
    near_duplicates,
)

# Fewer images give only a rough noise model.
FEW_IMAGES = 50

# Other preparations are tried on so many images.
TRIED = 4

# From this share of near duplicates on they are named. From the second on, they lower the number of
# independent images by too much for the bound on the false alarms.
NOTABLE_COPIES = 0.05
HARMFUL_COPIES = 0.15

# A reconstruction is poor if it is so many times as far from its image as the normal mean is. So
# many images show that.
POOR = 2.0
MOST_JUDGED = 50

# So many patches show their phase.
MOST_PATCHES = 500

# Folders are compared if they have so many images, on so many values of each. More folders than
# MOST_PRODUCTS are patients or parts.
FEWEST_OF_A_PRODUCT = 10
COMPARED_VALUES = 2**14
MOST_PRODUCTS = 18

NOT_NORMAL = re.compile(
    r"ground.?truth|mask|defect|(?<![a-z])(bad|ng|anomal|abnormal|broken)", re.I
)


@dataclass(frozen=True)
class Review:
    """`independent` says that nothing shows the images to depend on each other.

    `suspected_groups` has a label for each image, which near duplicates share.
    """

    notices: list[Notice]
    independent: bool
    near_copies: int
    suspected_groups: np.ndarray


def reviewed(
    pipeline: Pipeline, images: NormalSet, split: Split, listing: Iterable[Entry]
) -> Review:
    duplicates = near_duplicates(images, split.inliers)
    near_copies = _near_copies(duplicates, split)
    groups = len(np.unique(split.groups[split.inliers]))
    correlated = list(_of_autocorrelation(images, split))
    repeated = duplicates.clustered or near_copies > HARMFUL_COPIES * groups
    dependent = split.labelled or bool(correlated) or repeated
    advice = [*_of_preparation(pipeline, images, split), *_of_resizing(pipeline, images, listing)]
    # Advice that names the options takes the place of the general one.
    of_each = [n for n in images.notices.summary() if not (advice and n.code == "wrong_scale")]
    notices = [*of_each, *advice, *_of_outliers(images, split), *_of_count(images, split)]
    notices += [*correlated, *_of_reconstruction(pipeline, images, split)]
    if near_copies > NOTABLE_COPIES * groups:
        notices.append(_of_near_copies(near_copies, groups, split.labelled))
    if not split.labelled:
        notices += _of_missing_groups(images, duplicates)
    notices += [*_of_phase(images, split), *_of_products(images, split), *_of_files(images)]
    suspected = len(images) + np.arange(len(images))
    suspected[split.inliers] = duplicates.families
    first_with_hash = {images.fingerprints[i]: suspected[i] for i in split.inliers.tolist()}
    for index in split.distinct.copies.tolist():
        suspected[index] = first_with_hash.get(images.fingerprints[index], suspected[index])
    return Review(notices, not dependent, near_copies, suspected)


def _near_copies(duplicates: NearDuplicates, split: Split) -> int:
    """How many groups hold a near duplicate of an image of an earlier group."""
    groups = split.groups[split.inliers].tolist()
    first_group: dict[int, int] = {}
    pairs = zip(duplicates.families.tolist(), groups)
    return len({group for family, group in pairs if first_group.setdefault(family, group) != group})


def _of_near_copies(count: int, among: int, labelled: bool) -> Notice:
    unit = "groups" if labelled else "images"
    unbounded = ", so no bound on the false alarms is stated"
    return Notice(
        "copies",
        f"some normal {unit} look like near copies of others: {count:,} of {among:,} do, and all "
        f"are kept{unbounded if count > HARMFUL_COPIES * among else ''}; if they are shots of one "
        "part, new parts will be flagged too often, so write the suspected groups with "
        "--save-groups FILE, check them, and fit again with --groups FILE; if they are variants "
        "that recur, the level holds",
    )


def _of_autocorrelation(images: NormalSet, split: Split) -> Iterator[Notice]:
    """A notice if successive patches of different groups are correlated."""
    origins = images.origins
    successive = [
        (before, after)
        for before, after in itertools.pairwise(split.inliers.tolist())
        if origins[before].place
        and origins[before].whole == origins[after].whole
        and split.groups[before] != split.groups[after]
    ]
    if correlation := autocorrelation(images, np.array(successive)):
        yield Notice(
            "long_memory",
            "successive patches depend on each other: their levels or spreads correlate by "
            f"{correlation:.2f}, so a new recording may be flagged far more often than the level, "
            "and no bound is stated; remove the slow trend, or fit on many recordings with "
            "--groups file",
        )


def _of_preparation(pipeline: Pipeline, images: NormalSet, split: Split) -> Iterator[Notice]:
    """A notice if a usual preparation suits the model clearly better than the one given."""
    if pipeline.options.score == "output" or len(images.scalings) > 1:
        return
    first = images.first
    inputs = [list(map(digest, each.values())) for each in images.inputs]
    alike = [index for index in split.inliers if inputs[index] == inputs[0]]
    some = list(map(images.image, _spread(alike, TRIED)))
    reconstruct = pipeline.setup(first.layout, first.inputs).selector.output
    if some and (advice := better(some, pipeline.options, reconstruct)):
        yield _of_better(advice)


def _of_reconstruction(pipeline: Pipeline, images: NormalSet, split: Split) -> Iterator[Notice]:
    if pipeline.options.score == "output":
        return
    some = _spread(split.inliers.tolist(), MOST_JUDGED)
    mean = sum(map(images.shown, some)) / len(some)
    error = np.median([root_mean_square(images.shown(i) - images.outputs[i]) for i in some])
    spread = np.median([root_mean_square(images.shown(i) - mean) for i in some])

    if error > POOR * spread > 0:
        yield Notice(
            "poor_reconstruction",
            f"the model's output is a poor reconstruction: it is {error / spread:.2g} times as far "
            "from the normal images as their own mean is; check that it has their units and their "
            "order of pixels and channels, or give --score output if it is a map of anomalies",
        )


def _spread(indices: list[int], count: int) -> list[int]:
    """Up to `count` of them, evenly spread."""
    return indices[:: max(-(-len(indices) // count), 1)]


def _of_resizing(
    pipeline: Pipeline, images: NormalSet, listing: Iterable[Entry]
) -> Iterator[Notice]:
    """A notice if OpenCV's resizing suits the model better. Smoother ones always seem to."""
    options = pipeline.options
    if not options.resize or options.resize.startswith(OPENCV) or options.score == "output":
        return
    _, colon, size = options.resize.partition(":")
    other = replace(options, resize=f"{OPENCV}{colon}{size}")
    errors = []
    for used in options, other:
        preparation = replace(images.reader.preparation, options=used)
        read = replace(images.reader.alone(), preparation=preparation).many(listing)
        some = [image for image in itertools.islice(read, TRIED) if isinstance(image, Image)]
        errors.append([relative_error(x.values, pipeline.ranker(x).output) for x in some])
    if len(errors[0]) == len(errors[1]) and sum(errors[1]) < CLEARLY * sum(errors[0]):
        yield _of_better(f"--resize {other.resize} fits")


def _of_better(advice: str) -> Notice:
    lead = "the model reconstructs these images clearly better with another preparation"
    return Notice("better_preparation", f"{lead}: {advice}; run `onnx-si fit` again with that")


def _of_phase(images: NormalSet, split: Split) -> Iterator[Notice]:
    if not images.origins[0].place or images.first.values.ndim != 2:
        return
    patches = np.array([images[i] for i in _spread(split.inliers.tolist(), MOST_PATCHES)])
    if holds_one_phase(patches):
        yield Notice(
            "one_phase",
            "the normal patches all start at one phase of a cycle: a recording that starts at "
            "another will be flagged throughout; start each at the same phase, or fit with a "
            "smaller --patches that does not divide the cycle",
        )


def _of_products(images: NormalSet, split: Split) -> Iterator[Notice]:
    folders: dict[str, list[int]] = {}
    for index in split.inliers.tolist():
        if file := images.origins[index].file:
            folders.setdefault(str(file.parent), []).append(index)
    large = {name: each for name, each in folders.items() if len(each) >= FEWEST_OF_A_PRODUCT}
    if not 1 < len(large) <= MOST_PRODUCTS:
        return
    step = images.first.values.size // COMPARED_VALUES + 1
    sets = {}
    for name, members in large.items():
        some = _spread(members, 3 * FEWEST_OF_A_PRODUCT)
        values = np.array([images.shown(i).ravel()[::step] for i in some])
        residuals = np.array([(images.shown(i) - images.outputs[i]).ravel()[::step] for i in some])
        sets[name] = values, residuals
    if pair := differing_sets(sets):
        yield Notice(
            "mixed_classes",
            f"the normal images' folders seem to hold different products: {pair[0]} is unlike "
            f"{pair[1]}, so the roughest sets the limit for all and less is found in the others; "
            "fit a profile for each",
        )


def _of_outliers(images: NormalSet, split: Split) -> Iterator[Notice]:
    if names := [images.origins[index].name for index in split.outliers]:
        yield Notice(
            "outliers",
            "some normal images hold a value far beyond all others, such as a fill value: "
            f"{listed(names)}; nothing is learnt from them, but a new image is still ranked among "
            "them, so less may be found; if that value is no measurement, leave them out",
        )


def _of_count(images: NormalSet, split: Split) -> Iterator[Notice]:
    overlapping = split.distinct.overlapping
    copies = split.distinct.copies
    if len(split.inliers) < FEW_IMAGES:
        yield Notice(
            "rough_noise_model",
            f"{counted(len(split.inliers), 'image')} give only a rough noise model; check it with "
            "`onnx-si calibrate`",
        )
    cut_by_us = all(origin.place for origin in images.origins)
    if len(overlapping) and not cut_by_us:
        yield Notice(
            "overlapping",
            "some normal images overlap: they are windows of one series or picture, and are not "
            f"independent, so {len(overlapping):,} of {len(images):,} are left out",
        )
    if len(copies):
        yield Notice(
            "copies",
            "some normal images are exact copies of others: each counts once, so "
            f"{len(copies):,} of {len(images):,} are left out, such as "
            f"{images.origins[copies[0]].name}",
        )


def _of_missing_groups(images: NormalSet, duplicates: NearDuplicates) -> Iterator[Notice]:
    if duplicates.clustered:
        yield Notice(
            "clusters",
            "the normal images fall into a few tight clusters, so no bound on the false alarms is "
            "stated: if each is one part or patient, new ones will look anomalous, so give "
            "--groups and more of them; if they are kinds that all recur, the level holds",
        )
    if notice := slices_ungrouped(images.origins):
        yield notice


def slices_ungrouped(origins: Iterable[Origin]) -> Notice | None:
    slices = Counter(origin.source for origin in origins if origin.sliced)
    if max(slices.values(), default=1) == 1:
        return None
    return Notice(
        "slices_ungrouped",
        "slices or frames of one file are fitted as if they were independent: a new patient or "
        "part will be anomalous too often; give --groups file",
    )


def _of_files(images: NormalSet) -> Iterator[Notice]:
    folders = sorted({str(origin.folder) for origin in images.origins})
    if any(NOT_NORMAL.search(folder) for folder in folders):
        yield Notice(
            "mixed_folders",
            "the normal images come from folders that may hold defects or masks: "
            f"{listed(folders)}; give only those of normal images",
        )
    if len({scaling.scale for scaling in images.scalings}) > 1:
        yield Notice(
            "mixed_scales",
            "the normal images were scaled in different ways: check that they are on one scale",
        )
