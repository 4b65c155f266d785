"""Whether the echoes prove a wall."""

from dataclasses import dataclass

import numpy as np

from .account import Account
from .lines import norm
from .plan import Stretches


@dataclass(frozen=True)
class Proof:
    """Any feature has a line half-way to its station, so one feature alone says little.

    A wall's *witnesses* are the sources that it is heard to mirror: stations, and their images in other walls. It takes
    two, or one that is loud and that no point scatterer could mimic. A path that passes the line of another wall may
    have bounced there, so it takes one more. A wall must also agree with those whose single bounces are louder.

    Attributes:
        lone_gain: nats that a lone witness must have earned.
        lone_strength: the share of the LOS's variance that it must have.
        lone_curvature: building cells by which a scatterer on the wall must miss its lengths, as an RMS.
        lone_beyond: the share of its paths that may pass the line of any other wall.
        hidden: the share of a wall's paths that may pass louder walls. With a further witness, their lines.
        margin: metres by which those walls are taken to be longer.
        pierced: the share of a louder wall's paths that may pass it.
    """

    lone_gain: float = 200.0
    lone_strength: float = 0.03
    lone_curvature: float = 0.07
    lone_beyond: float = 0.3
    hidden: float = 0.5
    margin: float = 1.0
    pierced: float = 0.2

    def holds(
        self, account: Account, piercings: np.ndarray, stretches: Stretches, loudness: np.ndarray, cell: float
    ) -> np.ndarray:
        """[W] bool, for walls whose single bounces cover these stretches and have earned these nats [W].

        `piercings` [R, M, 3, W] are those of `Account.piercings`, and `cell` is the building cell in metres.
        """
        count = len(loudness)
        singles = account[~account.routes.is_double]
        piercings = piercings[~account.routes.is_double]
        wall = singles.routes.last
        owners = np.eye(count, dtype=bool)[stretches.wall]  # [N, W]
        is_louder = loudness > loudness[:, None]  # [W, W] the column's wall than the row's

        # [R, M, W] whether each path passes a wall's line, comes near the wall, and passes the wall itself.
        passes_line = np.isfinite(piercings).any(2) & owners.any(0)
        passes_near = stretches.hold(piercings, self.margin).any(2) @ owners
        passes_wall = stretches.hold(piercings).any(2) @ owners

        # The mean over a wall's paths, each weighed by its echo's gain.
        weights = (wall == np.arange(count)[:, None]) * singles.echoes.gain
        weights = weights / weights.sum(1, keepdims=True).clip(min=1e-9)
        beyond_any = weights @ passes_line.any(2).mean(1)
        beyond_louder = weights @ (passes_line & is_louder[wall, None]).any(2).mean(1)
        behind_louder = weights @ (passes_near & is_louder[wall, None]).any(2).mean(1)
        pierced = ((weights @ passes_wall.mean(1)).T * is_louder).max(1)

        is_distinct = (
            singles.echoes.is_mirrored
            & (singles.echoes.gain > self.lone_gain)
            & (singles.echoes.strength > self.lone_strength)
            & (_curvatures(singles) > self.lone_curvature * cell)
        )
        stands_alone = (weights @ is_distinct > 0) & (beyond_any < self.lone_beyond)
        is_witnessed = _witnesses(account, count) >= 2 + (beyond_louder > self.hidden)
        agrees = (behind_louder < self.hidden) & (pierced < self.pierced)
        return owners.any(0) & agrees & (stands_alone | is_witnessed)


def _curvatures(singles: Account) -> np.ndarray:
    """[R] metres: the deviation over the places p of |p - b| - |p - image|, where b is the mean bounce.

    It is small if a scatterer at b, with the right excess length, would have given the same paths.
    """
    bounces = singles.paths[:, :, 2]
    places = singles.echoes.places
    from_scatterer = norm(places - bounces.mean(1, keepdims=True))
    return (from_scatterer - norm(places - singles.echoes.image[:, None])).std(1)


def _witnesses(account: Account, count: int) -> np.ndarray:
    """[W] how many different sources each wall mirrors."""
    routes = account.routes[account.is_possible.mean(1) > 1 / 5]
    different = np.unique(np.column_stack([routes.last, routes.first, routes.station]), axis=0)
    return np.bincount(different[:, 0].astype(int), minlength=count)
