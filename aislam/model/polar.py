"""The coordinates in which features are learned.

A radio knows a path's length to centimetres, and its bearing to degrees or not at all. In x and y that is a thin arc,
which no Gaussian fits and no straight step follows. About the place where the feature was heard, its pole, it is a box.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .geometry import Sources, distance
from .state import wrap

COORDINATES = 4  # length in metres, azimuth in radians, lift, and excess length in metres


@dataclass(frozen=True)
class Polar:
    """s = pole + (length - excess length) · (cos e cos azimuth, cos e sin azimuth, sin e), with the elevation e.

    Attributes:
        signed: whether the radio can tell above from below. If so, the lift is e. A flat array that stays level
            cannot. The lift is then e², which unlike e has a slope at zero, and every feature lies above the mobile.
        departs: whether the stations have arrays. A fifth coordinate is then the azimuth at which the path to the pole
            leaves its station: turn + parity · azimuth + π.
    """

    signed: bool
    departs: bool = False

    @property
    def size(self) -> int:
        """m, how many coordinates a feature has."""
        return COORDINATES + self.departs

    def sources(self, coordinates: Tensor, poles: Tensor, mirror: Tensor | None = None) -> Sources:
        """The sources [...] at coordinates [..., m] about poles [..., 3], with the parity and flip of these mirrors."""
        length, azimuth, lift, excess_length, *departure = coordinates.unbind(-1)
        if mirror is not None:
            _, parity, flip = mirror.unbind(-1)
            mirror = torch.stack([departure[0] - parity * azimuth - torch.pi, parity, flip], -1)
        offset = (length - excess_length)[..., None] * _direction(azimuth, self._elevation(lift))
        return Sources(poles + offset, excess_length, mirror)

    def coordinates(self, sources: Sources, poles: Tensor) -> Tensor:
        """[..., m] the inverse of `sources`."""
        offset = sources.position - poles
        x, y, z = offset.unbind(-1)
        elevation = torch.atan2(z, torch.hypot(x, y))
        lift = elevation if self.signed else elevation.square()
        length = distance(offset) + sources.excess_length
        azimuth = torch.atan2(y, x)
        coordinates = [length, azimuth, lift, sources.excess_length]
        if sources.mirror is not None:
            turn, parity, _ = sources.mirror.unbind(-1)
            coordinates.append(wrap(turn + parity * azimuth + torch.pi))
        return torch.stack(coordinates, -1)

    def lowest(self, like: Tensor) -> Tensor:
        """[m] the least that each coordinate can be."""
        return like.new_tensor([-torch.inf, -torch.inf, -torch.inf if self.signed else 0, 0, -torch.inf][: self.size])

    def jacobian(self, coordinates: Tensor, mirror: Tensor | None = None) -> Tensor:
        """[..., m, m] derivatives of the position, the excess length and the turn (rows) by the coordinates."""
        length, azimuth, lift, excess_length, *_ = coordinates.unbind(-1)
        elevation = self._elevation(lift)
        radius = length - excess_length
        level = elevation.cos()
        up = elevation.sin()
        cos = azimuth.cos()
        sin = azimuth.sin()
        x = level * cos
        y = level * sin
        rise = radius if self.signed else radius / (elevation + elevation)  # metres of arc for a unit of lift
        inwards = -rise * up
        zero = torch.zeros_like(length)
        rows = [
            *(x, -radius * y, inwards * cos, -x),
            *(y, radius * x, inwards * sin, -y),
            *(up, zero, rise * level, -up),
            *(zero, zero, zero, torch.ones_like(length)),
        ]
        jacobian = torch.stack(rows, -1).unflatten(-1, (COORDINATES, COORDINATES))
        if mirror is None:
            return jacobian
        _, parity, _ = mirror.unbind(-1)
        of_turn = torch.stack([zero, -parity, zero, zero, zero + 1], -1)
        return torch.cat([pad(jacobian, (0, 1)), of_turn[..., None, :]], -2)

    @staticmethod
    def minus(coordinates: Tensor, others: Tensor) -> Tensor:
        """[..., m] their difference, turning the short way round."""
        length, azimuth, lift, excess_length, *departure = (coordinates - others).unbind(-1)
        return torch.stack([length, wrap(azimuth), lift, excess_length, *map(wrap, departure)], -1)

    def _elevation(self, lift: Tensor) -> Tensor:
        return lift if self.signed else (lift + 1e-14).sqrt()


def _direction(azimuth: Tensor, elevation: Tensor) -> Tensor:
    level = elevation.cos()
    return torch.stack([level * azimuth.cos(), level * azimuth.sin(), elevation.sin()], -1)
