"""The recipe for distances between pretrained features (AnomalyDINO: Damm et al., 2025).

A patch's score is the cosine distance from its features to the nearest of a bank of normal patches.
The weights of DINOv2 are downloaded from Hugging Face, and go into the exported file.
"""

import sys
from typing import Any

import click
import folders
import torch
from torch import nn
from torch.nn import functional
from transformers import Dinov2Model

from onnx_si.base.messages import one_line
from onnx_si.inference.scale_advice import IMAGENET

SIDE = 224
BLOCKS = 9
PATCHES = 8000
# The bank is drawn from the patches of no more images than this.
MOST_IMAGES = 400


class Distances(nn.Module):
    """It brings images of any range and size to what DINOv2 takes, and gives a coarse map."""

    def __init__(self, weights: str, images: torch.Tensor) -> None:
        super().__init__()
        self.network = Dinov2Model.from_pretrained(weights, attn_implementation="eager").eval()
        self.network.encoder.layer = self.network.encoder.layer[:BLOCKS]
        mean, deviation = torch.tensor(IMAGENET).reshape(2, 3, 1, 1)
        span = images.max() - images.min()
        self.level = images.min() + span * mean
        self.spread = span * deviation
        self.bank = torch.zeros(0)

    def features(self, images: torch.Tensor) -> torch.Tensor:
        """As (images, patches, features), each of length 1."""
        large = functional.interpolate(images, (SIDE, SIDE), mode="bilinear")
        tokens = self.network((large - self.level) / self.spread).last_hidden_state
        return functional.normalize(tokens[:, 1:], dim=2)

    def forward(self, image: torch.Tensor) -> torch.Tensor:
        side = SIDE // self.network.config.patch_size
        return 1 - (self.features(image) @ self.bank).amax(dim=2).reshape(1, 1, side, side)


@folders.recipe(size=SIDE)
@click.option("--weights", default="facebook/dinov2-small", help="A model's name, or its folder.")
def main(output: str, weights: str, **reading: Any) -> None:
    """Make a bank of patches from FOLDERS of normal images, and export its distances to ONNX."""
    images = folders.normal_images(**reading)
    try:
        model = Distances(weights, images)
    except OSError as error:
        raise click.ClickException(f"{weights} cannot be loaded: {one_line(error, 300)}") from error
    chosen = images[torch.randperm(len(images))[:MOST_IMAGES]].split(8)
    with torch.no_grad(), click.progressbar(chosen, label="Features", file=sys.stderr) as bar:
        patches = torch.cat([model.features(batch).flatten(0, 1) for batch in bar])
    model.bank = patches[torch.randperm(len(patches))[:PATCHES]].T.contiguous()
    folders.finish(model, images, output, reading["channel"], "--score", "output")


if __name__ == "__main__":
    main()
