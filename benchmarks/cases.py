"""The models and images that are timed: the corpus's where it is given, or else our own."""

import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import click
import numpy as np
import onnx
from onnx import helper, numpy_helper

import onnx_si
from benchmarks.networks import convolutional_vae
from onnx_si.evaluation.calibrate import square
from onnx_si.graph import walk

warnings.simplefilter("ignore", onnx_si.OnnxSiWarning)


@dataclass(frozen=True)
class Case:
    model: Path
    images: np.ndarray
    options: dict[str, Any] = field(default_factory=lambda: {"threshold": 1.2, "sigma": 1.0})

    def settings(self, **options: Any) -> dict[str, Any]:
        return {"jobs": 1, "device": "cpu"} | self.options | options

    def test(self, **options: Any) -> onnx_si.SelectiveTest:
        return onnx_si.SelectiveTest(self.model, **self.settings(**options))


def needed(corpus: Path | None) -> Path:
    if corpus is None:
        raise click.UsageError("this part needs --corpus")
    return corpus


def _with_regions(
    model: Path, kinds: Iterable[Iterable[np.ndarray]], count: int, **options: Any
) -> Case:
    """The first images of each kind that have a region, the kinds taking turns."""
    options = {"threshold": 1.2, "sigma": 1.0} | options
    test = Case(model, np.empty(0), options).test()

    def has_region(image: np.ndarray) -> bool:
        return bool(test.detect(image).region_size)

    chosen = zip(*(itertools.islice(filter(has_region, kind), count // 2) for kind in kinds))
    return Case(model, np.array([image for pair in chosen for image in pair]), options)


def synthetic(model: Path, size: int, count: int, seed: int = 0) -> Case:
    """The paper's images: N(0, I), half of them with a square of signal 3."""

    def images(signal: int) -> Iterator[np.ndarray]:
        rng = np.random.default_rng([size, signal, seed])
        while True:
            yield rng.standard_normal((size, size)) + signal * square((1, size, size), rng)[0]

    return _with_regions(model, [images(0), images(3)], count)


def mri(corpus: Path, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The held-out slices without a tumour, and those with one."""
    with np.load(corpus / "mri/test_128.npz") as data:
        images = data["images"] / 255
        tumour = data["tumor_masks"].any(axis=(1, 2))
    images = images.reshape(-1, size, 128 // size, size, 128 // size).mean(axis=(2, 4))
    return images[~tumour], images[tumour]


def brain(corpus: Path, name: str, size: int, count: int, seed: int = 0) -> Case:
    kinds = [np.random.default_rng(seed).permutation(kind) for kind in mri(corpus, size)]
    return _with_regions(corpus / f"models/{name}.onnx", kinds, count, threshold=0.2, sigma=0.1)


def real(corpus: Path, name: str, count: int | None = None, **fitting: Any) -> Case:
    """A real set's anomalous images, with the default profile of all its normal ones."""
    model = corpus / f"real/{name}.onnx"
    with np.load(corpus / f"real/{name}.npz") as data:
        profile = onnx_si.fit(model, data["normal"], groups=data.get("normal_group"), **fitting)
        images = np.random.default_rng(0).permutation(data["anomalous"])[:count]
    return Case(model, images, {"profile": profile})


def mixed(corpus: Path, name: str, count: int, select: str) -> Case:
    """Normal and anomalous images of a real set, with a profile of a third of its normal ones."""
    model = corpus / f"real/{name}.onnx"
    rng = np.random.default_rng(0)
    with np.load(corpus / f"real/{name}.npz") as data:
        (few, rest) = np.array_split(data["normal"], [len(data["normal"]) // 3])
        anomalous = data["anomalous"]
    profile = onnx_si.fit(model, few, quantile=0.1, select=select)
    images = rng.permutation(np.concatenate([rest, anomalous]))
    test = Case(model, images, {"profile": profile}).test()
    chosen = itertools.islice((x for x in images if test.detect(x).region_size), count)
    return Case(model, np.array(list(chosen)), {"profile": profile})


def untrained(
    folder: Path, size: int, count: int, make: Callable[[int], onnx.ModelProto] = convolutional_vae
) -> Case:
    path = folder / f"{make.__name__}_{size}.onnx"
    onnx.save(make(size), path)
    return synthetic(path, size, count)


def _plain_example(folder: Path) -> Path:
    """Our PyTorch example without sampling or Resize, which si4onnx cannot follow."""
    model = onnx.load(onnx_si.example("vae_torch.onnx"))
    graph = model.graph
    dense = [node for node in graph.node if node.op_type == "Gemm"]
    dense[-1].input[0] = "mean"
    copy = np.eye(8, dtype=np.float32)[:, :, None, None] * np.ones((2, 2), np.float32)
    constants = {
        "copy": copy,
        "no bias": np.zeros(8, np.float32),
        "planes": np.array([-1, 8, 8, 8]),
    }
    graph.initializer.extend(
        numpy_helper.from_array(value, name) for name, value in constants.items()
    )
    for node in graph.node:
        if node.op_type == "Reshape" and node.input[0] == dense[-1].output[0]:
            node.input[1] = "planes"
        elif node.op_type == "Resize":
            inputs = [node.input[0], "copy", "no bias"]
            window: dict[str, Any] = {"kernel_shape": [2, 2], "strides": [2, 2], "pads": [0] * 4}
            node.CopyFrom(helper.make_node("ConvTranspose", inputs, node.output, **window))
    walk.prune(graph, ["reconstruction"])
    onnx.save(model, folder / "example_16.onnx")
    return folder / "example_16.onnx"


def against_peer(corpus: Path | None, folder: Path, count: int | None = None) -> Iterator[Case]:
    """Without a `count`, twelve images a model, or six where si4onnx takes over a minute each."""
    many = count or 12
    few = count or 6
    if corpus is None:
        yield synthetic(_plain_example(folder), 16, many)
        yield untrained(folder, 64, few)
        return
    yield synthetic(corpus / "models/paper_16_plain.onnx", 16, many)
    yield synthetic(corpus / "models/paper_64_plain.onnx", 64, few)
    yield brain(corpus, "brain_64_plain", 64, many)
    yield brain(corpus, "brain_128_plain", 128, few)
