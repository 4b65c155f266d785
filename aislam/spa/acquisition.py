"""Finding the mobile from one snapshot, at the start or after the track is lost."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..model.channel import signal_energy
from ..model.directions import ring, sphere
from ..model.geometry import distance
from ..model.observability import unlocatable
from ..model.snapshot import Aiding
from ..model.state import Pose
from ..model.system import Model
from ..spectra import peaks


@dataclass(frozen=True)
class Acquisition:
    """Tries the places that are as far from a station as one of its strongest paths is long.

    Attributes:
        evidence: nats that the LOS paths must gain, together.
        doubt: the most probability that distant places may hold.
        stations, paths: how many of the loudest stations, and of the strongest paths of each, give places.
        spacing: between the places, in pulse widths.
        headings: how many are tried at each place, if the yaw is not measured.
        most_poses: that are tried in all. Past it, the spacing widens.
        spread: of the position that is found, in pulse widths.
        margin: round the stations in which a mobile with a free clock is sought, over their greatest distance.
    """

    evidence: float = 25.0
    doubt: float = 0.05
    stations: int = 3
    paths: int = 3
    spacing: float = 0.4
    headings: int = 24
    most_poses: int = 200_000
    spread: float = 2.0
    margin: float = 1.0

    def fix(self, model: Model, z: Tensor, angles: Tensor, aiding: Aiding, near: Tensor | None = None) -> Tensor | None:
        """[3] where LOS paths best explain z [J, F, A]. None if there are none, or if a distant place does too.

        The angles [3] are NaN where they are not known. Between places that the array confuses, `near` [3] decides.
        A free clock takes the offsets at which a LOS meets the first path in `aiding`.
        """
        energy = signal_energy(z)
        heard = energy > 0
        if not heard.any():
            return None
        if model.clock is not None and near is None and unlocatable(model, not angles[0].isnan(), heard):
            return None
        z = (z * (z[0].numel() / energy.where(heard, 1)).sqrt()[:, None, None]).to(torch.cfloat)  # of unit power
        pose = self._poses(model, z, angles, heard)
        lateness = model.direct_lateness(pose.position, aiding)

        # Each LOS is taken to carry a quarter of its snapshot, and the noise all of it.
        lengths = model.los_lengths(pose.position).T
        los = z[0].numel() / 4 / model.gain(lengths)
        blocked, visible = model.log_likelihood(z, pose, model.no_multipath, los, los.new_ones(1), lateness).unbind(-1)
        log_ratio = torch.where((lengths < model.grid.reach) & heard[:, None], visible - blocked, -torch.inf)
        gain = torch.nn.functional.softplus(log_ratio).sum(0)  # log (1 + ratio), since any LOS may be blocked

        odds = gain if near is None else gain - self.evidence / 2 * distance(pose.position - near).log1p()
        best = odds.argmax()
        position = pose.position[best]
        elsewhere = distance(pose.position - position) > 3 * model.width + lengths[:, best].min() / 2
        return position if gain[best] > self.evidence and odds.softmax(0)[elsewhere].sum() < self.doubt else None

    def _poses(self, model: Model, z: Tensor, angles: Tensor, heard: Tensor) -> Pose:
        """[n] the poses to try."""
        turns = self.headings if angles[0].isnan() and len(model.radio.antenna_gains) > 1 else 1
        choices = angles.nan_to_num(0).repeat(turns, 1)
        choices[:, 0] += torch.arange(turns, device=z.device) * (2 * math.pi / turns)
        most = self.most_poses // turns
        position = self._on_rings(model, z, heard, most) if model.clock is None else self._on_grid(model, most)
        return Pose(position.repeat_interleave(turns, 0), choices.repeat(len(position), 1))

    def _on_grid(self, model: Model, most: int) -> Tensor:
        """[n, 3] places in a box about the stations. With a free clock, a path's length says nothing of where."""
        axes = model.space.axes
        stations = model.stations
        margin = self.margin * float(torch.cdist(stations, stations).max()) + model.width
        low = stations.amin(0)[:axes] - margin
        sides = stations.amax(0)[:axes] + margin - low
        spacing = max(self.spacing * model.width, float(sides.prod() / most) ** (1 / axes))
        marks = [start + torch.arange(0, float(side), spacing).to(low) for start, side in zip(low, sides, strict=True)]
        return model.space.on_level(pad(torch.cartesian_prod(*marks), (0, 3 - axes)))

    def _on_rings(self, model: Model, z: Tensor, heard: Tensor, most: int) -> Tensor:
        """[n, 3] places about the loudest stations."""
        profiles = model.grid.profile(z, model.radio.spectrum)
        strongest = (profiles * peaks(profiles)).topk(min(self.paths, profiles.shape[1]))
        loudest = strongest.values[:, 0].topk(min(self.stations, int(heard.sum()))).indices
        most //= len(loudest) * self.paths
        places = []
        for j in loudest:
            for length in model.grid.lengths[strongest.indices[j]]:
                around = 2 * math.pi * float(length) / (self.spacing * model.width)
                if model.space.level is None:
                    points = sphere(model.stations[j], length[None], min(most, 1 + int(around**2 / math.pi)))
                else:
                    points = ring(model.stations[j], length[None], model.space.level, min(most, 1 + int(around)))
                places.append(points[0])
        return torch.cat(places)
