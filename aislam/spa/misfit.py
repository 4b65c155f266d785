"""The error of the model, as the first paths show it, and what that adds to the position's covariance."""

import math
from dataclasses import dataclass

import numpy as np

from ..model.batch import Value
from ..model.geometry import NEAR_FIELD
from ..model.state import Pose
from ..model.system import Model
from .referee import Hearing
from .sighting import Sightings

LEAST_VARIANCE = 1e-10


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

    lag: np.ndarray
    turn: np.ndarray
    wavefront: np.ndarray
    squares: np.ndarray
    weight: np.ndarray
    unsighted: float

    @staticmethod
    def blank(model: Model) -> "Residuals":
        """Before the first step."""
        zeros = np.zeros(len(model.stations))
        wavefront = np.zeros((len(zeros), math.prod(model.radio.snapshot_shape[1:])), complex)
        return Residuals(zeros, zeros, wavefront, np.zeros((3, len(zeros))), zeros, 0.0)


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
        self, model: Model, before: Residuals, sightings: Sightings, hearing: Hearing, seconds: float, speed: float
    ) -> Residuals:
        """After one more snapshot, so many seconds later and at this speed in m/s."""
        counted = hearing.direct & (np.abs(hearing.lag) < self.furthest + model.width)
        if not counted.any():
            return before.replace(unsighted=before.unsighted + seconds * speed)
        weight = counted * -math.expm1(-seconds / self.lasting)
        lag = before.lag + weight * (np.where(counted, hearing.lag, 0) - before.lag)
        turn = before.turn + weight * (hearing.turn.clip(-self.widest_turn, self.widest_turn) - before.turn)
        wavefront = before.wavefront + weight[:, None] * (_departure(sightings, hearing) - before.wavefront)

        # A running mean keeps the share w / (2 - w) of the noise's variance.
        variance = sightings.noise.numpy()
        energy = np.where(counted, np.maximum(sightings.energy.numpy(), variance), 1)
        noise = weight / (2 - weight) * variance / energy  # over the SNR
        of_lag = lag**2 - noise * (3 * model.width**2 / (2 * math.pi**2))
        of_wavefront = (np.abs(wavefront) ** 2).sum(1) - noise * (wavefront.shape[1] - 1)
        squares = np.array([of_lag, turn**2, of_wavefront]) * counted
        kept = np.where(counted, math.exp(-seconds / self.memory), 1)
        return Residuals(lag, turn, wavefront, kept * before.squares + squares, kept * before.weight + counted, 0.0)

    def covariance(self, model: Model, residuals: Residuals, pose: Pose) -> np.ndarray:
        """[3, 3] m² at a pose."""
        covariance = np.zeros((3, 3))
        if not (residuals.squares > 0).any():
            return covariance
        axes = model.space.axes
        stations = np.flatnonzero(residuals.weight)
        offsets = model.stations.numpy()[stations] - pose.position.numpy()
        lengths = np.maximum(np.linalg.norm(offsets, axis=1, keepdims=True), NEAR_FIELD)
        towards = offsets / lengths

        # The track fits some ranges at the cost of the others, so they share one variance.
        of_lag = max(residuals.squares[0].sum() / residuals.weight.sum(), LEAST_VARIANCE)
        ranges = towards[:, :axes]
        if model.clock is not None:  # the offsets take their part
            ranges = ranges - ranges.mean(0) if model.clock.count == 1 else 0 * ranges
        information = ranges.T @ ranges / of_lag

        # A move turns the direction t to a station by (I - t tᵀ) / d. An elevation is too weak a range to count.
        along = towards[:, :axes] / np.maximum(np.linalg.norm(towards[:, :axes], axis=1, keepdims=True), 1e-12)
        slopes = _square_to(towards)[..., :axes] @ _square_to(along) / lengths[..., None]  # [J, 3, axes]
        information += (slopes.swapaxes(1, 2) @ _of_bearings(model, residuals, pose, stations) @ slopes).sum(0)

        values, vectors = np.linalg.eigh(information)
        values = np.maximum(values, 0)
        least = (self.unfixed * (self.furthest + model.width)) ** -2
        variances = values / (values + least) ** 2  # 1 / value, but zero at zero
        covariance[:axes, :axes] = vectors * variances @ vectors.T
        return covariance * (1 + residuals.unsighted / self.doubling) ** 2


def _of_bearings(model: Model, residuals: Residuals, pose: Pose, stations: np.ndarray) -> np.ndarray:
    """[n, 3, 3] the information on the direction to each of n stations, along the world's axes.

    The wavefront's error spreads over the antennas at both ends, and acts on the bearings as noise would.
    """
    squares = residuals.squares[1:, stations] / residuals.weight[stations]
    of_turn, of_wavefront = np.maximum(squares, LEAST_VARIANCE)[..., None, None]
    freedom = max(1, sum(count - 1 for count in model.radio.snapshot_shape[1:]))
    metric = model.sensitivity.numpy()[..., 1:, 1:]
    metric = metric if metric.ndim == 2 else metric[stations]
    rotation = pose.rotation.numpy()
    both_ends = rotation @ metric[..., :3, :3] @ rotation.T
    if metric.shape[-1] > 3:
        both_ends = both_ends + metric[..., 3:, 3:]
    return both_ends / (of_wavefront / (2 * freedom) + of_turn * metric.max((-2, -1), keepdims=True))


def _square_to(directions: np.ndarray) -> np.ndarray:
    """[n, d, d] I - u uᵀ, for directions u [n, d]."""
    return np.eye(directions.shape[1]) - directions[:, :, None] * directions[:, None]


def _departure(sightings: Sightings, hearing: Hearing) -> np.ndarray:
    """[J, M] x conj(g) / |g| - a |g| with the phases of a taken off, for amplitudes x of unit norm and g = aᴴx."""
    responses = hearing.responses
    unit = sightings.unit.numpy()
    gathered = (responses.conj() * unit).sum(-1, keepdims=True)
    turned_back = unit * np.exp(-1j * np.angle(gathered * responses))
    return (turned_back - np.abs(gathered * responses)) * (responses != 0)
