"""How the mobile moves and turns between steps: f(x_k | x_{k-1}, z_o)."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .devices import sent
from .distributions import Tails, normal, uniform
from .protocols import Process
from .snapshot import Aiding, is_measured
from .state import Extra, State, rotation_matrix, wrap

COMPASS_BIAS = "compass_bias"


@dataclass(frozen=True)
class ConstantVelocity:
    """White acceleration a, with a mean a₀ and a trend a₁ in each step of length T:

        v' = ρ v + T a₀,    p' = p + T (ρ v + v') / 2 + T² a₁ / √12.

    A turn takes an acceleration in proportion to the speed, so a₀ has the standard deviation s = σ √(1 + |v|² / v_c²).

    That holds with ρ = 1 for steps of up to T₀. In a longer one a mobile gathers no more speed, and loses its course:

        ρ = exp(-(T - T₀) / H),    H = (v_c + |v|² / v_c) / σ,    var(T a₀) = (s T₀)² + (1 - ρ²) |v|² / n,

    for a mobile that moves along n axes.

    Attributes:
        acceleration: σ, along each axis, in m/s².
        trend: that of a₁, over that of a₀. It is 1 for an acceleration that is white within the step too. With none,
            sharply measured positions make the velocity swing further at every step.
        swerves: lets a few particles turn much harder than the rest. The residual is that of the rest.
        cruising: v_c in m/s, the speed from which turns outweigh all else. It is infinite for the paper's model.
        lasting: T₀ in seconds, or as long as σ takes to give `least_gain`. It is infinite for the paper's model.
        least_gain: m/s.
    """

    acceleration: float = 2.0
    trend: float = 1.0
    swerves: Tails = Tails(share=0.05, wide=3.0, narrow=0.76)  # of unit variance
    cruising: float = 3.0
    lasting: float = 0.15
    least_gain: float = 0.3

    def sample(self, state: State, aiding: Aiding, generator: torch.Generator) -> State:
        """A draw of the next position and velocity, for each of the particles [P]."""
        count = state.position.shape[0]
        seconds = float(aiding.interval)
        kept, spread = self._transition(state.velocity, aiding.interval.squeeze())
        spread = spread.float() * self.swerves.scales(count, generator)
        mean, trend = normal(generator, 2, count, 3).mul_(spread).double()
        velocity = kept.add(mean, alpha=seconds)
        position = state.position.add(kept + velocity, alpha=seconds / 2)
        position.add_(trend, alpha=self.trend * seconds**2 / math.sqrt(12))
        return state.replace(position=position, velocity=velocity)

    def residual(self, before: State, after: State, aiding: Aiding) -> Tensor:
        """[..., 6] a₀ and a₁ over their standard deviations."""
        interval = aiding.interval
        kept, spread = self._transition(before.velocity, interval)
        mean = (after.velocity - kept) / interval
        drift = after.position - before.position - interval / 2 * (kept + after.velocity)
        trend = drift * math.sqrt(12) / interval**2
        least_trend = 0.01  # with none at all, the residual would be infinite
        return torch.cat([mean, trend / max(self.trend, least_trend)], -1) / (spread * self.swerves.narrow)

    def _transition(self, velocity: Tensor, interval: Tensor) -> tuple[Tensor, Tensor]:
        """ρ v [..., 3], and the standard deviation [..., 1] of a₀."""
        squared_speed = velocity.square() @ velocity.new_ones((3, 1))
        growth = 1 + squared_speed / self.cruising**2
        spread = self.acceleration * growth.sqrt()
        lasting = max(self.lasting, self.least_gain / self.acceleration)
        if not (interval > lasting).any():
            return velocity, spread
        horizon = self.cruising * growth / self.acceleration
        share = ((lasting - interval).clamp(max=0) / horizon).exp()  # ρ
        axes = 2 + (velocity[..., 2:] != 0)
        variance = (spread * interval.clamp(max=lasting)).square() + (1 - share.square()) * squared_speed / axes
        return share * velocity, variance.sqrt() / interval


@dataclass(frozen=True)
class Attitude:
    """The three angles. One that is measured is drawn about its measurement, and any other takes a random walk:

        measured = θ' + bias + noise,    or    θ' = ρ θ + walk.

    The bias is in the yaw alone. ρ is 1 for the yaw, and exp(-T / settling) for the pitch and the roll.

    Attributes:
        noise: standard deviation of a measured angle, in radians.
        turning: that of an unmeasured yaw's change over one second, in radians.
        bias_spread: scale of the compass bias's Cauchy prior, in radians. None means that there is no bias.
        flying: whether the pitch and the roll are estimated. If not, each is its last measurement.
        tilting: standard deviation of one that is estimated and not measured, in radians.
        settling: seconds in which an unmeasured pitch or roll falls back towards level.
        first_yaw: the few particles that allow for a large bias in a track's first step, before the smoother knows it.
    """

    noise: float
    turning: float
    bias_spread: float | None = None
    flying: bool = False
    tilting: float = 0.2
    settling: float = 1.0
    first_yaw: Tails = Tails()

    @property
    def extras(self) -> tuple[Extra, ...]:
        """The compass bias, if there is one."""
        return () if self.bias_spread is None else (Extra(COMPASS_BIAS, self.bias_spread, constant=True),)

    def initial(self, state: State, aiding: Aiding, generator: torch.Generator) -> State:
        """The particles [P] with angles that owe nothing to an earlier step. An unmeasured yaw is uniform."""
        count = len(state.position)
        yaw = 2 * math.pi * uniform(generator, count, 1)
        tilts = self.flying * self.tilting * normal(generator, count, 2)
        noise = torch.from_numpy(self._figures[0]) * pad(self.first_yaw.scales(count, generator), (0, 2), value=1)
        drawn = self.measured(state, aiding) + noise * normal(generator, count, 3)
        return state.replace(angles=wrap(torch.where(drawn.isnan(), torch.cat([yaw, tilts], 1), drawn)))

    def sample(self, state: State, aiding: Aiding, generator: torch.Generator) -> State:
        """A draw of the next angles, for each of the particles [P]."""
        angles = state.angles
        kept, spread, orientation = sent((*self._transition(aiding), aiding.orientation), angles.device)
        centre = self._unbiased(orientation, state, 0).nan_to_num(0)  # all particles share the bias
        draws = normal(generator, angles.shape[0], 3 if self.flying else 1)  # on a level, the tilts have no spread
        drawn = torch.addcmul(centre, spread, draws.double()).addcmul_(kept, angles)
        return state.replace(angles=wrap(drawn))

    def residual(self, before: State, after: State, aiding: Aiding) -> Tensor:
        """[..., 3] each angle's error over its standard deviation, or NaN for one that is not estimated."""
        kept, spread = self._transition(aiding)
        mean = torch.where(aiding.orientation.isnan(), kept * before.angles, self.measured(after, aiding))
        return wrap(after.angles - mean) / spread.where(spread > 0, torch.nan)

    def measured(self, state: State, aiding: Aiding) -> Tensor:
        """[..., 3] the measured angles, less the state's compass bias."""
        return self._unbiased(aiding.orientation, state, ...).expand_as(state.angles)

    def _unbiased(self, orientation: Tensor, state: State, index: Any) -> Tensor:
        """Measured angles [..., 3] less the bias of the state at this index."""
        return orientation if self.bias_spread is None else orientation - pad(state.extra[COMPASS_BIAS][index], (0, 2))

    @cached_property
    def _figures(self) -> np.ndarray:
        """[4, 3] each angle's noise, the variance that it gains a second, that at which it settles, and log ρ / T."""
        yaw = [self.noise, self.turning**2, 0, 0]
        tilt = [self.noise, 0, self.tilting**2, -1 / self.settling] if self.flying else [0, 0, 0, 0]
        return np.array([yaw, tilt, tilt], float).T

    def _transition(self, aiding: Aiding) -> tuple[Tensor, Tensor]:
        """ρ and the standard deviation [..., 3] of the next angles. ρ is zero for one that is measured."""
        noise, walking, settled, rate = self._figures
        interval = aiding.interval.numpy()
        kept = np.exp(interval * rate)
        walk = np.sqrt(interval * walking + settled * (1 - kept**2))
        missing = np.isnan(aiding.orientation.numpy())
        return torch.from_numpy(kept * missing), torch.from_numpy(np.where(missing, walk, noise))


@dataclass(frozen=True)
class Odometry:
    """A motion model, and on top of it the measured mean velocity in the mobile's frame:

        odometry = Rᵀ (p' - p) / T + noise,    with R half-way between the two steps' angles.

    Each axis counts where it is measured. The filter takes the odometry as far sharper than the motion model.

    Attributes:
        motion: moves the mobile along the other axes.
        noise: standard deviation along each axis at rest, in m/s.
        slip: what is added to that, as a share of the speed.
    """

    motion: Process
    noise: float
    slip: float = 0.02

    def sample(self, before: State, turned: State, aiding: Aiding, generator: torch.Generator) -> State:
        """The motion model's draw from `turned`, which is `before` with its next angles, set right by the odometry."""
        after = self.motion.sample(turned, aiding, generator)
        if not is_measured(aiding.odometry):
            return after
        aiding = sent(aiding, after.position.device)
        rotation = self._rotation(before, after)
        drawn = aiding.odometry + self._spread(aiding) * normal(generator, len(after.position), 3)
        missed = (drawn - self._velocity(before, after, rotation, aiding)).nan_to_num(0)
        correction = (rotation @ missed[..., None])[..., 0]  # m/s, along the world's axes
        position = after.position + aiding.interval * correction
        return after.replace(position=position, velocity=after.velocity + correction)

    def residual(self, before: State, after: State, aiding: Aiding) -> Tensor:
        """The motion model's residual, then three for the odometry if any step has it."""
        own = self.motion.residual(before, after, aiding)
        if not is_measured(aiding.odometry):
            return own
        velocity = self._velocity(before, after, self._rotation(before, after), aiding)
        return torch.cat([own, (velocity - aiding.odometry) / self._spread(aiding)], -1)

    def _spread(self, aiding: Aiding) -> Tensor:
        return self.noise + self.slip * aiding.odometry.nan_to_num(0).norm(dim=-1, keepdim=True)

    @staticmethod
    def _rotation(before: State, after: State) -> Tensor:
        return rotation_matrix(before.angles + wrap(after.angles - before.angles) / 2)

    @staticmethod
    def _velocity(before: State, after: State, rotation: Tensor, aiding: Aiding) -> Tensor:
        """[..., 3] Rᵀ (p' - p) / T."""
        return ((after.position - before.position)[..., None, :] @ rotation)[..., 0, :] / aiding.interval
