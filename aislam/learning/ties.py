"""Ties the image of a double bounce to the two features that it is made of."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .information import Quadratic
from .problem import Problem


@dataclass(frozen=True)
class Ties:
    """A radio knows lengths far better than bearings. A double bounce turns its length into the angle between walls.

    Count positions in the plane from the station. The wall of a feature b lies half-way to it, with the normal
    n = b / |b|, and mirrors another feature a into a + b - 2 (a·n) n. A feature c misses that point by e, in range and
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
    most_parts: int = 32

    def cost(self, problem: Problem, step: Tensor, root: Tensor) -> Quadratic | None:
        """Σ |e|² / 2σ² in the free features' L m coordinates, or None if no tie holds.

        Args:
            step: [L, m] the Newton step that they would take with no ties.
            root: [n, n] the Cholesky factor of their precision then. They come first among its variables.
        """
        stations, _ = problem.slots
        cell = problem.model.building_cell
        origin = problem.model.stations[stations, :2]
        offsets = problem.sources.position[:, :2] - origin
        poles = problem.poles[:, :2] - origin
        made, first, wall, pairs = self._candidates(offsets, poles, stations, cell)
        if not len(made):
            return None

        errors = _polar_gaps(offsets[made], mirrored(offsets[first], offsets[wall]), poles[made])
        slopes = _slopes(offsets, poles, problem.source_jacobian[:, :2], made, first, wall)  # [T, 2, L m]
        padded = torch.nn.functional.pad(slopes, (0, len(root) - slopes.shape[-1])).flatten(0, 1)
        white = torch.linalg.solve_triangular(root, padded.T, upper=False).T.unflatten(0, (-1, 2))
        variance = (self.slack * cell) ** 2
        covariance = white @ white.mT + variance * torch.diag(white.new_ones(2))
        untied = errors + slopes @ step.flatten()
        square = (untied * torch.linalg.solve(covariance, untied)).sum(1)
        density = (-square / 2).exp() / (2 * math.pi * covariance.det().sqrt())
        by_chance = 1 / (math.pi * problem.coordinates[made, 0].square())
        holds = self.share / pairs * density > self.odds * by_chance
        if not holds.any():
            return None
        jacobian = slopes[holds].flatten(0, 1)
        return Quadratic(jacobian.T @ jacobian / variance, jacobian.T @ errors[holds].flatten() / variance)

    def _candidates(self, offsets: Tensor, poles: Tensor, stations: Tensor, cell: float) -> tuple[Tensor, ...]:
        """[T] each of c, a and b as indices, and K, for features [L, 2] of stations [L] with poles [L, 2].

        Each bounce makes a path longer, so a and b are nearer than c to where that was heard.
        """
        found = [stations.new_zeros((4, 0))]
        first = 0
        for count in stations.bincount().tolist():  # the features come station by station
            if count > 2:
                own = slice(first, first + count)
                triples = self._triples(offsets[own], poles[own], cell)
                triples[:3] += first
                found.append(triples)
            first += count
        return torch.cat(found, 1).unbind()

    def _triples(self, offsets: Tensor, poles: Tensor, cell: float) -> Tensor:
        """[4, T] the same for one station."""
        reaches, parts = offsets.norm(dim=1).topk(min(self.most_parts, len(offsets)), largest=False)
        points = offsets[parts]
        made = torch.arange(len(offsets), device=parts.device)
        outwards = offsets - poles
        own_distance = outwards.norm(dim=1, keepdim=True)
        is_part = (torch.cdist(poles, points) < own_distance) & (made[:, None] != parts)  # [c, a]
        is_wall = is_part & (reaches > 2 * self.nearest_wall * cell)
        allowed = (is_part[:, :, None] & is_wall[:, None] & (parts[:, None] != parts)).flatten(1)  # [c, a b]

        # For a small angle θ between c and an image, as seen from c's pole, θ² = 2 (1 - cos θ).
        images = mirrored(points[:, None], points).flatten(0, 1)
        distances = torch.cdist(poles, images)
        bearings = outwards / own_distance
        cosines = torch.addmm(-(bearings * poles).sum(1, keepdim=True), bearings, images.T).div_(distances)
        gaps = (distances - own_distance).div_(self.slack * cell).square_().sub_(cosines, alpha=2 / self.across**2)
        best = gaps.masked_fill_(~allowed, torch.inf).argmin(1)
        pairs = allowed.sum(1)
        return torch.stack([made, parts[best // len(parts)], parts[best % len(parts)], pairs])[:, pairs > 0]


def mirrored(points: Tensor, images: Tensor) -> Tensor:
    """[..., 2] a + b - 2 (a·n) n: points a in the walls that give the origin the images b, with n = b / |b|."""
    normals = normalize(images, dim=-1)
    return points + images - 2 * (points * normals).sum(-1, keepdim=True) * normals


def _polar_gaps(points: Tensor, others: Tensor, poles: Tensor) -> Tensor:
    """[..., 2] metres by which points [..., 2] lie further from their poles than the others, and further round them."""
    own = torch.view_as_complex(points - poles)
    other = torch.view_as_complex(others - poles)
    return torch.stack([own.abs() - other.abs(), own.abs() * (own * other.conj()).angle()], -1)


def _polar_axes(vectors: Tensor) -> Tensor:
    """[T, 2, 2] whose rows are the unit vectors along vectors [T, 2], and to their left."""
    x, y = normalize(vectors, dim=1).unbind(1)
    return torch.stack([x, y, -y, x], 1).view(-1, 2, 2)


def _slopes(offsets: Tensor, poles: Tensor, of_offset: Tensor, made: Tensor, first: Tensor, wall: Tensor) -> Tensor:
    """[T, 2, L m] derivatives of each e by all coordinates, given those of the offsets [L, 2, m]. Both ends of e count
    as equally far from the pole.
    """
    point = offsets[first, :, None]
    reach = offsets[wall].norm(dim=1)[:, None, None]
    normal = offsets[wall, :, None] / reach
    identity = torch.diag(offsets.new_ones(2))
    by_point = identity - 2 * normal @ normal.mT
    by_normal = -2 * (normal @ point.mT + point.mT @ normal * identity)
    by_image = identity + by_normal @ (identity - normal @ normal.mT) / reach

    ties = torch.arange(len(made), device=made.device)
    slopes = offsets.new_zeros((len(made), *of_offset.shape))
    at_image = _polar_axes(mirrored(offsets[first], offsets[wall]) - poles[made])
    slopes[ties, made] = _polar_axes(offsets[made] - poles[made]) @ of_offset[made]
    slopes[ties, first] = -at_image @ by_point @ of_offset[first]
    slopes[ties, wall] = -at_image @ by_image @ of_offset[wall]
    return slopes.transpose(1, 2).flatten(2)
