"""Fits the delays and angles of three paths to one snapshot, by gradient descent through the op."""

import torch

import aislam

C = 299_792_458.0
generator = torch.Generator().manual_seed(0)
array = 0.0107 * torch.tensor([[1.0, 1], [1, -1], [-1, 1], [-1, -1]])
radio = aislam.Radio(torch.linspace(-4e8, 4e8, 81), 7e9, array)


def unit(angles: torch.Tensor) -> torch.Tensor:
    return torch.stack([angles.cos(), angles.sin()], -1)


true_lengths = torch.tensor([5.0, 8.2, 13.5])
true_angles = torch.tensor([0.4, 2.0, -1.0])
z = radio.response(true_lengths / C, unit(true_angles)).sum(0)
z += 0.02 * torch.randn(z.shape, dtype=z.dtype, generator=generator)

# Each of 64 rough guesses is one model, and all of them descend at once.
lengths = (true_lengths + 0.3 * torch.randn(64, 3, generator=generator)).requires_grad_()
angles = (true_angles + 0.5 * torch.randn(64, 3, generator=generator)).requires_grad_()
optimiser = torch.optim.Adam([lengths, angles], lr=0.02)
for _ in range(200):
    value = aislam.MultipathNormal(lengths / C, unit(angles), torch.ones(3), 0.02**2, radio).log_prob(z)  # [64]
    optimiser.zero_grad()
    (-value.sum()).backward()
    optimiser.step()

best = value.argmax()
print("lengths", lengths[best].detach(), "angles", angles[best].detach())
print(f"worst length error {100 * (lengths[best] - true_lengths).abs().max():.2f} cm")
