"""The coordinates in which features are learned.

A radio knows a path's length to centimetres, and its bearing to degrees or not at all. In x and y that is a thin arc,
which no Gaussian fits and no straight step follows. About the place where the feature was heard, its pole, it is a box.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .geometry import Sources, distance
from .state import wrap

COORDINATES = 4  # length in metres, azimuth in radians, lift, and excess length in metres


@dataclass(frozen=True)
class Polar:
    """s = pole + (length - excess length) · (cos e cos azimuth, cos e sin azimuth, sin e), with the elevation e.

    Attributes:
        signed: whether the radio can tell above from below. If so, the lift is e. A flat array that stays level
            cannot. The lift is then e², which unlike e has a slope at zero, and every feature lies above the mobile.
    """

    signed: bool

    def sources(self, coordinates: Tensor, poles: Tensor) -> Sources:
        """The sources [...] at coordinates [..., 4] about poles [..., 3]."""
        length, azimuth, lift, excess_length = coordinates.unbind(-1)
        offset = (length - excess_length)[..., None] * _direction(azimuth, self._elevation(lift))
        return Sources(poles + offset, excess_length)

    def coordinates(self, sources: Sources, poles: Tensor) -> Tensor:
        """[..., 4] the inverse of `sources`."""
        offset = sources.position - poles
        x, y, z = offset.unbind(-1)
        elevation = torch.atan2(z, torch.hypot(x, y))
        lift = elevation if self.signed else elevation.square()
        length = distance(offset) + sources.excess_length
        return torch.stack([length, torch.atan2(y, x), lift, sources.excess_length], -1)

    def lowest(self, like: Tensor) -> Tensor:
        """[4] the least that each coordinate can be."""
        return like.new_tensor([-torch.inf, -torch.inf, -torch.inf if self.signed else 0, 0])

    def jacobian(self, coordinates: Tensor) -> Tensor:
        """[..., 4, 4] derivatives of the position and the excess length (rows) by the coordinates (columns)."""
        length, azimuth, lift, excess_length = coordinates.unbind(-1)
        elevation = self._elevation(lift)
        radius = (length - excess_length)[..., None]
        outwards = _direction(azimuth, elevation)
        sideways = elevation.cos()[..., None] * _direction(azimuth + torch.pi / 2, torch.zeros_like(elevation))
        upwards = _direction(azimuth, elevation + torch.pi / 2)
        if not self.signed:
            upwards = upwards / (2 * elevation[..., None])
        of_position = torch.stack([outwards, radius * sideways, radius * upwards, -outwards], -1)
        of_excess_length = coordinates.new_tensor([0, 0, 0, 1]).expand_as(coordinates)
        return torch.cat([of_position, of_excess_length[..., None, :]], -2)

    @staticmethod
    def minus(coordinates: Tensor, others: Tensor) -> Tensor:
        """[..., 4] their difference, turning the short way round."""
        length, azimuth, lift, excess_length = (coordinates - others).unbind(-1)
        return torch.stack([length, wrap(azimuth), lift, excess_length], -1)

    def _elevation(self, lift: Tensor) -> Tensor:
        return lift if self.signed else (lift + 1e-14).sqrt()


def _direction(azimuth: Tensor, elevation: Tensor) -> Tensor:
    level = elevation.cos()
    return torch.stack([level * azimuth.cos(), level * azimuth.sin(), elevation.sin()], -1)
