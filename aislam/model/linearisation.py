"""The model's residuals along a track, and their slopes. The smoother and the bound both start from these."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .batch import Value, each
from .snapshot import Aiding
from .state import State
from .system import Model

NUDGE = 1e-5  # in SI units: far above the rounding of survey coordinates, and far below any curvature


@dataclass(frozen=True, eq=False)
class Linearised(Value):
    """r ≈ residual + jacobian · change, for each of W steps. Rows that are absent hold zeros.

    The change holds the varying coordinates of the step before, then all of this step's, the constants included.
    """

    residual: Tensor  # [W, m]
    jacobian: Tensor  # [W, m, step_size + size]


def linearise(model: Model, track: State, aiding: Aiding) -> Linearised:
    """`Model.residual` of a track [W], by finite differences, so that a user's own parts need no derivatives.

    A step with no interval has no step before it.
    """
    space = model.space
    joined = ~aiding.interval.isnan()
    before = each(lambda tensor: tensor.roll(1, 0).where(joined, torch.nan), track)
    count = space.step_size + space.size
    nudges = NUDGE * torch.eye(1 + count, dtype=torch.float64, device=track.position.device)[:, None, 1:]  # first: none
    earlier, later, constants = nudges.split([space.step_size, space.step_size, space.size - space.step_size], -1)
    before = space.plus(before, torch.cat([earlier, constants], -1))
    after = space.plus(track, torch.cat([later, constants], -1))
    residuals = model.residual(before, after, each(lambda tensor: tensor.expand(1 + count, *tensor.shape), aiding))
    slopes = (residuals[1:] - residuals[0]) / NUDGE
    return Linearised(residuals[0].nan_to_num(0, 0, 0), slopes.nan_to_num(0, 0, 0).permute(1, 2, 0))
