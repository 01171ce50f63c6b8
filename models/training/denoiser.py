"""The recipe for a denoising autoencoder (Kascenas, Pugeault and O'Neil, 2022).

It learns to remove smooth blotches from normal images, and so removes an anomaly too. It is
piecewise linear, so the selective test is exact on it.
"""

import itertools
import sys
from typing import Any

import click
import folders
import torch
from torch import nn
from torch.nn import functional

WIDTHS = 8, 16, 32, 32
BATCH = 12
# Blotches are drawn on a grid of so many points a side. They are shrunk toward zero by WEAK, and
# then multiplied by STRENGTH times the images' standard deviation. That was chosen on `brain`.
GRIDS = 6, 12
WEAK = 0.5
STRENGTH = 3.0


def block(inputs: int, outputs: int) -> nn.Sequential:
    first = nn.Conv2d(inputs, outputs, 3, padding=1)
    return nn.Sequential(first, nn.ReLU(), nn.Conv2d(outputs, outputs, 3, padding=1), nn.ReLU())


class Denoiser(nn.Module):
    """A U-Net whose output is added to its input. It standardises the images itself."""

    def __init__(self, images: torch.Tensor) -> None:
        super().__init__()
        channels = images.shape[1]
        self.level = float(images.mean())
        self.spread = float(images.std())
        self.down = nn.ModuleList(map(block, (channels, *WIDTHS), WIDTHS))
        self.up = nn.ModuleList(block(a + b, b) for a, b in itertools.pairwise(WIDTHS[::-1]))
        self.last = nn.Conv2d(WIDTHS[0], channels, 1)

    def forward(self, image: torch.Tensor) -> torch.Tensor:
        values = (image - self.level) / self.spread
        skipped = []
        for depth, layer in enumerate(self.down):
            values = layer(functional.avg_pool2d(values, 2) if depth else values)
            skipped.append(values)
        for layer, skip in zip(self.up, skipped[-2::-1]):
            values = layer(torch.cat([functional.interpolate(values, scale_factor=2.0), skip], 1))
        return image + self.spread * self.last(values)


def blotches(like: torch.Tensor) -> torch.Tensor:
    side = int(torch.randint(GRIDS[0], GRIDS[1] + 1, ()))
    coarse = torch.randn(*like.shape[:2], side, side)
    smooth = functional.interpolate(coarse, like.shape[2:], mode="bilinear")
    return STRENGTH * functional.softshrink(smooth, WEAK)


@folders.recipe(size=128)
@click.option("--steps", default=900, type=click.IntRange(1), help="Steps of training. [900]")
def main(output: str, steps: int, **reading: Any) -> None:
    """Train a denoising autoencoder on FOLDERS of normal images, and export it to ONNX."""
    images = folders.normal_images(**reading)
    model = Denoiser(images).to(memory_format=torch.channels_last)
    optimiser = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 3e-3, steps + 1)
    with click.progressbar(range(steps), label="Training", file=sys.stderr) as bar:
        for _ in bar:
            clean = images[torch.randint(len(images), (BATCH,))]
            error = (model(clean + model.spread * blotches(clean)) - clean) / model.spread
            optimiser.zero_grad()
            error.square().mean().backward()
            optimiser.step()
            schedule.step()
    folders.finish(model, images, output, reading["channel"])


if __name__ == "__main__":
    main()
