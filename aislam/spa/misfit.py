"""The error of the model, as the first paths show it, and what that adds to the position's covariance."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..model.batch import Value
from ..model.geometry import trace_jacobian
from ..model.sensitivity import sensitivity
from ..model.state import Pose
from ..model.system import Model
from ..spectra import power
from .referee import Hearing
from .sighting import Sightings


@dataclass(frozen=True, eq=False)
class Residuals(Value):
    """What the track leaves of the lines of sight.

    Attributes:
        lag, turn: [J] running means of those in `Hearing`, in metres and radians.
        wavefront: [J, M] the same of the amplitudes' departure from a plane wave, over their norm.
        squares: [3, J] of those three, less what noise gives, summed over a fading past.
        weight: [J] that of those sums.
        unsighted: metres travelled since the last LOS.
    """

    lag: Tensor
    turn: Tensor
    wavefront: Tensor
    squares: Tensor
    weight: Tensor
    unsighted: Tensor

    @staticmethod
    def blank(model: Model) -> "Residuals":
        """Before the first step."""
        zeros = model.stations.new_zeros
        stations = len(model.stations)
        wavefront = zeros((stations, math.prod(model.radio.snapshot_shape[1:])), dtype=torch.cdouble)
        return Residuals(zeros(stations), zeros(stations), wavefront, zeros((3, stations)), zeros(stations), zeros(()))


@dataclass(frozen=True)
class Misfit:
    """The filter averages noise away, but not an error that stays: unresolved paths, a wall's delay, a bent wavefront.

    The part of the residuals that outlasts `lasting` is taken as the size of such errors, in every station's range and
    bearings. With J their slopes by the position, R their variances, and s the distance since the last LOS, the
    position has the further covariance

        (1 + s / doubling)² (Jᵀ R⁻¹ J)⁻¹.

    Attributes:
        lasting: seconds over which residuals are averaged.
        memory: seconds over which the squares of those means are.
        furthest: metres, beside a pulse width. A path with a greater lag is not counted.
        widest_turn: radians that a turn counts for at the most.
        unfixed: how many times the furthest lag a direction's error must be, to be left to the filter. The lines of
            sight do not fix the position along it.
        doubling: metres.
    """

    lasting: float = 0.5
    memory: float = 3.0
    furthest: float = 1.0
    widest_turn: float = math.radians(25)
    unfixed: float = 3.0
    doubling: float = 2.0

    def updated(
        self, model: Model, before: Residuals, sightings: Sightings, hearing: Hearing, seconds: Tensor, speed: Tensor
    ) -> Residuals:
        """After one more snapshot, so many seconds later and at this speed in m/s."""
        counted = hearing.direct & (hearing.lag.abs() < self.furthest + model.width)
        if not counted.any():
            return before.replace(unsighted=before.unsighted + seconds * speed)
        weight = counted * (1 - (-seconds / self.lasting).exp())
        lag = before.lag.lerp(hearing.lag.nan_to_num(0), weight)
        turn = before.turn.lerp(hearing.turn.clamp(-self.widest_turn, self.widest_turn), weight)
        wavefront = before.wavefront + weight[:, None] * (_departure(sightings, hearing) - before.wavefront)

        # A running mean keeps the share w / (2 - w) of the noise's variance.
        noise = weight / (2 - weight) * sightings.noise / sightings.energy  # over the SNR
        of_lag = lag.square() - noise * 3 * model.width**2 / (2 * math.pi**2)
        of_wavefront = power(wavefront).sum(1) - noise * (wavefront.shape[1] - 1)
        squares = torch.stack([of_lag, turn.square(), of_wavefront]).where(counted, 0)
        kept = (-seconds * counted / self.memory).exp()
        total = kept * before.weight + counted
        return Residuals(lag, turn, wavefront, kept * before.squares + squares, total, 0 * before.unsighted)

    def covariance(self, model: Model, residuals: Residuals, pose: Pose) -> Tensor:
        """[3, 3] m² at a pose."""
        stations = residuals.weight > 0
        axes = model.space.axes
        covariance = pose.position.new_zeros((3, 3))
        if not (residuals.squares > 0).any():
            return covariance

        # The track fits some ranges at the cost of the others, so they share one variance.
        of_lag = (residuals.squares[0].sum() / residuals.weight.sum()).clamp(min=1e-10)
        of_turn, of_wavefront = (residuals.squares[1:] / residuals.weight).clamp(min=1e-10)[..., None, None]
        slopes = trace_jacobian(pose, model.direct_sources)[..., :axes]  # [J, rows, axes]

        # The wavefront's error spreads over the antennas at both ends, and acts on the bearings as noise would.
        freedom = max(1, sum(count - 1 for count in model.radio.snapshot_shape[1:]))
        metric = sensitivity(model.radio)[..., 1:, 1:] * (2 * freedom / of_wavefront)
        metric = metric / (1 + of_turn * metric.amax((-2, -1), keepdim=True))  # with the turns' variance added
        along = normalize(slopes[:, :1], dim=-1)
        across = slopes[:, 1:] - slopes[:, 1:] @ along.mT @ along  # an elevation is too weak a range to count
        information = (across.mT @ metric @ across)[stations].sum(0)
        ranges = slopes[stations, 0]
        if model.clock is not None:  # the offsets take their part
            ranges = ranges - ranges.mean(0) if model.clock.count == 1 else 0 * ranges
        information = information + ranges.T @ ranges / of_lag

        values, vectors = torch.linalg.eigh(information)
        least = (self.unfixed * (self.furthest + model.width)) ** -2
        variances = values.clamp(min=0) / (values.clamp(min=0) + least).square()  # 1 / value, but zero at zero
        covariance[:axes, :axes] = vectors * variances @ vectors.T
        return covariance * (1 + residuals.unsighted / self.doubling).square()


def _departure(sightings: Sightings, hearing: Hearing) -> Tensor:
    """[J, M] x conj(g) / |g| - a |g| with the phases of a taken off, for amplitudes x of unit norm and g = aᴴx."""
    responses = hearing.responses.to(torch.cdouble)
    unit = normalize(sightings.amplitudes, dim=-1)
    gathered = (responses.conj() * unit).sum(-1, keepdim=True)
    return (unit * gathered.sgn().conj() - responses * gathered.abs()) * responses.sgn().conj()
