"""The steps that a round of learning sees."""

from typing import NamedTuple

import torch
from torch import Tensor


class Window(NamedTuple):
    """W steps, in double precision. P is 1 for MMSE points, or P₀."""

    z: Tensor  # [W, J, F, A]
    heard: Tensor  # [W, J] bool
    steps: Tensor  # [W] index in the run
    times: Tensor  # [W]
    headings: Tensor  # [W] as measured
    known: Tensor  # [W] bool: the position was given
    poses: Tensor  # [W, P, 3] as x, y, heading
    los: Tensor  # [W, J, P]
    noise: Tensor  # [W, J, P]
    visibility: Tensor  # [W, J]
    variances: Tensor  # [W, J, D] of the features, at that step

    def rows(self, index: slice | Tensor) -> "Window":
        """Some of the steps."""
        return Window(*(field[index] for field in self))


def join(windows: list[Window]) -> Window:
    """One after the other."""
    return Window(*(torch.cat(fields) for fields in zip(*windows, strict=True)))
