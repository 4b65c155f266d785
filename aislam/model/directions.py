"""Grids of points at given distances from a centre, for searches."""

import math

import torch
from torch import Tensor


def ring(centre: Tensor, distances: Tensor, height: Tensor | float, count: int) -> Tensor:
    """[N, count, 3] points at one height in metres, evenly round a centre [3] at each of the distances [N].

    A distance that cannot reach that height gives the point straight above or below the centre.
    """
    azimuths = torch.arange(count, dtype=centre.dtype, device=centre.device) * (2 * math.pi / count)
    rise = height - centre[2]
    radii = (distances.square() - rise**2).clamp(min=0).sqrt()[:, None]
    offsets = torch.broadcast_tensors(radii * azimuths.cos(), radii * azimuths.sin(), rise)
    return centre + torch.stack(offsets, -1)


def sphere(centre: Tensor, distances: Tensor, count: int) -> Tensor:
    """[N, count, 3] points in all directions from a centre [3] at each of the distances [N], on a Fibonacci lattice."""
    index = torch.arange(count, dtype=centre.dtype, device=centre.device)
    up = 1 - (2 * index + 1) / count
    level = (1 - up.square()).sqrt()
    azimuths = index * math.pi * (3 - math.sqrt(5))  # the golden angle
    directions = torch.stack([level * azimuths.cos(), level * azimuths.sin(), up], -1)
    return centre + distances[:, None, None] * directions


def column(centre: Tensor, distances: Tensor, through: Tensor) -> Tensor:
    """[N, 2, 3] the points at each of the distances [N] from a centre [3], on the upright line through a point [3].

    The first is above the centre, and the second below. A distance that cannot reach the line gives its nearest point.
    """
    rise = (distances.square() - (through - centre)[:2].square().sum()).clamp(min=0).sqrt()
    heights = centre[2] + torch.stack([rise, -rise], 1)
    return torch.cat([through[:2].expand(len(distances), 2, 2), heights[..., None]], -1)
