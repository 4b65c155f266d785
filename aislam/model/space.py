"""Which of the state's coordinates are free. Storage is always 3-D, so planar SLAM is a choice and no second path."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .batch import each
from .clock import OFFSET
from .devices import HOST, sent
from .state import Extra, Placed, State, wrap


@dataclass(frozen=True)
class Moments:
    """The MMSE estimate, and the covariance [3, 3] of its position in m²."""

    mean: State
    position_covariance: Tensor

    @cached_property
    def pose(self) -> Placed:
        """That of the mean."""
        return Placed(self.mean.position, self.mean.angles)

    @cached_property
    def variance(self) -> float:
        """m², the trace of that."""
        return float(self.position_covariance.trace())


class Space:
    """Turns differences of states into vectors, and back.

    A vector holds, in this order, the pose (position, then angles), any clock offsets, the velocity, the other extras
    that vary, and the constant ones. On a level, the height, the vertical velocity, the pitch and the roll are not
    among them.

    Attributes:
        level: the mobile's height in metres, or None if it flies.
        axes, turns: how many coordinates of the position, and how many angles, are free.
        pose_size, heard_size, step_size, size: where in a vector these end: the pose, what the radio hears, the varying
            part, and the whole.
    """

    def __init__(self, level: float | None, extras: Sequence[Extra], device: torch.device) -> None:
        self.level = level
        self.extras = sorted(extras, key=lambda extra: (extra.constant, extra.name != OFFSET))
        self.constants = [extra for extra in self.extras if extra.constant]
        self.axes = 3 if level is None else 2
        self.turns = 3 if level is None else 1
        self._widths = [3, 3, 3, *(extra.size for extra in self.extras)]
        stored = sum(self._widths)
        clocks = sum(extra.size for extra in self.extras if extra.name == OFFSET)
        heard = [*range(self.axes), *range(3, 3 + self.turns), *range(9, 9 + clocks)]
        free = [*heard, *range(6, 6 + self.axes), *range(9 + clocks, stored)]
        self.pose_size = self.axes + self.turns
        self.heard_size = len(heard)
        self.size = len(free)
        self.step_size = self.size - sum(extra.size for extra in self.constants)
        self._embedding = sent(torch.eye(stored, dtype=torch.float64, device=HOST)[free], device)  # [size, stored]

    def plus(self, state: State, change: Tensor) -> State:
        """The state moved by a vector [..., n]. A short vector leaves the later coordinates as they are."""
        position, angles, velocity, *extras = (change @ self._embedding[: change.shape[-1]]).split(self._widths, -1)
        extra = {own.name: state.extra[own.name] + value for own, value in zip(self.extras, extras, strict=True)}
        return State(state.position + position, state.angles + angles, state.velocity + velocity, extra)

    def minus(self, state: State, other: State) -> Tensor:
        """[..., size] the vector that moves `other` to `state`, turning the short way round."""
        difference = each(torch.sub, state, other)
        parts = [difference.position, wrap(difference.angles), difference.velocity]
        parts += [difference.extra[own.name] for own in self.extras]
        return torch.cat(parts, -1) @ self._embedding.T

    def constants_of(self, state: State) -> Tensor:
        """[..., size - step_size] the constant extras."""
        return torch.cat([state.position[..., :0], *(state.extra[own.name] for own in self.constants)], -1)

    def confine(self, state: State) -> State:
        """The state put back on the mobile's level, if it has one."""
        if self.level is None:
            return state
        return state.replace(position=self.on_level(state.position), velocity=_at_height(state.velocity, 0))

    def on_level(self, position: Tensor) -> Tensor:
        """Positions [..., 3] with the mobile's level as their height, if it has one."""
        return position if self.level is None else _at_height(position, self.level)


def _at_height(vectors: Tensor, height: float) -> Tensor:
    """Vectors [..., 3] with this as their last part."""
    vectors = vectors.clone(memory_format=torch.contiguous_format)
    vectors[..., 2].fill_(height)
    return vectors


def moments(particles: State) -> Moments:
    """x̂ = Σ_p x_p / P of equally weighted particles [P], and the covariance of their positions.

    Sums count from the first particle, so what all particles share comes out exactly. An angle's mean is circular, so
    that a few particles on an array's alias, which faces the other way, do not turn it.
    """
    first = particles[0]
    position, covariance = position_moments(particles.position)
    turns = (particles.angles - first.angles).float()
    angles = wrap(first.angles + torch.atan2(turns.sin().sum(0), turns.cos().sum(0)))
    extra = {name: own + (particles.extra[name] - own).mean(0) for name, own in first.extra.items()}
    return Moments(State(position, angles, particles.velocity.mean(0), extra), covariance)


def position_moments(positions: Tensor) -> tuple[Tensor, Tensor]:
    """The mean [3] and the covariance [3, 3] of positions [P, 3]."""
    first = positions[0]
    offsets = positions - first
    mean = offsets.mean(0)
    return first + mean, torch.addr(offsets.T @ offsets, mean, mean, beta=1 / offsets.shape[0], alpha=-1)
