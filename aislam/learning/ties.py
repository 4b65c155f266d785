"""Ties the image of a double bounce to the two features that it is made of."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .information import Quadratic
from .problem import Problem

TINY = 1e-30


@dataclass(frozen=True)
class Ties:
    """A radio knows lengths far better than bearings. A double bounce turns its length into the angle between walls.

    Count positions from the station, as complex numbers x + jy. The wall of a feature b lies half-way to it, and
    mirrors another feature a into b - ā b / b̄. A feature c misses that point by e, in range and
    round the arc that c is known to lie on. It is tied to a and b if, at the value and the covariance Σ that e has with
    no tie at all,

        (share / K) N(e; 0, Σ + σ² I) > odds / (π d²),

    for K pairs that it could be made of, and its path's length d. So a tie never confirms itself, and is not stored.

    Attributes:
        slack: σ in building cells, since walls are neither quite flat nor quite upright.
        share: of the features that are expected to be made of two others.
        odds: that a tie must have over a feature that lies there by chance.
        nearest_wall: building cells. A feature nearer to its station than twice this is a floor's or a ceiling's.
        across: radians of bearing that count as much as `slack` in length, in choosing each feature's pair.
        most_parts: of a station's features that may be a or b. Those nearest to it are taken.
    """

    slack: float = 0.03
    share: float = 0.3
    odds: float = 20.0
    nearest_wall: float = 0.5
    across: float = 0.01
    most_parts: int = 16

    def cost(self, problem: Problem, step: np.ndarray, root: Tensor) -> Quadratic | None:
        """Σ |e|² / 2σ² in the free features' L m coordinates, or None if no tie holds.

        Args:
            step: [L m] the Newton step that they would take with no ties.
            root: [n, n] the Cholesky factor of their precision then. They come first among its variables.
        """
        stations, _ = problem.slots
        cell = problem.model.building_cell
        origin = problem.model.stations.numpy()[stations]
        offsets = _in_plane(problem.placed.position - origin)
        poles = _in_plane(problem.poles - origin)
        made, first, wall, pairs = self._candidates(offsets, poles, stations, cell)
        if not len(made):
            return None

        errors = polar_gaps(offsets[made], mirrored(offsets[first], offsets[wall]), poles[made])  # [T, 2]
        of_offset = _in_plane(problem.placed.jacobian.swapaxes(1, 2))
        slopes = tie_slopes(offsets, poles, of_offset, made, first, wall)  # [T, 2, L m]
        columns = np.zeros((2 * len(made), len(root)))
        columns[:, : slopes.shape[-1]] = slopes.reshape(len(columns), -1)
        white = torch.linalg.solve_triangular(root, torch.from_numpy(columns).T, upper=False)
        white = white.T.numpy().reshape(len(made), 2, -1)
        variance = (self.slack * cell) ** 2
        covariance = white @ white.swapaxes(1, 2) + variance * np.eye(2)
        untied = errors + slopes @ step
        by_chance = 1 / (math.pi * problem.coordinates[made, 0] ** 2)
        holds = self.share / pairs * _normal_density(untied, covariance) > self.odds * by_chance
        if not holds.any():
            return None
        jacobian = torch.from_numpy(slopes[holds].reshape(-1, slopes.shape[-1]))
        weighted = jacobian.T / variance
        return Quadratic(weighted @ jacobian, weighted @ torch.from_numpy(errors[holds].ravel()))

    def _candidates(self, offsets: np.ndarray, poles: np.ndarray, stations: np.ndarray, cell: float) -> np.ndarray:
        """[4, T] each of c, a and b as indices, and K, for features [L] of stations [L] with poles [L]."""
        found = []
        for station in np.flatnonzero(np.bincount(stations) > 2):
            own = np.flatnonzero(stations == station)
            *indices, pairs = self._triples(offsets[own], poles[own], cell)
            found.append(np.array([*own[indices], pairs])[:, pairs > 0])
        return np.concatenate(found, 1) if found else np.zeros((4, 0), int)

    def _triples(self, offsets: np.ndarray, poles: np.ndarray, cell: float) -> tuple[np.ndarray, ...]:
        """The same for every feature of one station. K is zero where it has no pair.

        Each bounce makes a path longer, so a and b are nearer than c to where that was heard.
        """
        parts = np.abs(offsets).argsort()[: self.most_parts]
        points = offsets[parts]
        made = np.arange(len(offsets))
        own_distance = np.abs(offsets - poles)[:, None]
        is_part = (np.abs(points - poles[:, None]) < own_distance) & (made[:, None] != parts)  # [c, a]
        is_wall = is_part & (np.abs(points) > 2 * self.nearest_wall * cell)
        allowed = (is_part[:, :, None] & is_wall[:, None] & (parts[:, None] != parts)).reshape(len(made), -1)

        # Seen from its pole, c lies at 1. For the small angle θ of an image at w, θ² = 2 (1 - Re w / |w|).
        images = mirrored(points[:, None], points).ravel().astype(np.complex64)
        seen = (images - poles[:, None].astype(np.complex64)) * _inverse(offsets - poles)[:, None].astype(np.complex64)
        reach = np.abs(seen) + TINY
        in_length = (reach - 1) * (own_distance / (self.slack * cell)).astype(np.float32)
        gaps = in_length**2 + (1 - seen.real / reach) * (2 / self.across**2)
        first, wall = np.divmod(np.where(allowed, gaps, np.inf).argmin(1), len(parts))
        return made, parts[first], parts[wall], allowed.sum(1)


def mirrored(points: np.ndarray, images: np.ndarray) -> np.ndarray:
    """b - u ā with u = b / b̄: points a in the walls that give the origin the images b."""
    return images - images * _inverse(images).conj() * points.conj()


def polar_gaps(points: np.ndarray, others: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """[T, 2] metres by which points [T] lie further from their poles than the others, and further round them."""
    own = points - poles
    other = others - poles
    return np.stack([np.abs(own) - np.abs(other), np.abs(own) * np.angle(own * other.conj())], -1)


def tie_slopes(
    offsets: np.ndarray, poles: np.ndarray, of_offset: np.ndarray, made: np.ndarray, first: np.ndarray, wall: np.ndarray
) -> np.ndarray:
    """[T, 2, L m] derivatives of each e by all coordinates, given those of the offsets [L, m].

    Both ends of e count as equally far from the pole. The image moves by db - u dā - 2j u ā Im(db / b).
    """
    point = offsets[first, None]
    image = offsets[wall, None]
    turn = image * _inverse(image).conj()  # u
    by_point = -turn * of_offset[first].conj()
    by_image = of_offset[wall] - 2j * turn * point.conj() * (of_offset[wall] * _inverse(image)).imag

    # Turned back by its bearing from the pole, a move has its part in range first, and then that round the arc.
    at_own = np.exp(-1j * np.angle(offsets[made] - poles[made]))[:, None]
    at_image = np.exp(-1j * np.angle(mirrored(point, image) - poles[made, None]))
    ties = np.arange(len(made))
    slopes = np.zeros((len(made), *of_offset.shape), complex)
    slopes[ties, made] = at_own * of_offset[made]
    slopes[ties, first] = -at_image * by_point
    slopes[ties, wall] = -at_image * by_image
    return np.stack([slopes.real, slopes.imag], 1).reshape(len(made), 2, -1)


def _normal_density(errors: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """[T] N(e; 0, Σ) of errors [T, 2] and covariances [T, 2, 2]."""
    x, y = errors.T
    xx, xy, _, yy = covariance.reshape(-1, 4).T
    determinant = np.maximum(xx * yy - xy**2, TINY)
    square = np.maximum(yy * x**2 - 2 * xy * x * y + xx * y**2, 0) / determinant
    return np.exp(-square / 2) / (2 * math.pi * np.sqrt(determinant))


def _in_plane(vectors: np.ndarray) -> np.ndarray:
    """[...] x + jy of vectors [..., d]."""
    return vectors[..., 0] + 1j * vectors[..., 1]


def _inverse(points: np.ndarray) -> np.ndarray:
    """1 / x, or zero for zero."""
    return points.conj() / (points.real**2 + points.imag**2 + TINY)
