"""How far along its line each wall reaches."""

from dataclasses import dataclass

import numpy as np

from .account import Account
from .lines import Lines
from .plan import Stretches


@dataclass(frozen=True)
class Extent:
    """There is wall where paths bounced, and between such points unless a single bounce's path went through.

    Attributes:
        tolerance: metres. A bounce counts only where the wall's place is known to this standard deviation.
        bridge: metres between two bounces, up to which the wall is taken to go on.
        solid: metres between two bounces, up to which it goes on even if a path seems to pass.
        least_gain: nats that a double bounce must have earned. It is unclear where a fainter one was heard.
        most_strength: of a double bounce, over the greater reflectivity of its walls. A stronger one is another path.
    """

    tolerance: float = 0.12
    bridge: float = 1.5
    solid: float = 0.2
    least_gain: float = 100.0
    most_strength: float = 1.0

    def __call__(
        self, lines: Lines, account: Account, piercings: np.ndarray, reflectivity: np.ndarray, known: Stretches
    ) -> tuple[Stretches, Stretches]:
        """The *core* that is known or that single bounces cover, and the same with what double bounces add to its ends.

        A double bounce counts if no other walls would explain its echo, and none of the core stands in its way.
        `piercings` [R, M, 3, W] are those of `Account.piercings`, and `reflectivity` [W] that of each wall.
        """
        is_single = ~account.routes.is_double
        openings = np.concatenate([piercings[is_single].reshape(-1, len(lines)), known.gaps(len(lines))])
        holes = [np.sort(column[np.isfinite(column)]) for column in openings.T]
        singles = self._bounces(lines, account, is_single[:, None])
        core = Stretches.join([known, self._joined(singles, holes)])

        is_sound = ~is_single & account.is_sure & (account.echoes.gain > self.least_gain)
        greater = np.maximum(reflectivity[account.routes.first], reflectivity[account.routes.last])
        is_sound &= account.echoes.strength < self.most_strength * greater
        is_open = ~core.hold(piercings).any((2, 3))
        doubles = self._bounces(lines, account, is_sound[:, None] & is_open)
        points = [
            np.concatenate([self._filled(core.extent[core.wall == wall]), self._clear_of(holes[wall], doubles[wall])])
            for wall in range(len(lines))
        ]
        wide = self._joined(points, holes)
        middles = core.extent.mean(1)
        holds = (wide.wall[:, None] == core.wall) & (wide.extent[:, :1] <= middles) & (middles <= wide.extent[:, 1:])
        return core, wide[holds.any(1)]

    def _bounces(self, lines: Lines, account: Account, chosen: np.ndarray) -> list[np.ndarray]:
        """For each wall, the metres [n] along it of the bounces that count, of the paths where [R, M] is true."""
        route, place = np.nonzero(chosen & account.is_possible)
        walls = np.stack([account.routes.first, account.routes.last], 1)[route]
        own = lines[walls]
        along = own.along(account.paths[route, place, 1:3])
        is_sharp = own.variance(along) + account.echoes.doubt[route, None] < self.tolerance**2
        return [along[is_sharp & (walls == wall)] for wall in range(len(lines))]

    def _filled(self, extents: np.ndarray) -> np.ndarray:
        """[n] points from end to end of extents [N, 2], too close for anything to part them."""
        longest = np.ptp(extents, axis=1).max(initial=0)
        return np.linspace(extents[:, 0], extents[:, 1], 2 + int(longest / self.solid)).ravel()

    def _clear_of(self, holes: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The points [n] that have none of the sorted holes beside them."""
        return points[np.searchsorted(holes, points - self.solid) == np.searchsorted(holes, points + self.solid)]

    def _joined(self, points: list[np.ndarray], holes: list[np.ndarray]) -> Stretches:
        """The stretches through each wall's points, given the sorted holes in its line."""
        parts = [Stretches.none()]
        for wall, own in enumerate(map(np.unique, points)):
            if len(own):
                is_pierced = np.diff(np.searchsorted(holes[wall], own)) > 0
                breaks = np.diff(own) > np.where(is_pierced, self.solid, self.bridge)
                extent = np.stack([own[np.append(True, breaks)], own[np.append(breaks, True)]], 1)
                parts.append(Stretches(np.full(len(extent), wall), extent))
        return Stretches.join(parts)
