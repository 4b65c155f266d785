"""A motion model and a measurement of your own, passed in without touching aislam.

A cart moves along its heading only, and now and then hears how far it is from a beacon. Both
carry the track through three seconds in which the radio hears nothing.
"""

import dataclasses

import numpy as np
import torch
from torch import Tensor

import aislam
from aislam.model import Aiding, State
from aislam.simulation import corner, simulate


class Cart:
    """The velocity points along the heading, and only the speed wanders:

    s' = s + T a,    v' = s' · forward + skid,    p' = p + T (v + v') / 2 + jitter.
    """

    acceleration = 0.5  # m/s²
    skid = 0.03  # m/s
    jitter = 0.003  # m

    def sample(self, state: State, aiding: Aiding, generator: torch.Generator) -> State:
        """For the filter. The particles [P] come with their new angles."""
        count = len(state.position)
        push, skid, jitter = torch.randn((count, 7), generator=generator, dtype=torch.float64).split([1, 3, 3], 1)
        speed = state.velocity.norm(dim=-1, keepdim=True) + aiding.interval * self.acceleration * push
        velocity = speed * state.rotation[..., 0] + self.skid * skid
        position = state.position + aiding.interval * (state.velocity + velocity) / 2 + self.jitter * jitter
        return state.replace(position=position, velocity=velocity)

    def residual(self, before: State, after: State, aiding: Aiding) -> Tensor:
        """For the smoother and the bound: the same random numbers, worked out backwards."""
        own_velocity = (after.velocity[..., None, :] @ after.rotation)[..., 0, :]
        speed, sideways, _ = own_velocity.split(1, -1)
        speed_spread = ((aiding.interval * self.acceleration) ** 2 + self.skid**2).sqrt()
        push = (speed - before.velocity.norm(dim=-1, keepdim=True)) / speed_spread
        drift = after.position - before.position - aiding.interval * (before.velocity + after.velocity) / 2
        return torch.cat([push, sideways / self.skid, drift / self.jitter], -1)


@dataclasses.dataclass
class Beacon:
    """The measured distance from a point. In a step without one it is NaN, and so is the residual."""

    position: Tensor  # [3] metres
    spread = 0.05  # m

    @property
    def inputs(self) -> dict[str, int]:
        """The name of each measurement, and how many numbers it has."""
        return {"range": 1}

    def residual(self, state: State, aiding: Aiding) -> Tensor:
        """For the filter, the smoother and the bound."""
        distance = (state.position - self.position).norm(dim=-1, keepdim=True)
        return (distance - aiding.extra["range"]) / self.spread


recording = simulate(dataclasses.replace(corner(), silence=(3, 6)), seed=0)[:90]
beacon = Beacon(torch.tensor([12.0, -4.0, 0.0]))
ranges = np.linalg.norm(recording.true_positions - beacon.position[:2].numpy(), axis=1)
ranges += np.random.default_rng(0).normal(0, beacon.spread, len(ranges))
ranges[np.arange(len(ranges)) % 5 > 0] = np.nan  # twice a second

choices = {
    "built-in parts": {},
    "own motion model": {"motion": Cart()},
    "and the beacon": {"motion": Cart(), "factors": [beacon], "aiding": {"range": ranges}},
}
for name, parts in choices.items():
    track, _ = aislam.run(recording, aislam.Settings(particles=2000), **parts)
    errors = np.linalg.norm(track.positions - recording.true_positions, axis=1)[10:]
    print(f"{name}: RMSE {100 * np.sqrt(np.mean(errors**2)):.1f} cm")
