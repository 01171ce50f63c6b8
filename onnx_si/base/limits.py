"""Sizes past which input is refused at once. `docs/limits.md` lists them for users."""

from dataclasses import dataclass

from onnx_si.base.errors import LimitError


@dataclass(frozen=True)
class Limit:
    name: str
    most: int
    remedy: str = ""

    def check(self, amount: float, subject: str) -> None:
        if amount > self.most:
            raise LimitError(
                f"{subject}: {int(amount):,} is past the limit on {self.name}, {self.most:,}"
                + (f"; {self.remedy}" if self.remedy else "")
            )


IMAGE_ELEMENTS = Limit("elements of one image", 2**26)
DECOMPRESSED_BYTES = Limit("decompressed bytes of one file", 2**30)
TEXT_BYTES = Limit("bytes of one text file", 2**28)
MODEL_BYTES = Limit("bytes of a model with its external data", 2**31 - 2**20)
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
