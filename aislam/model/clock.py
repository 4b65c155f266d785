"""A mobile whose clock is not the stations'. Offsets count in metres, as the length that they add to every path."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..radio import SPEED_OF_LIGHT
from ..spectra import delayed
from .devices import numbers_like
from .distributions import heavy_tailed
from .snapshot import Aiding, Snapshot
from .state import Extra, State

OFFSET = "clock_offset"  # metres
DRIFT = "clock_drift"  # m/s


def lateness(state: State, aiding: Aiding) -> Tensor | None:
    """[..., J] metres: what is left of each station's offset in its samples. None if the clock is synchronised."""
    return None if aiding.turned_back is None else state.extra[OFFSET] - aiding.turned_back


def turned_back(snapshot: Snapshot, offsets: Tensor, frequencies: Tensor) -> Snapshot:
    """The snapshot with offsets [n] taken out of its samples. Float32 then holds the rest, however far they drift."""
    offsets = offsets.expand(len(snapshot.z))
    z = delayed(snapshot.z, frequencies, -offsets / SPEED_OF_LIGHT)
    return snapshot.replace(z=z, aiding=snapshot.aiding.replace(turned_back=offsets))


@dataclass(frozen=True)
class Clock:
    """n offsets b, which drift at rates r:

        b' = b + T r + walk,    r' = r + drift walk.

    The walk has heavy tails, since clocks jump. An offset that is new in every packet has no drift and no memory.

    Attributes:
        count: n, which is 1 for an offset that all stations share, and else J.
        remembers: False if every snapshot has new offsets.
        walk, drift_walk: standard deviations over one second, in metres and m/s.
        offset_spread, drift_spread: those at the start, which are 100 ns and 100 ppb.
        outlier: how many standard deviations of the walk it takes for its density to turn heavy-tailed.
    """

    count: int
    remembers: bool
    walk: float
    drift_walk: float
    offset_spread: float = 100e-9 * SPEED_OF_LIGHT
    drift_spread: float = 100e-9 * SPEED_OF_LIGHT
    outlier: float = 7.0

    @property
    def extras(self) -> tuple[Extra, ...]:
        """The offsets, and their drifts if they have any."""
        offset = Extra(OFFSET, self.offset_spread, self.count)
        return (offset, Extra(DRIFT, self.drift_spread, self.count)) if self.remembers else (offset,)

    def per_clock(self, values: Tensor) -> Tensor:
        """[..., n, P] of values [..., J, P], summed over the stations that share an offset."""
        return values.sum(-2, keepdim=True) if self.count == 1 else values

    def initial_covariance(self, like: Tensor) -> Tensor:
        """[n, 2, 2] of each offset and its drift."""
        spreads = numbers_like(like, [self.offset_spread, self.drift_spread])
        return spreads.square().diag().repeat(self.count, 1, 1)

    def expected(self, state: State, interval: Tensor) -> Tensor:
        """[..., n] the mean offsets after an interval [1] in seconds."""
        if not self.remembers:
            return torch.zeros_like(state.extra[OFFSET])
        return state.extra[OFFSET] + interval * state.extra[DRIFT]

    def predicted_covariance(self, covariance: Tensor, interval: Tensor) -> Tensor:
        """[n, 2, 2] F P Fᵀ + Q, as in a Kalman filter."""
        if not self.remembers:
            return self.initial_covariance(covariance)
        transition = covariance.new_ones(2).diag() + interval.diag(1)
        noise = interval * numbers_like(covariance, [self.walk, self.drift_walk]).square()
        return transition @ covariance @ transition.T + noise.diag()

    def residual(self, before: State, after: State, aiding: Aiding) -> Tensor:
        """[..., 2n] the two walks over their standard deviations, or [..., 0] with no memory."""
        if not self.remembers:
            return after.extra[OFFSET][..., :0]
        root = aiding.interval.sqrt()
        walk = (after.extra[OFFSET] - self.expected(before, aiding.interval)) / (self.walk * root)
        drift_walk = (after.extra[DRIFT] - before.extra[DRIFT]) / (self.drift_walk * root)
        return torch.cat([heavy_tailed(walk, self.outlier), drift_walk], -1)
