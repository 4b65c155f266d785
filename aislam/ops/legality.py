"""Which models have legal paths, for the code in plain PyTorch. The kernels apply the same rule in `load_paths`."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..axes import Axis


class Screened(NamedTuple):
    """Paths with zeros in place of their illegal numbers, so that those spoil no gradient."""

    legal: Tensor  # [...] whether the model had none
    axes: list[Axis]
    variances: Tensor  # [..., R]


def screen_paths(axes: Sequence[Axis], variances: Tensor) -> Screened:
    """A path is legal if all its numbers are finite, and its variance is not negative."""
    has_variance = variances.isfinite() & (variances >= 0)
    legal = has_variance.all(-1)
    for axis in axes:
        legal = legal & axis.is_finite().all(-1)
    return Screened(legal, [axis.harmless() for axis in axes], torch.where(has_variance, variances, 0))
