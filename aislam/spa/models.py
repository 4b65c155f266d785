"""How the mobile, the LOS and the noise change between steps."""

import math

import torch
from torch import Tensor


def normal(generator: torch.Generator, *shape: int) -> Tensor:
    """Standard normal draws on the generator's device."""
    return torch.randn(shape, generator=generator, device=generator.device, dtype=torch.float32)


def uniform(generator: torch.Generator, *shape: int) -> Tensor:
    """Draws from (0, 1], so that no variance is zero."""
    return 1 - torch.rand(shape, generator=generator, device=generator.device, dtype=torch.float32)


def move(mobile: Tensor, interval: float, accelerations: Tensor, headings: Tensor) -> Tensor:
    """[P, 5] after `interval` seconds, with new headings [P].

    accelerations[0] is the mean [P, 2] over the step. accelerations[1] is its trend, which moves the position alone.
    Without it, sharply measured positions make the velocity swing further at every step.
    """
    velocity = mobile[:, 2:4] + interval * accelerations[0]
    position = mobile[:, :2] + interval / 2 * (mobile[:, 2:4] + velocity) + interval**2 / 12**0.5 * accelerations[1]
    return torch.cat([position, velocity, headings[:, None]], 1)


def gamma_walk(values: Tensor, shape: float, generator: torch.Generator) -> Tensor:
    """Gamma draws with these means, by Wilson and Hilferty's cube of a normal, which is close for shape ≥ 10."""
    root = 1 - 1 / (9 * shape) + normal(generator, *values.shape) / (3 * math.sqrt(shape))
    return values * root.clamp(min=0.1) ** 3


def visibility_weights(
    visibility: Tensor, particles: int, births: int, birth: float, survival: float
) -> tuple[Tensor, Tensor]:
    """`Prediction.log_visible` and `log_blocked`. The first `births` particles are the newly born."""
    born, kept = birth * (1 - visibility[:, None]), survival * visibility[:, None]
    parts = [
        (mass * (particles / count)).log().expand(-1, count)
        for mass, count in ((born, births), (kept, particles - births))
    ]
    return torch.cat(parts, 1), (-born - kept).log1p()
