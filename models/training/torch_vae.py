"""The paper's VAE in PyTorch. `python models/training/torch_vae.py` trains and exports it."""

import data
import torch
from torch import nn


def convolved(*channels: int) -> list[nn.Module]:
    layers: list[nn.Module] = []
    for before, after in zip(channels, channels[1:]):
        layers += [nn.Conv2d(before, after, 3, padding=1), nn.ReLU()]
    return layers


class Vae(nn.Module):
    def __init__(self, size: int = data.SIZE) -> None:
        super().__init__()
        half = size // 2
        self.encoder = nn.Sequential(
            *convolved(1, 4, 4), nn.MaxPool2d(2), *convolved(4, 8, 8), nn.Flatten()
        )
        self.mean = nn.Linear(8 * half * half, data.LATENT)
        self.log_variance = nn.Linear(8 * half * half, data.LATENT)
        self.decoder = nn.Sequential(
            nn.Linear(data.LATENT, 8 * half * half),
            nn.Unflatten(1, (8, half, half)),
            *convolved(8, 8, 8),
            nn.Upsample(scale_factor=2),
            *convolved(8, 4),
            nn.Conv2d(4, 1, 3, padding=1),
        )

    def forward(self, image: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        features = self.encoder(image)
        mean = self.mean(features)
        log_variance = self.log_variance(features)
        latent = mean + torch.exp(log_variance / 2) * torch.randn_like(mean)
        return self.decoder(latent), mean, log_variance


def train() -> Vae:
    torch.manual_seed(0)
    model = Vae()
    images = torch.from_numpy(data.normal_images())[:, None]
    for layer in model.modules():
        if isinstance(layer, nn.Conv2d | nn.Linear):
            nn.init.xavier_uniform_(layer.weight)
            nn.init.constant_(layer.get_parameter("bias"), data.FIRST_BIAS)
    nn.init.constant_(model.log_variance.bias, data.FIRST_LOG_VARIANCE)
    optimiser = torch.optim.Adam(model.parameters())
    for _ in range(data.EPOCHS):
        for batch in images[torch.randperm(len(images))].split(data.BATCH):
            output, mean, log_variance = model(batch)
            divergence = (mean**2 + log_variance.exp() - log_variance - 1).sum() / 2
            optimiser.zero_grad()
            ((((output - batch) ** 2).sum() + data.KL_WEIGHT * divergence) / len(batch)).backward()
            optimiser.step()
    return model.eval()


def export(model: nn.Module, size: int, name: str) -> None:
    torch.onnx.export(
        model,
        (torch.zeros(1, 1, size, size),),
        data.FOLDER / name,
        input_names=["image"],
        output_names=["reconstruction", "mean", "log_variance"],
        dynamic_axes={"image": {0: "batch"}},
        opset_version=17,
        dynamo=False,  # The newer exporter writes this machine's paths into the file.
    )


if __name__ == "__main__":
    export(train(), data.SIZE, "vae_torch.onnx")
