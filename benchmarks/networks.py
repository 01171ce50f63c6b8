"""Untrained networks of any size.

He's initialisation keeps the activations' scale, so their units bend as often as trained ones.
"""

import math
from typing import Any

import numpy as np
from onnx import ModelProto, NodeProto, TensorProto, helper, numpy_helper


class Sketch:
    """A graph from the input "image". An op's inputs are names or constants."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.rng = np.random.default_rng(size)
        self.nodes: list[NodeProto] = []
        self.weights: list[TensorProto] = []

    def add(self, op: str, *inputs: Any, **attributes: Any) -> str:
        names = []
        for value in inputs:
            if not isinstance(value, str):
                array = np.asarray(value)
                array = array.astype(np.float32) if array.dtype == np.float64 else array
                self.weights.append(numpy_helper.from_array(array, f"w{len(self.weights)}"))
            names.append(value if isinstance(value, str) else self.weights[-1].name)
        self.nodes.append(helper.make_node(op, names, [f"t{len(self.nodes)}"], **attributes))
        return self.nodes[-1].output[0]

    def layer(
        self, op: str, x: str, shape: tuple[int, ...], variance: float, outputs: int, **more: Any
    ) -> str:
        drawn = self.rng.normal(0, variance**0.5, shape), self.rng.normal(0, 0.05, outputs)
        return self.add(op, x, *drawn, **more)

    def conv(
        self, x: str, few: int, many: int, gain: float = 2.0, side: int = 3, step: int = 1
    ) -> str:
        window = {"pads": [side // 2] * 4, "strides": [step] * 2}
        return self.layer(
            "Conv", x, (many, few, side, side), gain / (side**2 * few), many, **window
        )

    def doubled(self, x: str) -> str:
        return self.add("Resize", x, "", [1.0, 1.0, 2.0, 2.0])

    def model(self) -> ModelProto:
        image, output = (
            helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", 1, *[self.size] * 2])
            for name in ("image", self.nodes[-1].output[0])
        )
        graph = helper.make_graph(self.nodes, "network", [image], [output], self.weights)
        return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)


def convolutional_vae(size: int, latent: int = 64) -> ModelProto:
    """Stride-2 convolutions of 16, 32, 64, 64... channels down to 8 x 8, and back."""
    net = Sketch(size)
    x = "image"
    channels = [1, *(min(16 * 2**i, 64) for i in range(int(np.log2(size // 8))))]
    pairs = list(zip(channels, channels[1:]))
    flat = channels[-1] * 64
    window = {"kernel_shape": [4, 4], "strides": [2, 2], "pads": [1, 1, 1, 1]}
    for few, many in pairs:
        x = net.add("Relu", net.layer("Conv", x, (many, few, 4, 4), 2 / (16 * few), many, **window))
    x = net.layer("Gemm", net.add("Flatten", x), (latent, flat), 1 / flat, latent, transB=1)
    x = net.layer("Gemm", x, (flat, latent), 1 / latent, flat, transB=1)
    x = net.add("Reshape", x, [-1, channels[-1], 8, 8])
    for few, many in reversed(pairs):
        variance = (0.1 if few == 1 else 2) / (4 * many)
        x = net.layer(
            "ConvTranspose", net.add("Relu", x), (many, few, 4, 4), variance, few, **window
        )
    return net.model()


def unet(size: int) -> ModelProto:
    """Five levels with skip connections, of 48 channels down and 96 up: 4 MB of weights.

    The layout is that of Noise2Noise (Lehtinen et al., 2018).
    """
    net = Sketch(size)
    skips = [("image", 1)]

    def layer(x: str, few: int, many: int) -> str:
        return net.add("LeakyRelu", net.conv(x, few, many), alpha=0.1)

    x = layer("image", 1, 48)
    for _ in range(5):
        x = net.add("MaxPool", layer(x, 48, 48), kernel_shape=[2, 2], strides=[2, 2])
        skips.append((x, 48))
    x = layer(skips.pop()[0], 48, 48)
    width = 48
    for (skip, channels), (first, second) in zip(skips[::-1], [(96, 96)] * 4 + [(64, 32)]):
        x = net.add("Concat", net.doubled(x), skip, axis=1)
        x = layer(layer(x, width + channels, first), first, second)
        width = second
    net.conv(x, width, 1, gain=0.0005)
    return net.model()


def attention_autoencoder(size: int, width: int = 32) -> ModelProto:
    """Three levels with group normalisation and SiLU, and self-attention at the lowest."""
    net = Sketch(size)
    side = size // 8

    def normalised(x: str, length: int) -> str:
        groups = net.add("Reshape", x, [0, 8, -1])
        groups = net.add("InstanceNormalization", groups, np.ones(8), np.zeros(8))
        return net.add("Reshape", groups, [0, width, length, length])

    def activated(x: str, length: int) -> str:
        x = normalised(x, length)
        return net.add("Mul", x, net.add("Sigmoid", x))

    x = "image"
    for level in range(1, 4):
        x = activated(net.conv(x, width if level > 1 else 1, width, step=2), size >> level)
    query, key, value = (
        net.add("Reshape", net.conv(x, width, width, 1.0, 1), [0, width, -1]) for _ in range(3)
    )
    scores = net.add("MatMul", net.add("Transpose", key, perm=[0, 2, 1]), query)
    weights = net.add("Softmax", net.add("Div", scores, math.sqrt(width)), axis=1)
    x = net.add(
        "Add", x, net.add("Reshape", net.add("MatMul", value, weights), [0, width, side, side])
    )
    for level in reversed(range(3)):
        x = activated(net.conv(net.doubled(x), width, width), size >> level)
    net.conv(x, width, 1, gain=0.05)
    return net.model()


def heavy_autoencoder(size: int, width: int = 512, depth: int = 35) -> ModelProto:
    """85 million weights, as in a diffusion model's VAE, nearly all at a sixteenth of the size."""
    net = Sketch(size)
    x = "image"
    widths = (1, 64, 128, 256, width)
    for few, many in zip(widths, widths[1:]):
        x = net.add("Relu", net.conv(x, few, many, step=2))
    for _ in range(depth):
        x = net.add("Relu", net.conv(x, width, width))
    for few, many in zip(widths[-2::-1], widths[::-1]):
        x = net.conv(net.doubled(x), many, few, gain=0.01 if few == 1 else 2.0)
        x = x if few == 1 else net.add("Relu", x)
    return net.model()


def dense_autoencoder(size: int, width: int = 6500) -> ModelProto:
    """Three Gemm layers, which have 1 GB of weights at the size 128."""
    net = Sketch(size)
    x = net.add("Flatten", "image")
    lengths = size * size, width, width, size * size
    for number, (before, after) in enumerate(zip(lengths, lengths[1:])):
        is_last = number == 2
        weights = net.rng.standard_normal((after, before), np.float32)
        weights *= np.float32(math.sqrt((0.01 if is_last else 2.0) / before))
        x = net.add("Gemm", x, weights, np.zeros(after), transB=1)
        x = x if is_last else net.add("Relu", x)
    net.add("Reshape", x, [-1, 1, size, size])
    return net.model()
