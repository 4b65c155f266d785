"""What features are expected to be like."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .problem import Problem


@dataclass(frozen=True)
class FeaturePrior:
    """Cauchy densities that hold a feature to what a building would make, until the data speak against it.

    A wall's image is as high as its station, and a floor's or a ceiling's is straight below or above it. A feature is
    held to the kind that it is nearer to. Neither has an excess length.

    A feature that departs mirrored is held to a single bounce, off the wall half-way between it and its station. That
    ties its length, its arrival and its departure together, and so fixes a position with no clock and no compass. One
    that is not mirrored is held to a turn of 0 or π, which parallel walls and right angles give.

    Attributes:
        height: scale of the difference from the station's height, in building cells.
        offset: scale of the horizontal distance from the station, in building cells. None allows for walls alone.
        excess_length: scale of the excess length, in building cells.
        along_wall: scale of a mirrored feature's distance from its station along its wall, in building cells.
        turn: scale of any other's turn, in radians.
    """

    height: float = 1.6
    offset: float | None = 0.5
    excess_length: float = 0.05
    along_wall: float = 0.02
    turn: float = math.radians(1)

    def cost(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """Hessians [L, m, m] and gradients [L, m] of Σ log(1 + |e|²), by reweighted least squares."""
        model = problem.model
        polar = problem.atlas.polar
        sources = problem.sources
        stations = model.stations[problem.slots[0]]
        offset, height = (sources.position - stations).split([2, 1], 1)
        of_offset, of_height, of_excess_length, of_turn = problem.source_jacobian.split(
            [2, 1, 1, int(polar.departs)], 1
        )
        height_scale = self.height * model.building_cell
        if not polar.signed:  # only the square of the height above the mobile is known
            level = problem.poles[:, 2:]
            above = sources.position[:, 2:] - level
            height = above.square() - (stations[:, 2:] - level).square()
            of_height = 2 * above[..., None] * of_height
            height_scale = height_scale**2

        place = _cauchy(height, of_height, height_scale)
        if self.offset is not None:
            floor = _cauchy(offset, of_offset, self.offset * model.building_cell)
            place = _either(place.square <= floor.square, place, floor)
        terms = [
            place,
            _cauchy(sources.excess_length[:, None], of_excess_length, self.excess_length * model.building_cell),
        ]
        if sources.mirror is not None:
            terms.append(self._of_mirror(sources.mirror, offset, of_offset, of_turn, model.building_cell))
        _, hessians, gradients = zip(*terms, strict=True)
        return torch.stack(hessians).sum(0), torch.stack(gradients).sum(0)

    def _of_mirror(self, mirror: Tensor, offset: Tensor, of_offset: Tensor, of_turn: Tensor, cell: float) -> "_Cauchy":
        """For mirrors [L, 3] and offsets [L, 2] from the station, with slopes [L, 2, m] and [L, 1, m]."""
        turn, parity, _ = mirror.split(1, 1)
        along = torch.cat([(turn / 2).cos(), (turn / 2).sin()], 1)  # a mirror line at the angle a has the turn 2a
        across = torch.cat([-(turn / 2).sin(), (turn / 2).cos()], 1)
        error = (along * offset).sum(1, keepdim=True)
        slopes = along[:, None] @ of_offset + (across * offset).sum(1)[:, None, None] / 2 * of_turn
        single = _cauchy(error, slopes, self.along_wall * cell)
        square = _cauchy(turn.sin(), turn.cos()[..., None] * of_turn, self.turn)
        return _either(parity[:, 0] < 0, single, square)


class _Cauchy(NamedTuple):
    square: Tensor  # [L] |e|²
    hessian: Tensor  # [L, m, m]
    gradient: Tensor  # [L, m]


def _either(first: Tensor, one: _Cauchy, other: _Cauchy) -> _Cauchy:
    """One term where the mask [L] is true, and the other elsewhere."""
    return _Cauchy(
        torch.where(first, one.square, other.square),
        torch.where(first[:, None, None], one.hessian, other.hessian),
        torch.where(first[:, None], one.gradient, other.gradient),
    )


def _cauchy(errors: Tensor, slopes: Tensor, scale: float) -> _Cauchy:
    """log(1 + |e|²) for e = errors [L, n] / scale, given the errors' slopes [L, n, m]."""
    square = (errors / scale).square().sum(1)
    weighted = slopes.mT * (cauchy_weights(square) / scale**2)[:, None, None]
    return _Cauchy(square, weighted @ slopes, (weighted @ errors[..., None])[..., 0])


def cauchy_weights(squares: Tensor) -> Tensor:
    """w with which w e²/2 has the slope of log(1 + e²), at these e²."""
    return 2 / (1 + squares)
