"""Finding the mobile from one snapshot, at the start or after the track is lost."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..model.channel import signal_energy
from ..model.directions import ring, sphere
from ..model.geometry import distance
from ..model.state import Pose
from ..model.system import Model
from ..spectra import peaks


def _span(points: Tensor) -> int:
    """0 for points [N, d] that are one, 1 for points in a line, and so on."""
    return int(torch.linalg.matrix_rank(points - points.mean(0), atol=1e-6))


def unlocatable(model: Model, oriented: bool) -> str | None:
    """Why no snapshot can fix the position, or None. `oriented`: the heading may be measured."""
    axes = model.space.axes
    array = _span(model.radio.antenna_positions.double()[:, :axes])
    stations = _span(model.stations[:, :axes])
    if array == 0 and stations < axes:
        needed = "three stations that are not in line" if axes == 2 else "four stations that are not in a plane"
        return f"one antenna needs {needed}"
    if array + stations < axes:
        shape = "linear" if array == 1 else "flat"
        return f"a {shape} array cannot tell on which side {'the stations are' if stations else 'a single station is'}"
    if stations == 0 and not oriented:
        return "without orientations a single station's bearing is unknown"
    return None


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
    """

    evidence: float = 25.0
    doubt: float = 0.05
    stations: int = 3
    paths: int = 3
    spacing: float = 0.4
    headings: int = 24
    most_poses: int = 200_000
    spread: float = 2.0

    def fix(self, model: Model, z: Tensor, angles: Tensor, near: Tensor | None = None) -> Tensor | None:
        """[3] where LOS paths best explain z [J, F, A]. None if there are none, or if a distant place does too.

        The angles [3] are NaN where they are not known. Between places that the array confuses, `near` [3] decides.
        """
        energy = signal_energy(z)
        heard = energy > 0
        if not heard.any():
            return None
        model = model.replace(stations=model.stations[heard])
        z = (z[heard] * (z[0].numel() / energy[heard]).sqrt()[:, None, None]).to(torch.cfloat)  # of unit power
        pose = self._poses(model, z, angles)

        # Each LOS is taken to carry a quarter of its snapshot, and the noise all of it.
        lengths = model.los_lengths(pose.position).T
        los = z[0].numel() / 4 / model.gain(lengths)
        blocked, visible = model.log_likelihood(z, pose, model.no_multipath, los, los.new_ones(1)).unbind(-1)
        log_ratio = torch.where(lengths < model.grid.reach, visible - blocked, -torch.inf)
        gain = torch.nn.functional.softplus(log_ratio).sum(0)  # log (1 + ratio), since any LOS may be blocked

        odds = gain if near is None else gain - self.evidence / 2 * distance(pose.position - near).log1p()
        best = odds.argmax()
        position = pose.position[best]
        elsewhere = distance(pose.position - position) > 3 * model.width + lengths[:, best].min() / 2
        return position if gain[best] > self.evidence and odds.softmax(0)[elsewhere].sum() < self.doubt else None

    def _poses(self, model: Model, z: Tensor, angles: Tensor) -> Pose:
        """[n] the poses to try."""
        turns = self.headings if angles[0].isnan() and z.shape[-1] > 1 else 1
        choices = angles.nan_to_num(0).repeat(turns, 1)
        choices[:, 0] += torch.arange(turns, device=z.device) * (2 * math.pi / turns)

        profiles = model.grid.profile(z, model.radio.spectrum)
        strongest = (profiles * peaks(profiles)).topk(min(self.paths, profiles.shape[1]))
        loudest = strongest.values[:, 0].topk(min(self.stations, len(z))).indices
        most = self.most_poses // (turns * len(loudest) * self.paths)
        places = []
        for j in loudest:
            for length in model.grid.lengths[strongest.indices[j]]:
                around = 2 * math.pi * float(length) / (self.spacing * model.width)
                if model.space.level is None:
                    points = sphere(model.stations[j], length[None], min(most, 1 + int(around**2 / math.pi)))
                else:
                    points = ring(model.stations[j], length[None], model.space.level, min(most, 1 + int(around)))
                places.append(points[0])
        position = torch.cat(places)
        return Pose(position.repeat_interleave(turns, 0), choices.repeat(len(position), 1))
