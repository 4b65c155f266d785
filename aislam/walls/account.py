"""Which echoes some walls account for."""

from dataclasses import dataclass

import numpy as np

from .echoes import Echoes
from .lines import Lines, Rows, norm, squared_distances
from .routes import Routes


@dataclass(frozen=True, eq=False)
class Account(Rows):
    """[R] routes, and the echo that each explains. Where two walls meet at a right angle, both orders explain one.

    Attributes:
        paths, is_possible: [R, M, 4, 2] and [R, M], as `Routes.trace` gives them for the echo's places.
        is_loudest: [R] whether the echo is the loudest of its image. The others are mostly that image's echoes off
            floor and ceiling, so only these count as evidence.
        is_best: [R] whether the route is the likelier of the two orders.
        is_sure: [R] whether no other walls would explain the echo.
    """

    routes: Routes
    echoes: Echoes
    paths: np.ndarray
    is_possible: np.ndarray
    is_loudest: np.ndarray
    is_best: np.ndarray
    is_sure: np.ndarray

    def piercings(self, lines: Lines) -> np.ndarray:
        """[R, M, 3, W] `Lines.piercings` of the paths that are possible, and NaN for the others."""
        return np.where(self.is_possible[..., None, None], lines.piercings(self.paths), np.nan)

    def sum_of_singles(self, values: np.ndarray, walls: int) -> np.ndarray:
        """[W] the sum of values [R] over the loudest single bounce of each wall and station."""
        return np.bincount(self.routes.last, values * (self.is_loudest & ~self.routes.is_double), walls)


@dataclass(frozen=True)
class Association:
    """Gives each echo its likeliest route, if one fits its image and is possible from most of its places.

    Attributes:
        gate: standard deviations between an echo and a route's image.
        reach: metres between them, at the most.
        second_bounce: nats by which a double bounce is less likely than a single one.
    """

    gate: float = 2.5
    reach: float = 2.0
    second_bounce: float = 2.0

    def __call__(self, echoes: Echoes, lines: Lines) -> Account:
        """What these walls explain."""
        routes, echo = self._near(echoes, lines)
        own = echoes[echo]
        covariances = own.covariance + routes.covariance(lines)
        squares = squared_distances(own.image - routes.image(lines), covariances)
        paths, is_possible = routes.trace(lines, own.places)
        is_possible &= (squares < self.gate**2)[:, None]

        # [R, R] Twins explain one echo by the same walls in either order, and share out its places.
        pair = np.minimum(routes.first, routes.last) * len(lines) + np.maximum(routes.first, routes.last)
        same_walls = pair[:, None] == pair
        same_echo = echo[:, None] == echo
        same_image = same_walls & (routes.station[:, None] == routes.station).all(2)
        are_twins = same_walls & same_echo

        shares = is_possible.mean(1)
        is_valid = (are_twins @ shares > 1 / 2) & (shares > 0)
        nats = (squares + np.log(np.linalg.det(covariances))) / 2 + self.second_bounce * routes.is_double
        is_best = _is_least(nats, is_valid, same_echo)
        is_loudest = (are_twins & _is_least(-own.gain, is_best, same_image)).any(1)
        is_sure = ~(same_echo & ~same_walls & is_valid).any(1)
        account = Account(routes, own, paths, is_possible, is_loudest, is_best, is_sure)
        return account[is_valid & (are_twins & is_best).any(1)]

    def explains(self, echoes: Echoes, lines: Lines) -> bool:
        """Whether these walls explain any of the echoes."""
        routes, _ = self._near(echoes, lines)
        return len(routes) > 0 and len(self(echoes, lines)) > 0

    def _near(self, echoes: Echoes, lines: Lines) -> tuple[Routes, np.ndarray]:
        """The routes [R] whose images are within reach of an echo of their station, and that echo's index [R]."""
        stations, station_of_echo = np.unique(echoes.station, axis=0, return_inverse=True)
        routes, station_of_route = Routes.of(stations, lines)
        is_near = norm(echoes.image[:, None] - routes.image(lines)) < self.reach
        echo, route = np.nonzero(is_near & (station_of_echo.reshape(-1, 1) == station_of_route))
        return routes[route], echo


def _is_least(values: np.ndarray, among: np.ndarray, together: np.ndarray) -> np.ndarray:
    """[R] whether each value is the least `among` [R] those that go `together` [R, R] with it. The first wins a tie."""
    ranks = values.argsort(kind="stable").argsort()
    return among & ~(together & among & (ranks < ranks[:, None])).any(1)
