"""Trains a map of one's own on the ELBO of a walk in sight of the station, and then tracks a blocked walk with it."""

import numpy as np
import torch
from torch import nn

import aislam
from aislam.simulation import corner, simulate

FEATURES = 16
ITERATIONS = 100  # on each band


class Images(nn.Module):
    """From a station's position to its features, which start on a circle about it, and quiet."""

    def __init__(self) -> None:
        super().__init__()
        self.body = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 3 * FEATURES))
        bearings = torch.arange(FEATURES) * (2 * torch.pi / FEATURES)
        self.register_buffer("circle", 10 * torch.stack([bearings.cos(), bearings.sin()], 1))

    def forward(self, stations: torch.Tensor) -> aislam.Features:
        shifts, levels = self.body(stations).unflatten(-1, (FEATURES, 3)).split([2, 1], -1)
        return aislam.Features(stations[:, None] + self.circle + 2 * shifts, (0.1 * levels[..., 0]).square())


torch.manual_seed(0)
network = Images()
in_sight = simulate(corner(), seed=0)[:75]
track, _ = aislam.run(in_sight, aislam.Settings(method="los-only", particles=1000))

elbo = aislam.Elbo(in_sight, track)
optimiser = torch.optim.Adam(network.parameters(), lr=0.01)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, ITERATIONS * len(elbo.bandwidths))
for bandwidth in elbo.bandwidths:  # a narrow band has a wide pulse, which draws features from far away
    for _ in range(ITERATIONS):
        loss = -elbo(network, steps=torch.randperm(75)[:25], bandwidth=bandwidth)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()  # at a fixed rate, features would jitter by more than the last, narrow pulse allows
    print(f"{bandwidth / 1e6:3.0f} MHz: Q is {elbo(network):.0f} nats on the whole band")

blocked = simulate(corner(), seed=1)
track, _ = aislam.run(blocked, aislam.Settings(frozen=True, particles=1000), map=network)
errors = np.linalg.norm(track.positions - blocked.true_positions, axis=1)[~blocked.true_visible[:, 0]]
print(f"RMSE without a line of sight {100 * np.sqrt(np.mean(errors**2)):.1f} cm")
