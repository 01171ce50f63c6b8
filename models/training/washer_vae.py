"""The tutorial's VAE. `python models/training/washer_vae.py` trains and exports it."""

import data
import torch
from torch import nn
from torch_vae import export

from onnx_si.models.washers import SIZE, washers

LATENT = 8
NOISE = 5 / 255


class Vae(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        channels = [1, 8, 16, 16]
        side = SIZE // 8
        pairs = list(zip(channels, channels[1:]))
        flat = channels[-1] * side**2
        down = [m for a, b in pairs for m in (nn.Conv2d(a, b, 4, 2, 1), nn.ReLU())]
        up = [m for a, b in pairs[::-1] for m in (nn.ReLU(), nn.ConvTranspose2d(b, a, 4, 2, 1))]
        self.encoder = nn.Sequential(*down, nn.Flatten(), nn.Linear(flat, 2 * LATENT))
        self.decoder = nn.Sequential(
            nn.Linear(LATENT, flat), nn.Unflatten(1, (-1, side, side)), *up
        )

    def forward(self, image: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        mean, log_variance = self.encoder(4 * (image - 0.4)).split(LATENT, dim=1)
        latent = mean + torch.exp(log_variance / 2) * torch.randn_like(mean)
        return self.decoder(latent) / 4 + 0.4, mean, log_variance


def train() -> Vae:
    torch.manual_seed(0)
    model = Vae()
    images = torch.from_numpy(washers(3000, seed=0)[0] / 255).float()[:, None]
    optimiser = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, 4e-3, 2 * data.EPOCHS * len(images) // data.BATCH
    )
    for _ in range(2 * data.EPOCHS):
        for batch in images[torch.randperm(len(images))].split(data.BATCH):
            output, mean, log_variance = model(batch)
            divergence = (mean**2 + log_variance.exp() - log_variance - 1).sum() / 2
            optimiser.zero_grad()
            (((((output - batch) / NOISE) ** 2).sum() / 2 + divergence) / len(batch)).backward()
            optimiser.step()
            schedule.step()
    return model.eval()


if __name__ == "__main__":
    export(train(), SIZE, "vae_washers.onnx")
