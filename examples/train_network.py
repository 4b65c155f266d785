"""Trains a network to read a path's length from a snapshot. `MultipathNormal` is the loss, and there are no labels."""

import torch

import aislam

C = 299_792_458.0
NOISE = 1e-5
torch.manual_seed(0)
radio = aislam.Radio(torch.linspace(-2e7, 2e7, 16), 3.5e9, [[0.0, 0.0]])


def channel(lengths: torch.Tensor) -> aislam.MultipathNormal:
    """One path from ahead for each length [B], in metres. Its amplitude is random."""
    ahead = torch.tensor([[1.0, 0.0]])
    return aislam.MultipathNormal(lengths[:, None] / C, ahead, torch.ones(1), NOISE, radio)


def estimate(z: torch.Tensor) -> torch.Tensor:
    """[B] metres, for snapshots [B, F, 1]."""
    samples = z[..., 0] / z[..., 0].norm(dim=1, keepdim=True)
    lagged = 16 * samples[:, 4:] * samples[:, :-4].conj()  # free of the unknown amplitude
    return 7 + network(torch.view_as_real(lagged).flatten(1))[:, 0]


network = torch.nn.Sequential(torch.nn.Linear(24, 32), torch.nn.Tanh(), torch.nn.Linear(32, 1))
optimiser = torch.optim.Adam(network.parameters(), lr=3e-3)
for _ in range(600):
    z = channel(4 + 6 * torch.rand(128)).sample()
    loss = -channel(estimate(z)).log_prob(z).mean()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()

lengths = 4 + 6 * torch.rand(1000)
errors = estimate(channel(lengths).sample()) - lengths
print(f"RMSE on new snapshots {100 * errors.square().mean().sqrt():.1f} cm")
