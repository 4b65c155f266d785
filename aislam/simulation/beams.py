"""Beam tracing: which walls the rays of a station can reach, bounce after bounce."""

from dataclasses import dataclass

import numpy as np

from ..pieces import pieces
from .lines import crossings, meeting, mirror

NO_WALL = -1
NARROWEST = 1e-10  # radians. A narrower gap between two corners is rounding.
SAME_DISTANCE = 1e-7  # metres within which a ray meets two segments at once


@dataclass(frozen=True, eq=False)
class Beam:
    """The rays that have bounced off one chain of walls. They seem to come from an image, through the last wall.

    Attributes:
        source: [2] that image, or the station itself before any bounce.
        wall: the index of the last wall.
        first, width: radians. The rays' azimuths run from the first, counter-clockwise.
        parent: the beam before the last bounce.
    """

    source: np.ndarray
    wall: int = NO_WALL
    first: float = 0.0
    width: float = 2 * np.pi
    parent: "Beam | None" = None

    @property
    def chain(self) -> list["Beam"]:
        """This beam and those before it, last bounce first, without the station's own."""
        return [] if self.parent is None else [self, *self.parent.chain]


class Tracer:
    """Reflects beams in walls [N, 4], which also block them, as obstacles [M, 4] do.

    A beam may keep rays that are blocked, but loses none that is open. In a closed room, the count of beams grows as
    a low power of the bounces, whereas that of all chains of walls grows as (N - 1) to that power.
    """

    def __init__(self, walls: np.ndarray, obstacles: np.ndarray) -> None:
        self.walls = walls
        solid = np.concatenate([walls, obstacles])
        self._starts = solid[:, :2]
        self._sides = solid[:, 2:] - solid[:, :2]
        corners = [solid.reshape(-1, 2)]
        for start, side in zip(self._starts, self._sides, strict=True):
            hit, along = crossings(start, start + side, solid)
            corners.append(start + along[hit, None] * side)
        self._corners = np.unique(np.concatenate(corners), axis=0)  # the nearest segment changes only at these

    def reflected(self, beam: Beam) -> list[Beam]:
        """A beam for each wall that this one lights, in the order of the walls."""
        sectors = self._sectors(beam)
        first = np.full(len(self.walls), np.inf)  # of each wall's lit stretch, from 0 to 1 along it
        last = -first
        for part in pieces(len(sectors), 2 * len(self._starts)):
            edges = sectors[part]
            sector, lit = self._lit(beam, edges.mean(1))
            _, places = self._meetings(beam.source, edges[sector], lit[:, None])
            np.minimum.at(first, lit, places.min(1))
            np.maximum.at(last, lit, places.max(1))

        beams = []
        for wall in np.flatnonzero(first <= last).tolist():
            ends = self._starts[wall] + np.clip([[first[wall]], [last[wall]]], 0, 1) * self._sides[wall]
            image = mirror(beam.source, self.walls[wall])
            one, other = (ends - image) @ np.array([1, 1j])
            turn = float(np.angle(other * one.conjugate()))
            beams.append(Beam(image, wall, float(np.angle(one if turn > 0 else other)), abs(turn), beam))
        return beams

    def _sectors(self, beam: Beam) -> np.ndarray:
        """[S, 2] the first and last azimuth of each part of the beam that has no corner within it."""
        x, y = (self._corners - beam.source).T
        turns = (np.arctan2(y, x) - beam.first) % (2 * np.pi)
        cuts = np.sort(np.concatenate([[0, beam.width], turns[turns < beam.width]]))
        edges = np.column_stack([cuts[:-1], cuts[1:]])
        return beam.first + edges[np.diff(cuts) > NARROWEST]

    def _lit(self, beam: Beam, azimuths: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each ray of these azimuths [S] whose nearest segment past the beam's own wall is a wall, and that wall."""
        distance, place = self._meetings(beam.source, azimuths[:, None], slice(None))  # [S, N + M]
        least = 0 if beam.wall == NO_WALL else distance[:, beam.wall, None]
        is_met = (distance > least + SAME_DISTANCE) & (place >= 0) & (place <= 1)
        nearest = np.where(is_met, distance, np.inf).min(1, keepdims=True, initial=np.inf)
        is_lit = is_met & (distance <= nearest + SAME_DISTANCE)
        return is_lit[:, : len(self.walls)].nonzero()

    def _meetings(
        self, source: np.ndarray, azimuths: np.ndarray, segments: np.ndarray | slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where rays meet the lines of segments, which broadcast: in metres along the ray, and from 0 to 1 along it."""
        rays = np.stack([np.cos(azimuths), np.sin(azimuths)], -1)
        return meeting(rays, self._sides[segments], self._starts[segments] - source)
