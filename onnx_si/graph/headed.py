"""A model with its head: one more graph, which the search follows and onnxruntime verifies."""

from typing import Any

import numpy as np

from onnx_si.graph.head import ACTIVATIONS, Wiring
from onnx_si.graph.program import Builder, Program
from onnx_si.graph.shaped import Form, Graph, Run, Wrapped
from onnx_si.ops import Device


class Headed(Wrapped):
    def __init__(self, inner: Graph, wiring: Wiring) -> None:
        self.inner = inner
        self.wiring = wiring
        self.size = inner.size
        self.grid = wiring.grid

    def run(self, form: Form, gpu: int = 0, threads: int = 1) -> Run:
        inner = self.inner.run(form, gpu, threads)
        return Run(lambda images: self.wiring(images, inner.function(images)), inner.on_gpu)

    def lowered(self, device: Device) -> Program:
        inner = self.inner.lowered(device)
        builder = Builder.after(inner)
        name = builder.gather(inner.output, self.wiring.picked)
        if self.wiring.activation:
            name = builder.node(ACTIVATIONS[self.wiring.activation], name)
        if self.wiring.merged is not None:
            name = builder.gather(builder.node("Concat", name, "image", axis=0), self.wiring.merged)
        return builder.finish(name)

    def trace(self, image: np.ndarray) -> dict[str, Any]:
        return self.inner.trace(image)
