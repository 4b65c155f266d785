"""Walls, obstacles and the image sources that they make."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .beams import Beam, Tracer
from .limits import MOST_PATHS
from .lines import crossings, segments

CROSSINGS_AT_ONCE = 1 << 20  # rays × segments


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
    lines = np.concatenate([segments(own) for own in solid])
    is_clear = np.ones(np.broadcast_shapes(starts.shape, ends.shape)[:-1], bool)
    at_once = max(1, CROSSINGS_AT_ONCE // max(1, is_clear.size))
    for first in range(0, len(lines), at_once):
        is_clear &= ~crossings(starts, ends, lines[first : first + at_once])[0].any(-1)
    return is_clear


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


def images_of(
    plan: FloorPlan, station: np.ndarray, track: np.ndarray, bounces: int, most: int = MOST_PATHS
) -> Iterator[Image]:
    """Each image of a station [2] that some point of the track [K, 2] sees. Raises past `most` chains of walls."""
    walls = segments(plan.walls)
    for order, beams in enumerate(_beams(plan, station, bounces, most), start=1):
        found: dict[tuple[complex, ...], Image] = {}  # at a right angle, two orders of walls give one image
        for beam in beams:
            seen = _seen(plan, beam, station, track)
            if seen.any():
                position = beam.source.round(9)
                rotation = _rotation(walls[[earlier.wall for earlier in beam.chain[::-1]]])
                key = *position, np.round(rotation, 6)
                if key in found:
                    seen |= found[key].seen
                found[key] = Image(position, order, float(np.angle(rotation)), seen)
        yield from found.values()


def _beams(plan: FloorPlan, station: np.ndarray, bounces: int, most: int) -> list[list[Beam]]:
    """Those of each order from the first."""
    tracer = Tracer(segments(plan.walls), segments(plan.obstacles))
    orders = [[Beam(station)]]
    count = 0
    for order in range(bounces):
        orders.append([])
        for beam in orders[order]:
            orders[-1] += tracer.reflected(beam)
            if count + len(orders[-1]) > most:
                raise ValueError(
                    f"bounces = {bounces} takes a station's rays along more chains of walls than the limit of"
                    f" {most:,}; at most {order} bounces fit this plan and this many steps"
                )
        count += len(orders[-1])
    return orders[1:]


def _seen(plan: FloorPlan, beam: Beam, station: np.ndarray, track: np.ndarray) -> np.ndarray:
    """[K] whether the path from each point of the track, back along the beam's walls to the station, is open."""
    walls = segments(plan.walls)
    seen = np.zeros(len(track), bool)
    steps = np.arange(len(track))
    points = track
    for leg in beam.chain:
        hit, along = crossings(points, leg.source, walls[leg.wall, None])
        bounce = points + np.where(hit, along, 0) * (leg.source - points)
        is_open = hit[:, 0] & clear(plan, points, bounce)
        steps = steps[is_open]
        points = bounce[is_open]
        if not len(steps):
            return seen
    seen[steps] = clear(plan, points, station)
    return seen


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
