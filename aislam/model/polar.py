"""The coordinates in which features are learned.

A radio knows a path's length to centimetres, and its bearing to degrees or not at all. In x and y that is a thin arc,
which no Gaussian fits and no straight step follows. About the place where the feature was heard, its pole, it is a box.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .geometry import Sources, distance
from .state import wrap

COORDINATES = 4  # length in metres, azimuth in radians, lift, and excess length in metres


@dataclass(frozen=True, eq=False)
class Placement:
    """Features at their coordinates, with the fields of `Sources` as arrays.

    Attributes:
        jacobian: [..., m, m] derivatives of the position, the excess length and any turn (rows) by the coordinates.
    """

    position: np.ndarray
    excess_length: np.ndarray
    mirror: np.ndarray | None
    jacobian: np.ndarray

    @property
    def sources(self) -> Sources:
        """In tensors of their own."""
        position, excess_length = (torch.from_numpy(np.array(own)) for own in (self.position, self.excess_length))
        return Sources(position, excess_length, None if self.mirror is None else torch.from_numpy(self.mirror.copy()))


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

    def placed(self, coordinates: np.ndarray, poles: np.ndarray, mirror: np.ndarray | None = None) -> Placement:
        """The features at coordinates [..., m] about poles [..., 3], with the parity and the flip of these mirrors."""
        length, azimuth, lift, excess_length = (coordinates[..., n] for n in range(COORDINATES))
        elevation = lift if self.signed else np.sqrt(lift + 1e-14)
        radius = length - excess_length
        bearing = np.exp(1j * azimuth)
        up = np.sin(elevation)
        level = np.cos(elevation)
        arc = radius if self.signed else radius / (2 * elevation)  # metres for a unit of lift

        # x + jy and z of the direction from the pole, and of the position's slopes by the azimuth and the lift.
        in_plane = np.stack([level, 1j * radius * level, -arc * up, -level], -1) * bearing[..., None]
        jacobian = np.zeros((*length.shape, self.size, self.size))
        jacobian[..., 0, :COORDINATES] = in_plane.real
        jacobian[..., 1, :COORDINATES] = in_plane.imag
        jacobian[..., 2, 0] = up
        jacobian[..., 2, 2] = arc * level
        jacobian[..., 2, 3] = -up
        jacobian[..., 3, 3] = 1
        position = poles + radius[..., None] * jacobian[..., :3, 0]
        if mirror is None:
            return Placement(position, excess_length, None, jacobian)
        parity = mirror[..., 1]
        jacobian[..., 4, 1] = -parity
        jacobian[..., 4, 4] = 1
        turn = coordinates[..., 4] - parity * azimuth - np.pi
        return Placement(position, excess_length, np.stack([turn, parity, mirror[..., 2]], -1), jacobian)

    def sources(self, coordinates: Tensor, poles: Tensor, mirror: Tensor | None = None) -> Sources:
        """The same as tensors."""
        return self.placed(coordinates.numpy(), poles.numpy(), None if mirror is None else mirror.numpy()).sources

    def jacobian(self, coordinates: Tensor, mirror: Tensor | None = None) -> Tensor:
        """[..., m, m] as in `Placement`."""
        own = None if mirror is None else mirror.numpy()
        return torch.from_numpy(self.placed(coordinates.numpy(), np.zeros(3), own).jacobian)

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

    @property
    def lowest(self) -> np.ndarray:
        """[m] the least that each coordinate can be."""
        return np.array([-np.inf, -np.inf, -np.inf if self.signed else 0, 0, -np.inf][: self.size])

    @staticmethod
    def minus(coordinates: Tensor, others: Tensor) -> Tensor:
        """[..., m] their difference, turning the short way round."""
        length, azimuth, lift, excess_length, *departure = (coordinates - others).unbind(-1)
        return torch.stack([length, wrap(azimuth), lift, excess_length, *map(wrap, departure)], -1)
