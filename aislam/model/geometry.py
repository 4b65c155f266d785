"""From poses and sources to paths. This is the only geometry, beside the fused twin that each backend has."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..radio import SPEED_OF_LIGHT, Radio
from .batch import Batch, Numbers
from .devices import numbers_like
from .mirrors import DIRECT, depart
from .state import Pose

NEAR_FIELD = 0.1  # metres, below which path loss stops falling


@dataclass(frozen=True, eq=False)
class Sources(Batch):
    """Points that each send one path. The last of the leading axes counts them.

    Attributes:
        position: [..., R, 3] metres. A wall's source is the station's mirror image.
        excess_length: [..., R] metres travelled before the source, as for a scatterer. The paper calls it the bias.
        mirror: [..., R, 3] how the path leaves its station, as in mirrors.py. None if the stations have no arrays.
    """

    position: Tensor
    excess_length: Tensor
    mirror: Tensor | None = None

    @staticmethod
    def at(position: Tensor) -> "Sources":
        """Sources at these positions [..., R, 3], with no excess length."""
        return Sources(position, torch.zeros_like(position[..., 0]))


@dataclass(frozen=True, eq=False)
class Paths(Batch):
    """R paths to the mobile.

    Attributes:
        length: [..., R] metres.
        arrival: [..., R, 3] unit vectors from the mobile towards each source, in the mobile's frame.
        departure: [..., R, 3] unit vectors from the station out along each path, or None if no source has a mirror.
    """

    length: Tensor
    arrival: Tensor
    departure: Tensor | None = None

    @property
    def delay(self) -> Tensor:
        """[..., R] seconds."""
        return self.length / SPEED_OF_LIGHT


def distance(offsets: Numbers) -> Numbers:
    """[...] lengths of vectors [..., 3], with a slope at zero too."""
    squares = offsets * offsets
    if isinstance(squares, np.ndarray):
        return np.sqrt(squares.sum(-1) + 1e-12)
    return (squares @ squares.new_ones(3) + 1e-12).sqrt()  # torch's sum is slower


def path_loss(lengths: Numbers) -> Numbers:
    """Power at a path length in metres, over the power at 1 m."""
    return (lengths * lengths).clip(min=NEAR_FIELD**2) ** -1


def on_array(arrival: Tensor, radio: Radio) -> Tensor:
    """[..., d] the part of directions [..., 3] that the array sees. A flat one sees no vertical part."""
    return arrival[..., : radio.antenna_positions.shape[1]]


def on_station(departure: Tensor | None, radio: Radio) -> Tensor | None:
    """The same for the stations' arrays, or None if they have none."""
    if departure is None or radio.station_antenna_positions is None:
        return None
    return departure[..., : radio.station_antenna_positions.shape[-1]]


def trace(pose: Pose, sources: Sources) -> Paths:
    """The paths [..., R] from sources s [..., R] to a mobile at p [...]. The leading axes broadcast.

    d = |s - p|,    length = d + excess length,    arrival = Rᵀ (s - p) / d,    departure = mirror (p - s) / d.
    """
    offsets = sources.position - pose.position[..., None, :]
    distances = distance(offsets)
    arrival = offsets @ pose.rotation / distances[..., None]
    departure = None if sources.mirror is None else depart(sources.mirror, offsets / -distances[..., None])
    return Paths(distances + sources.excess_length, arrival, departure)


def trace_jacobian(pose: Pose, sources: Sources) -> Tensor:
    """[..., R, 4, 6] derivatives of `trace`. Rows: length, then arrival. Columns: the mobile's position, then angles.

    With mirrors, three more rows are those of the departure. Derivatives by a source's position are the negatives of
    those by the mobile's.
    """
    rotation = pose.rotation
    offsets = sources.position - pose.position[..., None, :]
    distances = distance(offsets).clamp(min=NEAR_FIELD)
    towards = offsets / distances[..., None]
    leading = distances.shape

    # Rows and columns come first here, so that every product runs along the paths.
    arrival = (towards @ rotation).movedim(-1, 0).contiguous()
    towards = towards.movedim(-1, 0).contiguous()
    to_body = rotation.expand(*leading[:-1], 3, 3).movedim((-1, -2), (0, 1))[..., None]  # Rᵀ
    jacobian = offsets.new_zeros((4 if sources.mirror is None else 7, 6, *leading))
    jacobian[0, :3] = -towards

    # ∂arrival/∂p = (arrival · towardsᵀ - Rᵀ) / d
    jacobian[1:4, :3] = (arrival[:, None] * towards - to_body) / distances

    # ∂arrival/∂θ = arrival × (the axis that θ turns about, in the mobile's frame)
    roll = pose.angles[..., 2, None]
    axes = torch.zeros_like(to_body)
    axes[:, 0] = to_body[:, 2]
    axes[1, 1] = roll.cos()
    axes[2, 1] = -roll.sin()
    axes[0, 2] = 1
    ahead = arrival.roll(-1, 0)[:, None] * axes.roll(1, 0)
    jacobian[1:4, 3:] = ahead.addcmul_(arrival.roll(1, 0)[:, None], axes.roll(-1, 0), value=-1)

    if sources.mirror is not None:
        # ∂departure/∂p = mirror (I - towards · towardsᵀ) / d
        across = towards.new_ones(3).diag() - (towards[:, None] * towards).movedim((0, 1), (-2, -1))
        departs = depart(sources.mirror[..., None, :], across / distances[..., None, None])
        jacobian[4:, :3] = departs.movedim((-1, -2), (0, 1))
    return jacobian.movedim((0, 1), (-2, -1))


def with_stations(stations: Tensor, features: Sources) -> Sources:
    """[..., J, 1 + D]: each of the stations [J, 3], whose path is the LOS, then its features [..., J, D]."""
    first = stations[:, None].expand(*features.position.shape[:-2], 1, 3)
    mirror = features.mirror
    if mirror is not None:
        mirror = torch.cat([numbers_like(mirror, DIRECT).expand(*mirror.shape[:-2], 1, 3), mirror], -2)
    return Sources(torch.cat([first, features.position], -2), pad(features.excess_length, (1, 0)), mirror)
