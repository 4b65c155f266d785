"""Finding the mobile from one snapshot's first paths, at the start or while the track is in doubt."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..model.batch import Batch
from ..model.directions import ring, sphere
from ..model.state import Pose
from ..model.system import Model
from ..pieces import pieces
from ..spectra import wrapped
from .sighting import Sightings, array_responses, direct_paths, quorum


@dataclass(frozen=True, eq=False)
class Places(Batch):
    """[n] places where the mobile may be.

    Attributes:
        position, angles: [n, 3] metres and radians.
        score: nats by which the first paths fit there better than reflections would.
        is_supported: one of the usual strength is a LOS there, or too many weak ones for chance.
    """

    position: Tensor
    angles: Tensor
    score: Tensor
    is_supported: Tensor


@dataclass(frozen=True)
class Acquisition:
    """Scores places by the first paths. With a path's lag d behind the LOS, and the share b that its beam gathers,

        score = Σ_j log(p · exp(sharpness - d² / 2σ²) · ε / (1 - (1 - ε) b)^m + (1 - p) · q(d) · [d > 0]).

    The first term is a LOS, and the second a reflection, of any later delay and any bearing. The bearing's factor is
    the density of a plane wave in interference of unknown power, over that of a random wavefront. q is 1, unless
    ranges are all there is. It then favours short lags, since a path through or round a wall is seldom much longer.

    Attributes:
        chance, weak_chance: p, that a first path is the LOS, if it has the usual strength and if not.
        strong: the share of the usual strength that it takes.
        spread, least_spread: σ is the first in pulse widths plus the second in metres.
        sharpness: nats that a range gains over that of a reflection.
        early: nats that a path costs which comes before the LOS.
        detour: the median of a reflection's lag, in metres.
        longest_detour: metres over which `sharpness` takes that lag to be spread.
        bent: ε, the share of a LOS's power that is no plane wave.
        most_antennas: m is the count of pairs of antennas, up to this. More do not make a real wavefront flatter.
        stations: how many of the loudest give places.
        spacing: between the places, in pulse widths.
        least_bearings: of the places about a station.
        most_values: places × stations × pairs of antennas. Past it, the spacing widens.
        margin: round the stations in which a mobile with a free clock is sought, over their greatest distance.
        about: metres about the track in which it is sought too.
    """

    chance: float = 0.8
    weak_chance: float = 0.2
    strong: float = 0.6
    spread: float = 0.25
    least_spread: float = 0.05
    sharpness: float = 3.0
    early: float = 8.0
    detour: float = 1.0
    longest_detour: float = 10.0
    bent: float = 0.02
    most_antennas: int = 4
    stations: int = 3
    spacing: float = 0.3
    least_bearings: int = 180
    most_values: int = 400_000
    margin: float = 1.0
    about: float = 4.0

    def __call__(
        self,
        model: Model,
        sightings: Sightings,
        angles: Tensor,
        usual: Tensor,
        track: Tensor | None = None,
        near: Tensor | None = None,
    ) -> Places:
        """The places to try. Some station must have a first path.

        Args:
            angles: [3] of the mobile, NaN where they are not measured.
            usual: [J] the strength of each LOS. Zero takes any path as strong.
            track: [3] a position that comes first among the places.
            near: [3] a position that tells how often each path has wrapped round the unambiguous range. With none,
                no path has.
        """
        pairs = sightings.amplitudes.shape[1]
        most = max(2000, self.most_values // sightings.amplitudes.numel())
        lengths = sightings.length % model.grid.reach
        if near is not None:
            unwrapped = model.los_lengths(near) + sightings.lag(model, model.los_lengths(near))
            lengths = unwrapped.maximum(lengths)
        if model.clock is None:
            position = self._on_rings(model, sightings, lengths, most)
        else:
            position = self._on_grids(model, most, track)
        if track is not None:
            position = torch.cat([track[None], position])
        pose = self._poses(model, sightings, position, angles)
        paths = direct_paths(model, pose)
        lag = self._lag(model, sightings, lengths - paths.length)
        parts = [paths[part] for part in pieces(len(position), sightings.amplitudes.numel())]
        beam = torch.cat([sightings.beam(array_responses(model, part)) for part in parts])

        is_strong = torch.cat([sightings.strength(model, part) for part in parts]) > self.strong * usual
        chance = torch.where(is_strong, self.chance, self.weak_chance)
        half_square = (lag / (self.spread * model.width + self.least_spread)).square() / 2
        of_bearing = math.log(self.bent) - min(pairs, self.most_antennas) * (-(1 - self.bent) * beam).log1p()
        direct = chance.log() + self.sharpness - half_square + of_bearing
        reflected = (-chance).log1p() - (half_square * (lag < 0)).clamp(max=self.early)
        if model.bounded:
            reflected = reflected + self._of_detour(lag)
        score = torch.logaddexp(direct, reflected)

        is_direct = (direct > reflected) & sightings.found
        is_supported = (is_direct & is_strong).any(1) | (is_direct.sum(1) >= quorum(model))
        return Places(position, pose.angles, score[:, sightings.found].sum(1), is_supported)

    def _of_detour(self, lag: Tensor) -> Tensor:
        """log q(d) for lags d [n, J]: Lomax's density, over that of a lag which is uniform up to `longest_detour`."""
        return math.log(self.longest_detour / self.detour) - 2 * (lag.clamp(min=0) / self.detour).log1p()

    @staticmethod
    def _poses(model: Model, sightings: Sightings, position: Tensor, angles: Tensor) -> Pose:
        """[n] at these positions. An unmeasured yaw is the one that gives the loudest station its best beam."""
        level = angles.nan_to_num(0).expand_as(position)
        if not angles[0].isnan() or len(model.radio.antenna_gains) == 1:
            return Pose(position, level)
        paths = direct_paths(model, Pose(position, level))
        up = paths.arrival[0, :, 2]
        ahead = paths[0].replace(arrival=torch.stack([(1 - up.square()).sqrt(), 0 * up, up], 1))
        loudest = sightings.energy.argmax()
        x, y, _ = paths.arrival[:, loudest].unbind(-1)
        yaw = torch.atan2(y, x) - sightings.swept(model, ahead).arrival[loudest]
        return Pose(position, level + pad(yaw[:, None], (0, 2)))

    @staticmethod
    def _lag(model: Model, sightings: Sightings, lag: Tensor) -> Tensor:
        """What a clock leaves of lags [n, J]. At its offsets a LOS meets a first path, and none comes after one."""
        if model.clock is None:
            return lag
        if model.clock.count > 1:
            return 0 * lag
        lag = wrapped(lag - lag[:, sightings.energy.argmax(), None], model.grid.reach)
        return lag - lag.nan_to_num(torch.inf).amin(1, keepdim=True)

    def _on_grids(self, model: Model, most: int, track: Tensor | None) -> Tensor:
        """[n, 3] places about the stations and the track. With a free clock, a path's length says nothing of where."""
        stations = model.stations
        margin = self.margin * float(torch.cdist(stations, stations).max()) + self.about
        places = [self._in_box(model, stations.amin(0) - margin, stations.amax(0) + margin, most)]
        if track is not None:
            places.append(self._in_box(model, track - self.about, track + self.about, most // 4))
        return torch.cat(places)

    def _in_box(self, model: Model, low: Tensor, high: Tensor, most: int) -> Tensor:
        axes = model.space.axes
        sides = (high - low)[:axes]
        fine = min(self.spacing * model.width, float(sides.max()) / 50)
        spacing = max(fine, float(sides.prod() / most) ** (1 / axes))
        marks = [
            low[axis] + torch.arange(0, float(side), spacing, device=low.device) for axis, side in enumerate(sides)
        ]
        return model.space.on_level(pad(torch.cartesian_prod(*marks), (0, 3 - axes)))

    def _on_rings(self, model: Model, sightings: Sightings, lengths: Tensor, most: int) -> Tensor:
        """[n, 3] places about the loudest stations, at the lengths [J] of their first paths."""
        loudest = sightings.energy.where(sightings.found, -1).topk(min(self.stations, int(sightings.found.sum())))
        most //= len(loudest.indices)
        places = []
        for j in loudest.indices:
            length = lengths[j, None]
            around = max(self.least_bearings, 2 * math.pi * float(length) / (self.spacing * model.width))
            if model.space.level is None:
                points = sphere(model.stations[j], length, min(most, int(around**2 / math.pi)))
            else:
                points = ring(model.stations[j], length, model.space.level, min(most, int(around)))
            places.append(points[0])
        return torch.cat(places)
