"""Run the command on truncated and corrupted files: `python -m tests.files.fuzzing KIND COUNT`.

It is a process of its own, so that an abort or a hang fails a test and does not end the run.
"""

import faulthandler
import json
import resource
import sys
import time
from pathlib import Path

import numpy as np
import onnx
from click.testing import CliRunner

import onnx_si
from onnx_si.cli.main import main
from tests.files import samples
from tests.graphs import autoencoder, saved

HANG_SECONDS = 120


def damaged(content, rng):
    content = bytearray(content)
    match rng.integers(4):
        case 0:
            return content[: rng.integers(len(content))]
        case 1:  # Headers are at the start.
            places = rng.integers(min(len(content), 400), size=rng.integers(1, 4))
        case _:
            places = rng.integers(len(content), size=rng.integers(1, 4))
    for place in places:
        content[place] = rng.choice([0, 1, 127, 255, rng.integers(256), content[place] ^ 1])
    return content


def miswired(content, rng):
    """A model that still parses, with one number or one edge changed."""
    model = onnx.load_from_string(content)
    graph, odd = (
        model.graph,
        int(rng.choice([-(2**31), -3, -1, 0, 1, 2, 5, 999, 2**20, 2**40, 2**62])),
    )
    node = graph.node[rng.integers(len(graph.node))]
    lists = [a.ints for n in graph.node for a in n.attribute if a.ints] + [
        t.dims for t in graph.initializer if t.dims
    ]
    whole = [t for t in graph.initializer if t.data_type == onnx.TensorProto.INT64 and t.raw_data]
    match rng.integers(5):
        case 0 if node.input:
            node.input[rng.integers(len(node.input))] = rng.choice(
                ["", *(n.output[0] for n in graph.node)]
            )
        case 1:
            node.op_type = rng.choice([*onnx_si.ops.RULES, "Mod", "Loop", "Constant"])
        case 2 if whole:
            tensor = whole[rng.integers(len(whole))]
            values = np.frombuffer(tensor.raw_data, np.int64).copy()
            values[rng.integers(len(values))] = odd
            tensor.raw_data = values.tobytes()
        case _:
            numbers = lists[rng.integers(len(lists))]
            numbers[rng.integers(len(numbers))] = odd
    return model.SerializeToString()


def small_model():
    def middle(graph, x):
        x = graph.op("MaxPool", x, kernel_shape=[2, 2], strides=[2, 2])
        x = graph.op("ConvTranspose", x, graph.weights(4, 4, 1, 1), strides=[1, 1], pads=[0] * 4)
        x = graph.op("Resize", graph.op("Reshape", x, [1, 4, 4, 6]), None, None, [1, 4, 6, 10])
        return graph.op("Pad", x, [0, 0, 1, 1, 0, 0, 1, 1], mode="reflect")

    return autoencoder((1, 1, 8, 12), middle=middle)


def trials(kind):
    """(original bytes, file to damage, the command's arguments, how to damage it)."""
    saved(small_model(), "m.onnx")
    np.save("x.npy", samples.VALUES)
    if kind == "models":
        pairs = [(Path("m.onnx"), "x.npy")] * 2
        pairs += [
            (onnx_si.example(n), onnx_si.example("anomalous.npy"))
            for n in ("vae_keras.onnx", "vae_torch.onnx")
        ]
        return [
            (m.read_bytes(), "bad.onnx", ["bad.onnx", x], how)
            for m, x in pairs
            for how in (damaged, miswired)
        ]
    if kind == "profiles":
        onnx_si.fit("m.onnx", np.random.default_rng(0).random((50, 8, 12))).save("good")
        return [(Path("good").read_bytes(), "bad", ["m.onnx", "x.npy", "--profile=bad"], damaged)]
    writers = samples.SCALED | samples.RAW | {"a.jpg": samples.pillow(samples.LEVELS)}
    for name, write in writers.items():
        write(Path(name))
    return [(Path(name).read_bytes(), name, ["m.onnx", name], damaged) for name in writers]


def fuzz(kind, count, first=0):
    """Each trial must end in a result or in one line of error."""
    chosen, refused, slowest = trials(kind), 0, 0.0
    for seed in range(first, first + count):
        content, name, words, spoil = chosen[seed % len(chosen)]
        Path(name).write_bytes(spoil(content, np.random.default_rng(seed)))
        Path("trial").write_text(f"{seed} {name}")
        faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
        start = time.perf_counter()
        arguments = [
            "test",
            *map(str, words),
            "--threshold=0.47",
            "--json",
            "--device=cpu",
            "--jobs=1",
        ]
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
        lines = [line for line in result.stderr.splitlines() if not line.startswith("Warning: ")]
        assert result.exit_code in (0, 1), (seed, result.output)
        assert all(line.startswith("Error: ") for line in lines), (seed, lines)
        assert bool(lines) == bool(result.exit_code), (seed, lines)
        refused += result.exit_code
        slowest = max(slowest, result.exit_code * (time.perf_counter() - start))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    return {
        "trials": count,
        "refused": refused,
        "slowest refusal s": round(slowest, 2),
        "peak MB": peak,
    }


if __name__ == "__main__":
    print(json.dumps(fuzz(sys.argv[1], *map(int, sys.argv[2:]))))
