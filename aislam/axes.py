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


def complex_type(real: torch.dtype) -> torch.dtype:
    """The complex type that goes with float32 or float64. torch.compile cannot trace `dtype.to_complex`."""
    return torch.complex64 if real == torch.float32 else torch.complex128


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

    def length(self) -> int:
        """N."""
        return self.paths.shape[-1] if self.gains is None else self.gains.shape[0]

    def is_finite(self) -> Tensor:
        """[..., R] whether all of a path's numbers are."""
        finite = self.paths.isfinite()
        return finite if self.is_scalar() else finite.all(-1)

    def harmless(self) -> "Axis":
        """With zeros for the paths' numbers that are not finite, so that they spoil no gradient."""
        return self._replace(paths=torch.where(self.paths.isfinite(), self.paths, 0))

    def select(self, paths: slice) -> "Axis":
        """The axis of some of the R paths."""
        return self._replace(paths=self.paths[..., paths] if self.is_scalar() else self.paths[..., paths, :])

    def factor(self, real: torch.dtype) -> Tensor:
        """[..., R, N], computed at this precision."""
        complex_ = complex_type(real)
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
        return factor.to(complex_type(real))


def kronecker(factors: Sequence[Tensor]) -> Tensor:
    """[..., N₀ N₁ ...] for factors [..., Nₖ], with the last one's elements adjacent."""
    product = factors[0]
    for factor in factors[1:]:
        product = (product[..., :, None] * factor[..., None, :]).flatten(-2)
    return product


def find_station_axis(positions: Tensor | None, leading: list[int], chosen: int | None) -> int:
    """Where station arrays [J, B, d] lie among the paths' leading axes. A shape with two readings is refused."""
    if chosen not in (None, -1, -2, -3):
        raise ValueError(f"station_axis must be -1, -2 or -3, not {chosen!r}")
    if positions is None or positions.dim() == 2:
        return -1
    stations = len(positions)
    usual = [-2, -3] if len(leading) > 2 and stations > 1 else [-2]
    padded = [1, 1, 1, *leading]
    fitting = [axis for axis in ([chosen] if chosen else usual) if stations == 1 or padded[axis] in (1, stations)]
    if len(fitting) != 1:
        raise ValueError(
            f"station_axis must say which of the leading axes {leading} holds the radio's {stations} stations: "
            "-2 for [..., J, R], or -3 for [..., J, P, R]"
        )
    return fitting[0]
