"""Each station's first path, as a snapshot shows it with no map, and how well it would do as the LOS of a pose."""

import functools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from ..axes import kronecker, phasor
from ..model.batch import Value, each
from ..model.devices import HOST
from ..model.first_path import FirstPath
from ..model.geometry import Paths, on_array, on_station, trace
from ..model.profiles import Profiles
from ..model.state import Pose, rotation_matrix, wrap
from ..model.system import Model
from ..patterns import pattern_gains
from ..radio import SPEED_OF_LIGHT, axes_of
from ..spectra import peaks, power, wrapped

TURNS = 180  # beams of a sweep
AS_GOOD = 0.95  # of the best beam's power


@dataclass(frozen=True, eq=False)
class Sweep(Value):
    """[J] the best beams for the first paths: the share of the power that they gather, and their turns in radians."""

    share: Tensor
    arrival: Tensor
    departure: Tensor

    @property
    def turn(self) -> Tensor:
        """[J] the larger of the two."""
        return self.arrival.where(self.arrival.abs() >= self.departure.abs(), self.departure)


@dataclass(frozen=True, eq=False)
class Sightings(Value):
    """The first paths of one snapshot.

    Attributes:
        length: [J] metres, modulo the unambiguous range, or NaN where no path is clear.
        amplitudes: [J, M] the matched filter's output at that length, or zero.
        noise: [J] the variance of each of those.
    """

    length: Tensor
    amplitudes: Tensor
    noise: Tensor

    @staticmethod
    def of(model: Model, finder: FirstPath, profiles: Profiles, noise: Tensor) -> "Sightings":
        """Of samples with noise variances [J]. They must not be whitened, which hides strengths."""
        length = finder.measure(profiles, model.grid, model.radio)
        advance = phasor(torch.outer(length / SPEED_OF_LIGHT, model.radio.frequencies.double()))
        matched, _ = model.filters
        amplitudes = (advance[..., None] * matched).mT @ profiles.z
        return Sightings(length, amplitudes[:, 0].nan_to_num(0), noise)

    @cached_property
    def found(self) -> Tensor:
        """[J] whether a station has a first path."""
        return ~self.length.isnan()

    @cached_property
    def energy(self) -> Tensor:
        """[J] of each path, less that of the noise."""
        return self._powers.sub(self.noise, alpha=self.amplitudes.shape[1]).clamp(min=0)

    @cached_property
    def unit(self) -> Tensor:
        """[J, M] the amplitudes at unit norm, or zero."""
        return self.amplitudes * self._powers.clamp(min=1e-24).rsqrt()[:, None]

    @cached_property
    def _powers(self) -> Tensor:
        return power(self.amplitudes).sum(1)

    def lag(self, model: Model, lengths: Tensor, lateness: Tensor | None = None) -> Tensor:
        """[..., J] metres by which each comes after a LOS of these lengths [..., J], which a clock makes late."""
        expected = lengths if lateness is None else lengths + lateness
        return wrapped(self.length - expected, model.grid.reach)

    def strength(self, model: Model, paths: Paths) -> Tensor:
        """[..., J] the variance at 1 m that each would have, if it were this path [..., J]."""
        gain = model.gain(paths.length)
        if (patterns := model.radio.antenna_patterns) is not None:
            towards = power(pattern_gains(patterns, paths.arrival)).sum(-1) / patterns.abs().square().mean(1).sum()
            gain = gain * towards.clamp(min=0.1)
        return self.energy / gain

    def beam(self, responses: Tensor) -> Tensor:
        """[..., J] |aᴴx|² / |x|²: the share of each path's power that responses a [..., J, M] of unit norm gather."""
        return power(torch.linalg.vecdot(responses, self.unit.to(responses.dtype)))

    def swept(self, model: Model, paths: Paths) -> "Sweep":
        """Turns the arrivals and the departures of paths [J] about the vertical, each to its best beam."""
        turns, rotations = map(torch.from_numpy, _sweep())

        def swept(directions: Tensor) -> Tensor:
            return (directions.double() @ rotations).unflatten(1, (TURNS, 3)).transpose(0, 1)

        departure = None if paths.departure is None else swept(paths.departure)
        turned = Paths(paths.length.expand(TURNS, -1), swept(paths.arrival), departure)
        at_mobile, *at_station = array_factors(model, turned)
        unit = self.unit.to(at_mobile).unflatten(1, (at_mobile.shape[-1], -1))  # [J, A, B]
        share, arrival = _best(power(at_mobile.conj() @ unit).sum(-1), turns)
        if not at_station:
            return Sweep(share, arrival, torch.zeros_like(arrival))
        at_departure, departure = _best(power(at_station[0].conj() @ unit.mT).sum(-1), turns)
        return Sweep(share * at_departure, arrival, departure)


@functools.cache
def _sweep() -> tuple[np.ndarray, np.ndarray]:
    """The turns [n], and the matrices [3, n 3] that turn a row by each."""
    turns = wrap(torch.arange(TURNS, dtype=torch.double, device=HOST) * (2 * math.pi / TURNS))
    rotations = rotation_matrix(pad(turns[:, None], (0, 2)))
    return turns.numpy(), rotations.permute(2, 0, 1).reshape(3, -1).numpy()


def _best(beams: Tensor, turns: Tensor) -> tuple[Tensor, Tensor]:
    """[J] the best of beams [J, n] at turns [n], and the least turn to a peak that is as good: arrays have aliases."""
    best = beams.amax(1, keepdim=True)
    is_as_good = (peaks(beams) | (beams >= (1 - 1e-5) * best)) & (beams >= AS_GOOD * best)
    return best[:, 0], turns[turns.abs().where(is_as_good, torch.inf).argmin(1)]


def direct_paths(model: Model, pose: Pose) -> Paths:
    """[..., J] the lines of sight of poses [...]."""
    return trace(pose, model.direct_sources)


def quorum(model: Model) -> int:
    """How many first paths must fit one place to be lines of sight at any strength. Any two ranges meet somewhere."""
    has_bearings = math.prod(model.radio.snapshot_shape[1:]) > 1
    return 3 if has_bearings and model.clock is None else model.space.axes + 2


def array_responses(model: Model, paths: Paths) -> Tensor:
    """[n, J, M] of unit norm: the response of all pairs of antennas to paths [n, J]."""
    return kronecker(array_factors(model, paths)).transpose(0, 1)


def array_factors(model: Model, paths: Paths) -> list[Tensor]:
    """Responses of unit norm to paths [n, J]: [J, n, A] of the mobile's array, and [J, n, B] of any at the stations."""
    radio = model.radio
    paths = each(lambda field: field.transpose(0, 1), paths)
    departure = on_station(paths.departure, radio)
    _, *arrays = axes_of(radio, paths.delay, on_array(paths.arrival, radio), departure, None, None, inner_axes=0)
    return [normalize(axis.factor(torch.float32), dim=-1) for axis in arrays]
