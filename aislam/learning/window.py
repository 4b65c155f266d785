"""The steps that a round of learning sees."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..model.batch import Batch
from ..model.clock import OFFSET
from ..model.snapshot import Aiding, Snapshot
from ..model.state import State


@dataclass(frozen=True, eq=False)
class Steps(Batch):
    """W snapshots, and what the filter made of each. P is 1 for MMSE points, or P₀."""

    snapshot: Snapshot  # [W]
    mobile: State  # [W, P]
    los: Tensor  # [W, J, P] γ
    noise: Tensor  # [W, J, P] η
    visibility: Tensor  # [W, J]

    def __len__(self) -> int:
        return self.visibility.shape[0]

    @cached_property
    def mean_noise(self) -> Tensor:
        """[W, J] of each step."""
        return self.noise.mean(2)

    @cached_property
    def positions(self) -> Tensor:
        """[W, 3] the mean of each step."""
        return self.mobile.position.mean(1)

    @property
    def lateness(self) -> Tensor | None:
        """[W, J, P] metres by which the paths in the samples come late. None if the clock is synchronised."""
        if self.snapshot.aiding.turned_back is None:
            return None
        return self.mobile.extra[OFFSET].mT - self.snapshot.aiding.turned_back[..., None]

    @property
    def aiding(self) -> Aiding:
        """[W] with no interval for a step whose predecessor in the run is not here, so that no process joins them."""
        snapshot = self.snapshot
        follows = snapshot.step.diff(prepend=snapshot.step[:1]) == 1
        return snapshot.aiding.replace(interval=snapshot.aiding.interval.where(follows[:, None], torch.nan))


@dataclass(frozen=True, eq=False)
class Evidence(Batch):
    """What each step says of each path, given all the others: [W, J, 1 + D], with the LOS first."""

    power: Tensor  # |posterior mean of the amplitude|², as a variance at 1 m
    leverage: Tensor  # the degrees of freedom that the path uses, 0 to 1
    gain: Tensor  # nats lost without it
    weight: Tensor  # twice its usable SNR, which scales its Fisher information

    @cached_property
    def features(self) -> "Evidence":
        """[W, J, D] without the LOS."""
        return self[..., 1:]


@dataclass(frozen=True, eq=False)
class Window(Batch):
    """Steps, and what the last round made of them."""

    steps: Steps
    variances: Tensor  # [W, J, D] of the features at each step
    evidence: Evidence

    def __len__(self) -> int:
        return len(self.steps)
