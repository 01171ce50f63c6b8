"""Untrained convolutional VAEs of any size, in the ops that si4onnx reads too."""

from typing import Any

import numpy as np
from onnx import ModelProto, NodeProto, TensorProto, helper, numpy_helper


def convolutional_vae(size: int, latent: int = 64) -> ModelProto:
    """Stride-2 convolutions of 16, 32, 64, 64... channels down to 8 x 8, and back.

    He's initialisation keeps the activations' scale, so the ReLUs bend as often as trained ones.
    """
    rng = np.random.default_rng(size)
    nodes: list[NodeProto] = []
    weights: list[TensorProto] = []

    def add(op: str, *constants: np.ndarray, **attributes: Any) -> None:
        names = [f"w{len(weights) + i}" for i in range(len(constants))]
        weights.extend(map(numpy_helper.from_array, constants, names))
        nodes.append(
            helper.make_node(op, [f"t{len(nodes)}", *names], [f"t{len(nodes) + 1}"], **attributes)
        )

    def layer(
        op: str, shape: tuple[int, ...], variance: float, outputs: int, **attributes: Any
    ) -> None:
        drawn = rng.normal(0, variance**0.5, shape), rng.normal(0, 0.05, outputs)
        add(op, *(values.astype(np.float32) for values in drawn), **attributes)

    channels = [1, *(min(16 * 2**i, 64) for i in range(int(np.log2(size // 8))))]
    pairs, flat = list(zip(channels, channels[1:])), channels[-1] * 64
    window = {"kernel_shape": [4, 4], "strides": [2, 2], "pads": [1, 1, 1, 1]}
    for few, many in pairs:
        layer("Conv", (many, few, 4, 4), 2 / (16 * few), many, **window)
        add("Relu")
    add("Flatten")
    layer("Gemm", (latent, flat), 1 / flat, latent, transB=1)
    layer("Gemm", (flat, latent), 1 / latent, flat, transB=1)
    add("Reshape", np.array([-1, channels[-1], 8, 8]))
    for few, many in reversed(pairs):
        add("Relu")
        layer(
            "ConvTranspose", (many, few, 4, 4), (0.1 if few == 1 else 2) / (4 * many), few, **window
        )
    image, output = (
        helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", 1, size, size])
        for name in ("t0", f"t{len(nodes)}")
    )
    graph = helper.make_graph(nodes, "vae", [image], [output], weights)
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
