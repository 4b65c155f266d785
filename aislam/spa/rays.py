"""The strongest paths of one snapshot, with their bearings at both ends."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..axes import phasor
from ..model.batch import each
from ..model.geometry import Paths
from ..model.snapshot import Rays
from ..model.state import Pose, rotation_matrix, wrap
from ..model.system import Model
from ..radio import SPEED_OF_LIGHT
from ..spectra import peaks, power, top, wrapped
from .sighting import Sightings, array_factors

READINGS = 4  # of a ray: two azimuths at either end


@dataclass(frozen=True)
class _Beams:
    """The best pair of beams for what arrives at one delay.

    Attributes:
        arrivals, departures: [J, n] the power at each azimuth of one end, through the other end's best beam.
        path: [J, M] the part of the amplitudes that the pair gathers.
    """

    arrivals: Tensor
    departures: Tensor
    path: Tensor

    @staticmethod
    def of(amplitudes: Tensor, at_mobile: Tensor, at_station: Tensor) -> "_Beams":
        """Of amplitudes X [J, A, B], for responses a [J, n, A] and b [J, n, B]. Each end maximises |aᴴ X b̄| in turn."""
        a = _best(at_mobile, power(at_mobile.conj() @ amplitudes).sum(-1))
        for _ in range(2):
            departures = power(at_station.conj() @ amplitudes.mT @ a.conj())[..., 0]
            b = _best(at_station, departures)
            arrivals = power(at_mobile.conj() @ (amplitudes @ b.conj()))[..., 0]
            a = _best(at_mobile, arrivals)
        gathered = a.mH @ amplitudes @ b.conj()
        return _Beams(arrivals, departures, (a @ gathered @ b.mT).flatten(1))


def _best(responses: Tensor, powers: Tensor) -> Tensor:
    """[J, A, 1] the one of the responses [J, n, A] that has the most power [J, n]."""
    return responses.take_along_dim(powers.argmax(1)[:, None, None], 1).mT


@dataclass(frozen=True)
class RayFinder:
    """Takes each station's strongest path, subtracts it, and repeats.

    Attributes:
        count: K, of a station's rays.
        beams: how many azimuths are tried at either end.
        false_alarm: the probability that noise alone gives a ray.
        most_snr: that a bearing is credited with, since a real wavefront is never quite plane.
        alike: the share of the best beam's power from which another peak is its alias.
        least_spread: of a ray's length, in pulse widths.
    """

    count: int = 8
    beams: int = 720
    false_alarm: float = 0.01
    most_snr: float = 100.0
    alike: float = 0.9
    least_spread: float = 0.1

    def __call__(self, model: Model, z: Tensor, sightings: Sightings, expected: Pose) -> Rays:
        """[J, K] of samples z [J, F, M] in white noise.

        The expected pose gives the tilt of the array, and the rough lengths that elevations and spreads follow from.
        """
        radio = model.radio
        rest = (z / sightings.noise.sqrt()[:, None, None]).nan_to_num(0, 0, 0).to(torch.cfloat)
        first = sightings.length
        found = []
        for _ in range(self.count):
            profile = model.grid.profile(rest, radio.spectrum)
            measured = top(profile, profile.argmax(1)).nan_to_num(0) * model.grid.step
            first = first.where(~first.isnan(), measured)
            length = model.los_lengths(expected.position) + wrapped(measured - first, model.grid.reach)
            paths, level_length = self._fan(model, length, expected)

            delay = phasor(measured[:, None] / -SPEED_OF_LIGHT * radio.frequencies.double())
            pulse = normalize(delay * radio.spectrum, dim=1).to(rest)[..., None]  # [J, F, 1]
            amplitudes = (pulse.mH @ rest).view(-1, *radio.snapshot_shape[1:])
            beams = _Beams.of(amplitudes, *array_factors(model, paths))
            rest = rest - pulse * beams.path[:, None]
            found.append(self._ray(model, beams, level_length))
        return each(lambda *fields: torch.stack(fields, 1), *found)

    def none(self, like: Tensor) -> Rays:
        """[..., J, K] of no precision, for a tensor [..., J]."""
        readings = like.new_zeros((*like.shape, self.count, READINGS))
        return Rays(readings[..., 0], readings, readings, readings[..., 0])

    def _azimuths(self, device: torch.device) -> Tensor:
        return torch.arange(self.beams, dtype=torch.double, device=device) * (2 * math.pi / self.beams)

    def _fan(self, model: Model, length: Tensor, expected: Pose) -> tuple[Paths, Tensor]:
        """Paths [n, J] of these lengths [J] along every azimuth, and the lengths [J] as seen from above.

        An upright wall leaves a path's slope as it is.
        """
        rise = model.stations[:, 2] - expected.position[2]
        length = length.maximum(rise.abs() + self.least_spread * model.width)
        up = rise / length
        level = (1 - up.square()).sqrt()
        azimuths = self._azimuths(length.device)[:, None]
        x = level * azimuths.cos()
        y = level * azimuths.sin()
        tilt = rotation_matrix(expected.angles * expected.angles.new_tensor([0, 1, 1]))
        arrival = torch.stack([x, y, up.expand_as(x)], -1) @ tilt
        departure = torch.stack([x, y, -up.expand_as(x)], -1)
        return Paths(length.expand_as(x), arrival, departure), length * level

    def _ray(self, model: Model, beams: _Beams, length: Tensor) -> Rays:
        """[J] of these lengths [J]. An error in either bearing moves the mobile by about half the length times it."""
        snr = power(beams.path).sum(1)
        least_snr = math.log(len(model.grid.lengths) * beams.path.shape[1] / self.false_alarm)
        arrivals, of_arrival = self._bearings(beams.arrivals, snr)
        departures, of_departure = self._bearings(beams.departures, snr)
        variance = (self.least_spread * model.width) ** 2 + (length / 2).square() * (of_arrival + of_departure)
        precision = variance.reciprocal().where(snr > least_snr, 0)
        return Rays(length, arrivals.repeat(1, 2), departures.repeat_interleave(2, 1), precision)

    def _bearings(self, powers: Tensor, snr: Tensor) -> tuple[Tensor, Tensor]:
        """The best azimuth of beams [J, n] and its alias or itself, as [J, 2]; and the variance [J] about those."""
        azimuths = self._azimuths(powers.device)
        shares = (powers / powers.amax(1, keepdim=True)).nan_to_num(0)
        best = (shares * peaks(shares)).topk(2)
        both = azimuths[best.indices.where(best.values > self.alike, best.indices[:, :1])]
        posterior = (shares * snr.clamp(max=self.most_snr)[:, None]).softmax(1)
        gaps = wrap(azimuths[:, None] - both[:, None]).abs().amin(-1)
        return both, (posterior * gaps.square()).sum(1)
