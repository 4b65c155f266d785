"""Trains a small network to read a path's length from a snapshot. The op is the loss, and there are no labels."""

import torch

import aislam

C = 299_792_458.0
torch.manual_seed(0)
radio = aislam.Radio(torch.linspace(-2e7, 2e7, 16), 3.5e9, [[0.0, 0.0]])
ahead, one, noise = torch.tensor([[[1.0, 0.0]]]), torch.ones(1, 1), torch.tensor([1e-4])


def snapshots(count: int) -> tuple[torch.Tensor, torch.Tensor]:
    lengths = 4 + 6 * torch.rand(count)
    z = radio.response(lengths / C, ahead[0]) * torch.exp(2j * torch.pi * torch.rand(count, 1, 1))
    return z + noise.sqrt() * torch.randn_like(z), lengths


def estimate(z: torch.Tensor) -> torch.Tensor:
    lagged = 16 * z[:, 4:, 0] * z[:, :-4, 0].conj()  # free of the unknown phase
    return 7 + network(torch.view_as_real(lagged).flatten(1))[:, 0]


network = torch.nn.Sequential(torch.nn.Linear(24, 32), torch.nn.Tanh(), torch.nn.Linear(32, 1))
optimiser = torch.optim.Adam(network.parameters(), lr=3e-3)
for _ in range(600):
    z, _ = snapshots(128)
    value = aislam.path_log_likelihood(z, estimate(z)[:, None, None] / C, ahead, one, noise, radio)  # [128, 1, 2]
    optimiser.zero_grad()
    (-value[..., 1].mean()).backward()
    optimiser.step()

z, lengths = snapshots(1000)
print(f"RMSE on new snapshots {100 * (estimate(z) - lengths).square().mean().sqrt():.1f} cm")
