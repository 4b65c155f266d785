"""Positions that the user gives: a rough one at the start, and exact ones as supervision."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .batch import Value
from .clock import DRIFT, OFFSET
from .distributions import Tails, cauchy_residual, normal
from .snapshot import Aiding
from .space import Space
from .state import State


@dataclass(frozen=True)
class Start(Value):
    """The prior f(x₀) of position, velocity and extras.

    Attributes:
        position_spread: standard deviation of a given position along each axis, in metres.
        velocity_spread: that of a given velocity, in m/s.
        free_velocity_spread: that of a velocity which is not given, about zero, in m/s.
        free_height_spread: that of a height which is not given, about the stations' mean, in metres.
        tails: the particles that allow for a position which is worse than it was said to be.
        speed_tails: the few that allow for a vehicle, where the velocity is not given.
    """

    position_spread: float
    velocity_spread: float
    free_velocity_spread: float
    free_height_spread: float = 3.0
    tails: Tails = Tails()
    speed_tails: Tails = Tails(share=0.1, wide=8.0)

    def within_a_cell(self, width: float) -> "Start":
        """The same, with some particles spread over a pulse of this width in metres, if that is wider.

        No other path can be taken for the LOS within it. Further out, a reflection that is stronger would be.
        """
        return self.replace(tails=Tails(share=0.25, wide=max(1, width / self.position_spread)))

    def sample(
        self, space: Space, centre: State, spreads: Tensor, count: int, moving: bool, generator: torch.Generator
    ) -> State:
        """Particles [count] about a state, with the position's spreads [3] in metres. `moving`: it has a velocity."""
        velocity_spread: Tensor | float = self.velocity_spread
        if not moving:
            velocity_spread = self.free_velocity_spread * self.speed_tails.scales(count, generator)
        position = centre.position + spreads * self.tails.scales(count, generator) * normal(generator, count, 3)
        velocity = centre.velocity + velocity_spread * normal(generator, count, 3).double()
        extra = {}
        for own in space.extras:
            spread = 0 if own.constant or own.name in (OFFSET, DRIFT) else own.spread  # those are not drawn
            extra[own.name] = centre.extra[own.name] + spread * normal(generator, count, own.size).double()
        return space.confine(State(position, centre.angles.expand(count, 3), velocity, extra))

    def residual(self, state: State, aiding: Aiding) -> Tensor:
        """[..., 6] Cauchy densities about the given start. They hold what nothing else does, and give way to data."""
        position = (state.position - aiding.rough_position) / self.position_spread
        velocity = (state.velocity - aiding.rough_velocity) / self.velocity_spread
        return cauchy_residual(torch.cat([position, velocity], -1) / 2**0.5)  # as sharp as Gaussians, at their centre


@dataclass(frozen=True)
class Supervision:
    """Known positions.

    Attributes:
        spread: how well they are known, in metres.
        velocity_gain: the share of a correction that the velocity takes up, if the step before was known too.
    """

    spread: float = 1e-3
    velocity_gain: float = 0.5

    def pin(self, particles: State, aiding: Aiding, follows_known: bool) -> State:
        """The particles [P] moved onto the known position. Weighing by so sharp a measurement would leave only one."""
        mean = particles.position.mean(0)
        centred = particles.position - mean
        pinned = aiding.known_position + self.spread * centred / centred.std(0).clamp(min=self.spread)
        velocity = particles.velocity
        if follows_known:
            velocity = velocity + (self.velocity_gain * (aiding.known_position - mean) / aiding.interval).nan_to_num(0)
        return particles.replace(position=torch.where(pinned.isnan(), particles.position, pinned), velocity=velocity)

    def residual(self, state: State, aiding: Aiding) -> Tensor:
        """[..., 3] the error over its standard deviation."""
        return (state.position - aiding.known_position) / self.spread
