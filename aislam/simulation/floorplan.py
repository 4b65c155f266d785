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


@dataclass(frozen=True)
class Image:
    """A station as it is seen in upright walls.

    Attributes:
        position: [2] metres.
        order: how many walls the path bounces off.
        turn: radians by which they turn the station's array, as in model/mirrors.py. The parity is (-1)^order.
        seen: [K] whether the path is open at each point of the track.
    """

    position: np.ndarray
    order: int
    turn: float
    seen: np.ndarray


def images_of(plan: FloorPlan, station: np.ndarray, track: np.ndarray, bounces: int) -> Iterator[Image]:
    """Each image of a station [2] that some point of the track [K, 2] sees."""
    walls = segments(plan.walls)
    chains: list[list[tuple[int, np.ndarray]]] = [[(-1, station)]]
    for order in range(1, bounces + 1):
        chains = [
            [*chain, (w, mirror(chain[-1][1], walls[w]))]
            for chain in chains
            for w in range(len(walls))
            if w != chain[-1][0]
        ]
        found: dict[tuple[complex, ...], Image] = {}  # at a right angle, two orders of walls give one image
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
                position = chain[-1][1].round(9)
                rotation = _rotation(walls[[w for w, _ in chain[1:]]])
                key = *position, np.round(rotation, 6)
                if key in found:
                    seen |= found[key].seen
                found[key] = Image(position, order, float(np.angle(rotation)), seen)
        yield from found.values()


def _rotation(walls: np.ndarray) -> complex:
    """exp(j turn) of a path that bounces off these walls [N, 4], counted from the station.

    A wall at azimuth θ takes a direction v to exp(j2θ) conj(v), so turn = 2 (θ₁ - θ₂ + θ₃ - ...).
    """
    sides = walls[:, 2:] - walls[:, :2]
    azimuths = np.arctan2(sides[:, 1], sides[:, 0])
    return complex(np.exp(2j * (azimuths[::2].sum() - azimuths[1::2].sum())))


def image_sources(
    plan: FloorPlan, station: np.ndarray, track: np.ndarray, bounces: int
) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
    """Position [2], bounce count and visibility [K] of each of `images_of`."""
    return ((image.position, image.order, image.seen) for image in images_of(plan, station, track, bounces))
