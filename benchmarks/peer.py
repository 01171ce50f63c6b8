"""Time si4onnx. This runs in si4onnx's own environment: `peer.py MODEL IMAGES THRESHOLD SIGMA CAP`.

It tests the next image for each line of input, so that the two tools take turns.
"""

import json
import sys
import time
from typing import Any

import numpy as np
import onnx
import si4onnx
import torch
from si4onnx.operators import Abs, AverageFilter, InputDiff


def timed(peer: Any, image: torch.Tensor, variance: float, cap: float) -> dict[str, Any]:
    """One search with the default settings, and the pieces it saw until it ended or hit `cap`."""
    searched: list[Any] = []
    truncation: list[Any] = []

    def watched(a: Any, b: Any, z: float) -> Any:
        if time.perf_counter() - start > cap:
            raise TimeoutError
        region, interval = type(peer).algorithm(peer, a, b, z)
        searched.append(interval)
        if peer.model_selector(region):
            truncation.append(interval)
        return region, interval

    peer.algorithm = watched
    start = time.perf_counter()
    capped = False
    try:
        peer.inference(image, var=variance)
    except TimeoutError:
        capped = True
    return {
        "seconds": time.perf_counter() - start,
        "capped": capped,
        "region_size": int(peer.roi.sum()),
        "searched": searched,
        "truncation": truncation,
    }


def main(model: str, images: str, threshold: str, sigma: str, cap: str) -> None:
    torch.set_num_threads(1)
    steps = [InputDiff(), AverageFilter(3), Abs()]
    hypothesis = si4onnx.BackMeanDiff(float(threshold), post_process=steps)
    peer = si4onnx.load(onnx.load(model), hypothesis)
    stack = torch.from_numpy(np.load(images))[:, None, None]
    variance = float(sigma) ** 2
    timed(peer, stack[0], variance, 2.0)  # Its TorchScript parts compile in their first calls.
    for image, _ in zip(stack, sys.stdin):
        print(json.dumps(timed(peer, image, variance, float(cap))), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
