"""Random draws, and the heavy-tailed distributions that the model uses."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


def normal(generator: torch.Generator, *shape: int) -> Tensor:
    """Standard normal draws on the generator's device."""
    return torch.randn(shape, generator=generator, device=generator.device, dtype=torch.float32)


def uniform(generator: torch.Generator, *shape: int) -> Tensor:
    """Draws from (0, 1], so that no variance is zero."""
    return 1 - torch.rand(shape, generator=generator, device=generator.device, dtype=torch.float32)


def gamma_walk(values: Tensor, shape: float, generator: torch.Generator) -> Tensor:
    """Draws from G(c, value / c), by Wilson and Hilferty's cube of a normal, which is close for a shape c ≥ 10."""
    root = torch.empty_like(values, memory_format=torch.contiguous_format)
    root.normal_(1 - 1 / (9 * shape), 1 / (3 * math.sqrt(shape)), generator=generator)
    return root.clamp_(min=0.1).pow_(3).mul_(values)


def cauchy_residual(errors: Tensor) -> Tensor:
    """r with r²/2 = log(1 + e²): a Cauchy density of the errors e, in the form of a whitened residual."""
    return errors.sign() * (2 * errors.square().log1p()).sqrt()


def heavy_tailed(errors: Tensor, outlier: float) -> Tensor:
    """A whitened residual that equals the errors near zero, and grows ever more slowly from `outlier` on."""
    return outlier * cauchy_residual(errors / outlier) / 2**0.5


@dataclass(frozen=True)
class Tails:
    """A mixture of two Gaussians. The default is one Gaussian.

    Attributes:
        share: of the draws that come from the wide one.
        wide, narrow: their standard deviations, over the nominal one.
    """

    share: float = 0.0
    wide: float = 1.0
    narrow: float = 1.0

    def scales(self, count: int, generator: torch.Generator) -> Tensor:
        """[count, 1] each draw's standard deviation, over the nominal one."""
        draws = torch.rand((count, 1), generator=generator, device=generator.device, dtype=torch.float32)
        return torch.full_like(draws, self.narrow).masked_fill_(draws < self.share, self.wide)
