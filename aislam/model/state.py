"""The mobile's state x, and its rotation."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .batch import Batch

# The turn about axis i by θ is KEPT[i] + cos θ · (I - KEPT[i]) + sin θ · CROSS[i]. The axes are z, y and x.
_KEPT = [
    [[0, 0, 0], [0, 0, 0], [0, 0, 1]],
    [[0, 0, 0], [0, 1, 0], [0, 0, 0]],
    [[1, 0, 0], [0, 0, 0], [0, 0, 0]],
]
_CROSS = [
    [[0, -1, 0], [1, 0, 0], [0, 0, 0]],
    [[0, 0, 1], [0, 0, 0], [-1, 0, 0]],
    [[0, 0, 0], [0, 0, -1], [0, 1, 0]],
]
_PARTS = np.array([_KEPT, np.eye(3) - _KEPT, _CROSS])


def rotation_matrix(angles: Tensor) -> Tensor:
    """R = Rz(yaw) Ry(pitch) Rx(roll) as [..., 3, 3], from the mobile's frame to the world's, for angles [..., 3]."""
    kept, turned, cross = torch.tensor(_PARTS, dtype=angles.dtype, device=angles.device)
    angles = angles[..., None, None]
    yaw, pitch, roll = (kept + angles.cos() * turned + angles.sin() * cross).unbind(-3)
    return yaw @ pitch @ roll


def wrap(angles: Tensor) -> Tensor:
    """The same angles, between -π and π."""
    return angles.sub((angles / (2 * math.pi)).round(), alpha=2 * math.pi)


@dataclass(frozen=True, eq=False)
class Pose(Batch):
    """All that the radio sees of the mobile.

    Attributes:
        position: [..., 3] metres, in the stations' coordinates.
        angles: [..., 3] yaw, pitch and roll in radians. The mobile's frame has x forward and z up.
    """

    position: Tensor
    angles: Tensor

    @property
    def rotation(self) -> Tensor:
        """[..., 3, 3] R = Rz(yaw) Ry(pitch) Rx(roll), from the mobile's frame to the world's."""
        return rotation_matrix(self.angles)


@dataclass(frozen=True, eq=False)
class Placed(Pose):
    """A pose that is traced from several times, and so keeps its rotation."""

    @cached_property
    def rotation(self) -> Tensor:
        """As in `Pose`."""
        return rotation_matrix(self.angles)


@dataclass(frozen=True, eq=False)
class State(Pose):
    """The mobile's state, in float64. The leading axes are particles in the filter, and steps in the smoother.

    Attributes:
        position: [..., 3] metres, in the stations' coordinates.
        angles: [..., 3] yaw, pitch and roll in radians. The mobile's frame has x forward and z up.
        velocity: [..., 3] m/s, along the world's axes.
        extra: [..., size] for each `Extra`, by its name.
    """

    velocity: Tensor
    extra: dict[str, Tensor] = field(default_factory=dict)


@dataclass(frozen=True)
class Extra:
    """More state than position, angles and velocity. It starts at zero.

    Attributes:
        name: its key in `State.extra`.
        spread: standard deviation at the start, in its own unit.
        size: how many numbers it has.
        constant: it is one variable of the smoother, whose current estimate all particles share. Its prior is then
            Cauchy with the scale `spread`: it stays near zero until the data speak against that, and is free after.
    """

    name: str
    spread: float
    size: int = 1
    constant: bool = False

    def __post_init__(self) -> None:
        if not (0 < self.spread < math.inf and self.size >= 1):
            raise ValueError(f"the extra state {self.name!r} needs a positive spread and size")
