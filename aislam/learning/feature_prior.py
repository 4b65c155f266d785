"""What features are expected to be like."""

import math
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .problem import Problem

Numbers = TypeVar("Numbers", Tensor, np.ndarray)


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
        cell = problem.model.building_cell
        stations = problem.model.stations.numpy()[problem.slots[0].numpy()]
        position = problem.sources.position.numpy()
        jacobian = problem.source_jacobian.numpy()
        offset = position[:, :2] - stations[:, :2]
        of_offset = jacobian[:, :2]
        height = _Error(position[:, 2:] - stations[:, 2:], jacobian[:, 2:3], self.height * cell)
        if not problem.atlas.polar.signed:  # only the square of the height above the mobile is known
            level = problem.poles.numpy()[:, 2:]
            above = position[:, 2:] - level
            squares = above**2 - (stations[:, 2:] - level) ** 2
            height = _Error(squares, 2 * above[..., None] * height.slopes, height.scale**2)

        excess_length = problem.sources.excess_length.numpy()[:, None]
        terms = [_Error(excess_length, jacobian[:, 3:4], self.excess_length * cell), height]
        if self.offset is not None:
            floor = _Error(offset, of_offset, self.offset * cell)
            terms[1:] = _either(height.square <= floor.square, height, floor)
        if problem.sources.mirror is not None:
            terms += self._of_mirror(problem.sources.mirror.numpy(), offset, of_offset, jacobian[:, 4:], cell)

        slopes = np.concatenate([term.slopes for term in terms], 1)
        errors = np.concatenate([term.values for term in terms], 1)
        weighted = np.concatenate([term.slopes * term.weight[:, None, None] for term in terms], 1).swapaxes(1, 2)
        return torch.from_numpy(weighted @ slopes), torch.from_numpy((weighted @ errors[..., None])[..., 0])

    def _of_mirror(
        self, mirror: np.ndarray, offset: np.ndarray, of_offset: np.ndarray, of_turn: np.ndarray, cell: float
    ) -> list["_Error"]:
        """For mirrors [L, 3] and offsets [L, 2] from the station, with slopes [L, 2, m] and [L, 1, m]."""
        turn, parity, _ = mirror.T
        along = np.stack([np.cos(turn / 2), np.sin(turn / 2)], 1)  # a mirror line at the angle a has the turn 2a
        across = np.stack([-np.sin(turn / 2), np.cos(turn / 2)], 1)
        error = (along * offset).sum(1, keepdims=True)
        slopes = along[:, None] @ of_offset + (across * offset).sum(1)[:, None, None] / 2 * of_turn
        single = _Error(error, slopes, self.along_wall * cell)
        square = _Error(np.sin(turn)[:, None], np.cos(turn)[:, None, None] * of_turn, self.turn)
        return _either(parity < 0, single, square)


class _Error(NamedTuple):
    """The cost log(1 + |e|²) of each of L features, for e = values / scale."""

    values: np.ndarray  # [L, n]
    slopes: np.ndarray  # [L, n, m]
    scale: float
    counts: np.ndarray | bool = True  # [L]

    @property
    def square(self) -> np.ndarray:
        """[L] |e|²."""
        return (self.values**2).sum(1) / self.scale**2

    @property
    def weight(self) -> np.ndarray:
        """[L] of |values|² / 2, which then has the cost's slope."""
        return self.counts * cauchy_weights(self.square) / self.scale**2


def _either(first: np.ndarray, one: _Error, other: _Error) -> list[_Error]:
    """One term where the mask [L] is true, and the other elsewhere."""
    return [one._replace(counts=first), other._replace(counts=~first)]


def cauchy_weights(squares: Numbers) -> Numbers:
    """w with which w e²/2 has the slope of log(1 + e²), at these e²."""
    return 2 / (1 + squares)
