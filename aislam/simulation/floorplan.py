"""Walls, obstacles and the image sources that they make."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

EDGE = 1e-9  # a ray does not hit the wall on which it starts or ends


def segments(value: ArrayLike) -> np.ndarray:
    """[N, 4] as (x0, y0, x1, y1)."""
    return np.asarray(value, float).reshape(-1, 4)


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def crossings(starts: np.ndarray, ends: np.ndarray, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each ray [..., 2] crosses each of N segments, and how far along the ray: both [..., N]."""
    ray, side, gap = (ends - starts)[..., None, :], lines[:, 2:] - lines[:, :2], lines[:, :2] - starts[..., None, :]
    area = _cross(ray, side)
    area = np.where(area == 0, 1e-30, area)
    along, across = _cross(gap, side) / area, _cross(gap, ray) / area
    return (along > EDGE) & (along < 1 - EDGE) & (across >= 0) & (across <= 1), along


def mirror(point: np.ndarray, wall: np.ndarray) -> np.ndarray:
    """The point's image in the wall's line."""
    side = wall[2:] - wall[:2]
    foot = wall[:2] + side * ((point - wall[:2]) @ side) / (side @ side)
    return 2 * foot - point


@dataclass(frozen=True, kw_only=True)
class FloorPlan:
    """Line segments, each [N, 4] as (x0, y0, x1, y1) in metres.

    Attributes:
        walls: reflect on both sides, and block every path.
        obstacles: block every path.
        screens: block the line of sight only.
    """

    walls: ArrayLike = ()
    obstacles: ArrayLike = ()
    screens: ArrayLike = ()


def clear(plan: FloorPlan, starts: np.ndarray, ends: np.ndarray, direct: bool = False) -> np.ndarray:
    """[...] whether nothing stands between two points."""
    solid = [plan.walls, plan.obstacles, plan.screens if direct else ()]
    return np.asarray(~crossings(starts, ends, np.concatenate([segments(lines) for lines in solid]))[0].any(-1))


def image_sources(
    plan: FloorPlan, station: np.ndarray, track: np.ndarray, bounces: int
) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
    """Position [2], bounce count and visibility [K] of each image that some point of the track [K, 2] sees."""
    walls = segments(plan.walls)
    chains: list[list[tuple[int, np.ndarray]]] = [[(-1, station)]]
    for order in range(1, bounces + 1):
        chains = [
            [*chain, (w, mirror(chain[-1][1], walls[w]))]
            for chain in chains
            for w in range(len(walls))
            if w != chain[-1][0]
        ]
        found: dict[tuple[float, ...], np.ndarray] = {}  # at a right angle, two orders of walls give one image
        for chain in chains:
            point, seen = track, np.ones(len(track), bool)
            for w, image in chain[:0:-1]:
                hit, along = crossings(point, image, walls[w : w + 1])
                bounce = point + np.where(hit, along, 0) * (image - point)
                seen &= hit[:, 0] & clear(plan, point, bounce)
                point = bounce
                if not seen.any():
                    break
            seen &= clear(plan, point, station)
            if seen.any():
                key = tuple(chain[-1][1].round(9))
                found[key] = found.get(key, False) | seen
        yield from ((np.array(key), order, seen) for key, seen in found.items())
