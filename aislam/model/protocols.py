"""What a motion model and a measurement must offer."""

from typing import Protocol

import torch
from torch import Tensor

from .snapshot import Aiding
from .state import State


class Process(Protocol):
    """A transition f(x_k | x_{k-1}), in two forms that must agree.

    Optional attributes: `extras`, a sequence of `Extra` that it adds to the state, and `inputs`, a mapping from the
    name of each entry that it reads in `Aiding.extra` to how many numbers that has.
    """

    def sample(self, state: State, aiding: Aiding, generator: torch.Generator) -> State:
        """For the filter: a draw of x_k for each particle of x_{k-1}."""

    def residual(self, before: State, after: State, aiding: Aiding) -> Tensor:
        """For the smoother and the bound: r [..., m], with f ∝ exp(-|r|²/2). A NaN entry counts as absent."""


class Factor(Protocol):
    """A measurement of one state. It has the same optional attributes as a `Process`."""

    def residual(self, state: State, aiding: Aiding) -> Tensor:
        """r [..., m], with the likelihood ∝ exp(-|r|²/2). A NaN entry counts as not measured."""
