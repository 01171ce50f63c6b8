"""Sizes past which input is refused at once. `docs/limits.md` lists them for users."""

import contextlib
import os
from dataclasses import dataclass
from pathlib import Path

from onnx_si.base.messages import LimitError


@dataclass(frozen=True)
class Limit:
    name: str
    most: int
    remedy: str = ""

    def check(self, amount: float, subject: str) -> None:
        if amount > self.most:
            remedy = f"; {self.remedy}" if self.remedy else ""
            past = f"{int(amount):,} is past the limit on {self.name}, {self.most:,}"
            raise LimitError(f"{subject}: {past}{remedy}")


IMAGE_ELEMENTS = Limit("elements of one image", 2**26)
DECOMPRESSED_BYTES = Limit("decompressed bytes of one file", 2**30)
TEXT_BYTES = Limit("bytes of one text file", 2**28)
MODEL_BYTES = Limit(
    "bytes of a model, but for float32 weights in external data",
    2**31 - 2**20,
    "export it in float32, with its weights as external data",
)
TENSOR_ELEMENTS = Limit("elements of one tensor", 2**28)
PASS_ELEMENTS = Limit("elements of all tensors of one forward pass", 2**31)
GRAPH_NESTING = Limit("nesting of subgraphs and functions", 16)
GRAPH_NODES = Limit("nodes of a graph with its functions inlined", 200_000)
PASS_SECONDS = Limit("seconds of the first forward pass of a graph with a loop", 4)
FIT_VALUES = Limit(
    "values of all the images given to `fit`", 2**29, "give fewer, or shrink them with --resize"
)
PROFILE_BYTES = Limit("decompressed bytes of a profile", 2**31)
KERNEL_SIZE = Limit("a filter's size", 255)


def _memory() -> float:
    """The bytes that the machine has, and that any container or limit of this process allows."""
    allowed = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        allowed.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):
        allowed.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(ImportError):
        import resource

        allowed.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in allowed if limit > 0)


def check_memory(needed: int, subject: str) -> None:
    if needed > (memory := _memory()):
        raise LimitError(
            f"{subject} needs about {needed / 2**30:.1f} GB of memory, and there are "
            f"{memory / 2**30:.1f}; use a machine with more, or a smaller model"
        )
