"""The axes of a snapshot: frequency, the mobile's array, the station's array and time. One type describes them all."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


def phasor(turns: Tensor) -> Tensor:
    """exp(j 2π turns)."""
    angle = 2 * math.pi * turns
    return torch.complex(angle.cos(), angle.sin())


class Axis(NamedTuple):
    """One factor of each path's response, over N elements. It is a plane wave,

        factor[n, e] = gains[e] exp(j2π scale paths[n]·positions[e]),

    or else it is given, as factor[n, e] = paths[n, e], and the other fields keep their defaults.

    Attributes:
        paths: [..., R, d] coordinates, [..., R] if the positions are [N], or [..., R, N] complex responses.
        positions: [N], [N, d], or [..., N, d] with leading axes that broadcast with those of `paths`.
        gains: [N].
        scale: turns for a unit of coordinate times a unit of position.
    """

    paths: Tensor
    positions: Tensor | None = None
    gains: Tensor | None = None
    scale: float = 0.0

    def is_scalar(self) -> bool:
        """Whether `paths` is [..., R]."""
        return self.positions is not None and self.positions.dim() == 1

    def factor(self, real: torch.dtype) -> Tensor:
        """[..., R, N], computed at this precision."""
        complex_ = torch.complex64 if real == torch.float32 else torch.complex128
        if self.positions is None or self.gains is None:
            return self.paths.to(complex_)
        positions = self.positions.to(real) * self.scale
        coordinates = self.paths.to(real)
        if positions.dim() == 1:
            turns = coordinates[..., None] * positions
        elif positions.dim() == 2:
            turns = (coordinates[..., None, :] * positions).sum(-1)
        else:
            turns = (coordinates[..., None, :] * positions[..., None, :, :]).sum(-1)
        return self.gains.to(complex_) * phasor(turns)

    def precise_factor(self, real: torch.dtype) -> Tensor:
        """`factor` rounded to this precision. Its phases, of perhaps many turns, are in float64 if possible."""
        factor = self.factor(torch.float32 if self.paths.is_mps else torch.float64)
        return factor.to(torch.complex64 if real == torch.float32 else torch.complex128)


def kronecker(factors: Sequence[Tensor]) -> Tensor:
    """[..., N₀ N₁ ...] for factors [..., Nₖ], with the last one's elements adjacent."""
    product = factors[0]
    for factor in factors[1:]:
        product = (product[..., :, None] * factor[..., None, :]).flatten(-2)
    return product
