"""Whether the echoes prove a wall."""

from dataclasses import dataclass

import numpy as np

from .account import Account
from .lines import norm
from .plan import Stretches


@dataclass(frozen=True)
class Proof:
    """Any feature has a line half-way to its station, so a wall must show more than that.

    - No point scatterer could have sent its paths, or it sends on a loud double bounce.
    - It has two *witnesses*, or one loud one. Those are the sources that it is heard to mirror: stations, and their
      images in other walls. A path that passes another wall's line may have bounced there, so it takes one more.
    - It agrees with the walls whose single bounces are louder: it neither stands behind them nor in their paths.

    Attributes:
        least_misfit: building cells by which the best scatterer on the wall must miss its paths' lengths, as an RMS.
        loud: nats that a lone witness must have earned, or such a double bounce.
        lone_strength: the share of the LOS's variance that a lone witness must have.
        lone_beyond: the share of its paths that may pass the line of any other wall.
        hidden: the share of a wall's paths that may pass louder walls, or with only two witnesses, their lines.
        margin: metres by which those walls are taken to be longer.
        pierced: the share of a louder wall's paths that may pass it.
    """

    least_misfit: float = 0.1
    loud: float = 200.0
    lone_strength: float = 0.03
    lone_beyond: float = 0.3
    hidden: float = 0.5
    margin: float = 0.5
    pierced: float = 0.2

    def holds(
        self, account: Account, piercings: np.ndarray, stretches: Stretches, loudness: np.ndarray, cell: float
    ) -> np.ndarray:
        """[W] bool, for walls whose single bounces cover these stretches and have earned these nats [W].

        `piercings` [R, M, 3, W] are those of `Account.piercings`, and `cell` is the building cell in metres.
        """
        walls = np.arange(len(loudness))
        is_single = ~account.routes.is_double
        singles = account.echoes[is_single]
        wall = account.routes.last[is_single]
        owners = stretches.wall[:, None] == walls  # [N, W]
        is_louder = loudness > loudness[:, None]  # [W, W] the column's wall than the row's

        # [R, M, W] whether each single bounce's path passes a wall's line, comes near the wall, and passes the wall.
        passes_line = np.isfinite(piercings[is_single]).any(2) & owners.any(0)
        passes_near = stretches.hold(piercings[is_single], self.margin).any(2) @ owners
        passes_wall = stretches.hold(piercings[is_single]).any(2) @ owners

        # Shares of a wall's paths, each weighed by its echo's gain.
        weights = (wall == walls[:, None]) * singles.gain
        weights = weights / weights.sum(1, keepdims=True).clip(min=1e-9)
        beyond_any = weights @ passes_line.any(2).mean(1)
        beyond_louder = weights @ (passes_line & is_louder[wall, None]).any(2).mean(1)
        behind_louder = weights @ (passes_near & is_louder[wall, None]).any(2).mean(1)
        pierced = ((weights @ passes_wall.mean(1)).T * is_louder).max(1)

        is_loud = (singles.gain > self.loud) & (singles.strength > self.lone_strength)
        stands_alone = (weights @ is_loud > 0) & (beyond_any < self.lone_beyond)
        is_witnessed = _witnesses(account, len(walls)) >= 2 + (beyond_louder > self.hidden)
        is_flat = np.array([_scatterer_misfit(account, own) for own in walls.tolist()]) > self.least_misfit * cell
        pairs = account.routes[~is_single & account.is_sure & (account.echoes.gain > self.loud)]
        is_paired = np.isin(walls, pairs.last)
        agrees = (behind_louder < self.hidden) & (pierced < self.pierced)
        return owners.any(0) & (is_flat | is_paired) & (stands_alone | is_witnessed) & agrees


def _scatterer_misfit(account: Account, wall: int) -> float:
    """Metres: the least over the wall's bounces b of √(mean var(|p - b| - |p - image|)).

    The mean is over the loudest echo of each image that the wall makes, and the variance over that echo's places p.
    It is zero if the paths change in length like those of a scatterer at b.
    """
    is_own = account.is_loudest & (account.routes.last == wall)
    if not is_own.any():
        return 0.0
    echoes = account.echoes[is_own]
    bounces = account.paths[is_own, :, 2][account.is_possible[is_own]]
    misses = norm(echoes.places - bounces[:, None, None]) - norm(echoes.places - echoes.image[:, None])
    return float(np.sqrt(misses.var(2).mean(1).min()))


def _witnesses(account: Account, walls: int) -> np.ndarray:
    """[W] how many different sources each wall mirrors, from a fifth of an echo's places or more."""
    routes = account.routes[account.is_possible.mean(1) > 1 / 5]
    different = np.unique(np.column_stack([routes.last, routes.first, routes.station]), axis=0)
    return np.bincount(different[:, 0].astype(int), minlength=walls)
