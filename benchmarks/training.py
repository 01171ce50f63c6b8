"""Train the small VAE of a real set, on pictures of 64 x 64 or on signals, and export it."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

CHANNELS = (1, 8, 16, 32, 32)
LATENT = 16
BATCH = 32

# The decoder's noise, as a share of the samples' spread about their mean.
NOISE = 0.3


class Vae(nn.Module):
    """It takes samples as they are stored, and standardises them itself."""

    def __init__(self, samples: Tensor) -> None:
        super().__init__()
        self.centre = samples.mean(0)
        self.spread = float((samples - samples.mean(0)).std())
        if samples.ndim == 3:
            self.encode = nn.Sequential(
                nn.Flatten(), nn.Linear(samples.shape[-1], flat := 64), nn.ReLU()
            )
            up = [nn.ReLU(), nn.Linear(flat, samples.shape[-1]), nn.Unflatten(1, (1, -1))]
        else:
            self.encode = nn.Sequential()
            up = []
            flat = CHANNELS[-1] * 16
            for few, many in zip(CHANNELS, CHANNELS[1:]):
                self.encode.extend([nn.Conv2d(few, many, 4, 2, 1), nn.ReLU()])
                up[:0] = nn.ReLU(), nn.ConvTranspose2d(many, few, 4, 2, 1)
            self.encode.append(nn.Flatten())
            up.insert(0, nn.Unflatten(1, (-1, 4, 4)))
        self.encode.append(nn.Linear(flat, 2 * LATENT))
        self.decode = nn.Sequential(nn.Linear(LATENT, flat), *up)

    def forward(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """The reconstruction, and the latent law's divergence from its prior."""
        mean, logs = self.encode((samples - self.centre) / self.spread).split(LATENT, 1)
        made = self.decode(mean + (logs / 2).exp() * torch.randn_like(mean))
        return made * self.spread + self.centre, (mean**2 + logs.exp() - logs - 1).sum() / 2


def train(values: np.ndarray, path: Path, steps: int = 4000) -> None:
    torch.manual_seed(0)
    model = Vae(samples := torch.tensor(values, dtype=torch.float32)[:, None])
    optimiser = torch.optim.Adam(model.parameters(), 2e-3)
    for batch in (samples[some] for some in torch.randint(len(samples), (steps, BATCH))):
        made, divergence = model(batch)
        optimiser.zero_grad()
        ((((made - batch) / (NOISE * model.spread)) ** 2).sum() / 2 + divergence).backward()
        optimiser.step()
    names = {"input_names": ["image"], "output_names": ["reconstruction", "divergence"]}
    torch.onnx.export(model.eval(), (samples[:1],), path, dynamo=False, **names)
