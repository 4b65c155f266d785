"""Sparse Bayesian learning of directions from many snapshots: it resolves two sources within one beam's width.

Each direction of a fine grid has a variance of its own. Maximising the snapshots' likelihood takes nearly all to zero.
"""

import math

import torch

import aislam

SENSORS = 16
SNAPSHOTS = 200
generator = torch.Generator().manual_seed(0)


def steering(degrees: torch.Tensor) -> torch.Tensor:
    """[R, M] exp(jπ m sin θ), for a line of sensors half a wavelength apart. Its beam is 7° wide."""
    return torch.exp(1j * math.pi * degrees.deg2rad().sin()[:, None] * torch.arange(SENSORS))


def peaks(spectrum: torch.Tensor, count: int) -> torch.Tensor:
    """The directions of its highest local maxima, in order."""
    inner = spectrum[1:-1]
    is_peak = (inner > spectrum[:-2]) & (inner >= spectrum[2:])
    return grid[1:-1][(inner * is_peak).topk(count).indices].sort().values


true_degrees = torch.tensor([-40.2, 10.1, 14.3])
amplitudes = torch.randn(SNAPSHOTS, 3, dtype=torch.complex64, generator=generator)
noise = torch.randn(SNAPSHOTS, SENSORS, dtype=torch.complex64, generator=generator)
z = amplitudes @ steering(true_degrees) + 0.5 * noise

grid = torch.linspace(-90, 90, 361)
dictionary = steering(grid)
log_variances = torch.full((361,), -5.0, requires_grad=True)
log_noise = torch.zeros((), requires_grad=True)
optimiser = torch.optim.Adam([log_variances, log_noise], lr=0.1)
for _ in range(500):
    # All the snapshots share one factorisation, of 16 rows and not 361.
    value = aislam.low_rank_log_likelihood(z, dictionary, log_variances.exp(), log_noise.exp())  # [SNAPSHOTS]
    optimiser.zero_grad()
    (-value.mean()).backward()
    optimiser.step()

beam_power = (z @ dictionary.mH).abs().square().mean(0)
found = peaks(log_variances.detach().exp(), 3)
print("a beamformer finds", peaks(beam_power, 3).tolist())
print("sparse Bayesian learning finds", found.tolist())
print(f"worst error {(found - true_degrees).abs().max():.2f} degrees")
