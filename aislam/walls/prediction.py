"""The features that a floor plan gives a station which was never heard."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..learning.atlas import MOST_FEATURES, Atlas
from ..learning.information import Quadratic
from ..model.batch import each
from ..model.geometry import Sources
from ..model.mirrors import of_walls
from ..model.polar import Polar
from ..model.system import Model
from .lines import Rows, leftwards, norm
from .plan import Plan
from .routes import Routes


@dataclass(frozen=True, eq=False)
class Images(Rows):
    """[n] a station's images in the walls, seen from above.

    Attributes:
        position, covariance: [n, 2] metres, and [n, 2, 2] m².
        strength: [n] the expected variance, over that of the LOS.
        turn, parity: [n] as in model/mirrors.py.
    """

    position: np.ndarray
    covariance: np.ndarray
    strength: np.ndarray
    turn: np.ndarray
    parity: np.ndarray


@dataclass(frozen=True)
class Predictor:
    """Mirrors a station in each wall, and in each pair of walls.

    An image's strength is the product of its walls' reflectivities, times the chance that its path is open from one of
    the plan's viewpoints. Each image gets a Gaussian prior from its walls' uncertainty, so that a run can correct it.

    Attributes:
        margin: metres beyond a wall's known ends within which a bounce is taken as sure.
        uncharted: the chance of a bounce further along the wall's line.
        least_chance: of an image that is kept.
        same: pulse widths within which two images are one, as both orders of two walls at a right angle give.
        least_deviation: building cells that are added to an image's, since walls are neither flat nor upright.
        most_share: of a station's slots that images may take. The others are left to the search.
        gain: nats that an image starts with. It outlasts some seconds in which its path is blocked.
    """

    margin: float = 2.0
    uncharted: float = 0.3
    least_chance: float = 0.1
    same: float = 0.5
    least_deviation: float = 0.1
    most_share: float = 0.7
    gain: float = 15.0

    def __call__(self, model: Model, plan: Plan, atlas: Atlas, station: int) -> Atlas:
        """The atlas with this station's first slots given to its images. It must know nothing of the station yet."""
        images = self.images(plan, model.stations[station, :2].cpu().numpy(), model.width)
        stations, capacity = atlas.variances.shape
        images = images[: math.ceil(self.most_share * min(capacity, MOST_FEATURES / stations))]
        chosen = torch.zeros_like(atlas.slots.used)
        chosen[station, : len(images)] = True
        like = model.stations.new_tensor
        level = float(model.stations[station, 2]) if model.space.level is None else model.space.level
        pole = like([*plan.viewpoints.mean(0), level])

        # Upright walls keep the station's height. An atlas that cannot tell above from below has all features above.
        rise = model.stations[station, 2] - pole[2]
        height = pole[2] + (rise if atlas.polar.signed else rise.abs())
        position = torch.cat([like(images.position), height.expand(len(images), 1)], 1)
        mirror = None
        if atlas.polar.departs:
            mirror = of_walls(like(images.turn), 1)
            mirror[:, 1] = like(images.parity)
        sources = Sources(position, torch.zeros_like(position[:, 0]), mirror)
        coordinates = atlas.polar.coordinates(sources, pole)
        information = self._information(images, coordinates, atlas.polar, model.building_cell)

        def placed(old: Tensor, new: Tensor | float) -> Tensor:
            return old.index_put((chosen,), torch.as_tensor(new, dtype=old.dtype, device=old.device))

        slots = atlas.slots.replace(
            used=atlas.slots.used | chosen,
            retired_gain=placed(atlas.slots.retired_gain, self.gain),
            pole=placed(atlas.slots.pole, pole),
        )
        retired = atlas.retired.including(chosen)
        rows = retired.rows(chosen)[len(retired.constants) :]
        prior = Quadratic(torch.block_diag(position.new_zeros((0, 0)), *information), position.new_zeros(len(rows)))
        return atlas.replace(
            sources=each(placed, atlas.sources, sources),
            variances=placed(atlas.variances, like(images.strength)),
            slots=slots,
            retired=retired.replace(
                coordinates=placed(retired.coordinates, coordinates), cost=retired.cost.plus(rows, prior)
            ),
        )

    def images(self, plan: Plan, station: np.ndarray, width: float) -> Images:
        """Those of a station [2], with the one that brings the most power first. `width` is the pulse's, in metres."""
        lines = plan.lines
        routes, _ = Routes.of(station[None], lines)
        chances = self._chances(plan, routes)
        position = routes.image(lines)

        # The likeliest of those that coincide stands for them all.
        is_same = (norm(position[:, None] - position) < self.same * width) & (
            routes.is_double[:, None] == routes.is_double
        )
        ranks = (-chances).argsort(kind="stable").argsort()
        stands = ~(is_same & (ranks < ranks[:, None])).any(1)
        chances = (is_same @ chances).clip(max=1)

        # A wall at the azimuth θ takes a direction v to exp(j2θ) conj(v).
        azimuths = np.arctan2(lines.tangent[:, 1], lines.tangent[:, 0])
        turn = 2 * (azimuths[routes.first] - routes.is_double * azimuths[routes.last])
        reflected = plan.reflectivity[routes.first] * np.where(routes.is_double, plan.reflectivity[routes.last], 1)
        images = Images(
            position, routes.covariance(lines), reflected * chances, turn, np.where(routes.is_double, 1, -1)
        )
        images = images[stands & (chances > self.least_chance)]
        powers = images.strength / np.square(norm(images.position[:, None] - plan.viewpoints)).mean(1)
        return images[(-powers).argsort(kind="stable")]

    def _chances(self, plan: Plan, routes: Routes) -> np.ndarray:
        """[R] that each route is open, as a mean over the viewpoints."""
        lines = plan.lines
        stretches = plan.stretches
        paths, is_possible = routes.trace(lines, plan.viewpoints[None])
        is_blocked = stretches.hold(lines.piercings(paths)).any((2, 3))

        def chance(wall: np.ndarray, bounces: np.ndarray) -> np.ndarray:
            is_near = stretches.hold(lines.along(bounces[..., None, :]), self.margin)
            return np.where((is_near & (stretches.wall == wall[:, None, None])).any(2), 1, self.uncharted)

        of_first = np.where(routes.is_double[:, None], chance(routes.first, paths[:, :, 1]), 1)
        return (of_first * chance(routes.last, paths[:, :, 2]) * (is_possible & ~is_blocked)).mean(1)

    def _information(self, images: Images, coordinates: Tensor, polar: Polar, cell: float) -> Tensor:
        """[n, m, m] of images in their polar coordinates [n, m].

        A move e changes the length by u·e and the azimuth by v·e / length, with u outwards from the pole and v across.
        """
        length, azimuth, lift, *_ = coordinates.cpu().numpy().T
        length = length.clip(min=cell)
        least = self.least_deviation * cell
        outwards = np.stack([np.cos(azimuth), np.sin(azimuth)], 1)
        slopes = np.stack([outwards, leftwards(outwards) / length[:, None]], 1)
        covariance = np.zeros((len(images), polar.size, polar.size))
        covariance[:, :2, :2] = slopes @ (images.covariance + least**2 * np.eye(2)) @ slopes.swapaxes(1, 2)
        tilt = cell / length  # a building cell in height
        covariance[:, 2, 2] = np.square(tilt if polar.signed else tilt * (tilt + 2 * np.sqrt(lift)))
        covariance[:, 3, 3] = least**2
        if polar.departs:
            covariance[:, 4, 4] = np.square(tilt)
        return coordinates.new_tensor(np.linalg.inv(covariance))
