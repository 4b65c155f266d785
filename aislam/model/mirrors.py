"""How a path leaves its station.

Seen from the mobile, a reflected path comes straight from the station's image. The walls have turned and mirrored the
station's array along with the station. With v the unit vector from the image to the mobile, the path leaves along w:

    w_x + j w_y = exp(j turn) (v_x + j parity v_y),    w_z = flip v_z.

A *mirror* is these three numbers. Each upright wall negates the parity, and a floor or a ceiling the flip.
"""

import math

import torch
from torch import Tensor

DIRECT = (0.0, 1.0, 1.0)  # the line of sight
FLOOR = (0.0, 1.0, -1.0)  # or the ceiling


def depart(mirror: Tensor, outwards: Tensor) -> Tensor:
    """[..., 3] w, for mirrors [..., 3] and vectors v [..., 3]. It is linear in v."""
    turn, parity, flip = mirror.unbind(-1)
    x, y, z = outwards.unbind(-1)
    cos = turn.cos()
    sin = turn.sin()
    return torch.stack([cos * x - (sin * parity) * y, sin * x + (cos * parity) * y, flip * z], -1)


def azimuth(vectors: Tensor) -> Tensor:
    """[...] radians from +x of vectors [..., d], with a slope at zero too."""
    return torch.atan2(vectors[..., 1], vectors[..., 0] + 1e-12)


def of_walls(turn: Tensor, parity: float) -> Tensor:
    """[..., 3] the mirrors of upright walls alone, for turns [...]."""
    one = torch.ones_like(turn)
    return torch.stack([turn, parity * one, one], -1)


def single_bounce(station: Tensor, image: Tensor) -> Tensor:
    """[..., 3] the mirror of the one surface that would give a station [..., 3] this image [..., 3].

    That is the wall half-way between them, with turn = 2 azimuth(image - station) + π. If the image is more above or
    below the station than beside it, it is the ceiling or the floor.
    """
    offset = image - station
    wall = of_walls(2 * azimuth(offset) + math.pi, parity=-1)
    stacked = offset[..., :2].norm(dim=-1, keepdim=True) <= offset[..., 2:].abs()
    return torch.where(stacked, offset.new_tensor(FLOOR), wall)
