"""Quadratic costs, and the Fisher information of poses and features."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from ..model.batch import Value
from ..model.geometry import Sources, trace, trace_jacobian
from ..model.sensitivity import sensitivity
from ..model.state import Pose
from ..model.system import Model

ARRIVAL = slice(1, 4)  # among the rows of `trace_jacobian`


@dataclass(frozen=True, eq=False)
class Quadratic(Value):
    """The cost gᵀx + xᵀHx / 2 of a change x [n]."""

    hessian: Tensor  # [n, n] H
    gradient: Tensor  # [n] g

    def moved(self, change: Tensor) -> "Quadratic":
        """The same cost up to a constant, with x counted from `change`."""
        return Quadratic(self.hessian, self.gradient + self.hessian @ change)

    def part(self, rows: Tensor) -> "Quadratic":
        """The cost of these variables, with the others held at zero."""
        return Quadratic(self.hessian[rows][:, rows], self.gradient[rows])

    def plus(self, rows: Tensor, other: "Quadratic") -> "Quadratic":
        """The sum with a cost of some of the variables."""
        hessian = self.hessian.index_put((rows[:, None], rows), other.hessian, accumulate=True)
        return Quadratic(hessian, self.gradient.index_add(0, rows, other.gradient))

    def minimised_over(self, rows: Tensor) -> "Quadratic":
        """What is left when these variables take their best values: the Schur complement. Their rows become zero."""
        coupling = self.hessian[rows]
        block = coupling[:, rows]
        block = block + (1e-9 * block.diagonal() + 1e-6).diag()
        solved = torch.linalg.solve_ex(block, coupling).result
        hessian = (self.hessian - coupling.T @ solved).index_fill_(0, rows, 0).index_fill_(1, rows, 0)
        gradient = (self.gradient - self.gradient[rows] @ solved).index_fill_(0, rows, 0)
        return Quadratic((hessian + hessian.T) / 2, gradient)


@dataclass(frozen=True, eq=False)
class Fisher(Value):
    """Blocks of the information on W poses of n numbers, L sources of m, and a shift [3] of every arrival."""

    pose: Tensor  # [W, n, n]
    pose_source: Tensor  # [W, n, L, m]
    source: Tensor  # [L, m, m]
    pose_shift: Tensor  # [W, n, 3]
    source_shift: Tensor  # [L, m, 3]
    shift: Tensor  # [3, 3]


def fisher(model: Model, pose: Pose, sources: Sources, stations: Tensor, weights: Tensor, of_source: Tensor) -> Fisher:
    """Σ w JᵀSJ over the paths from sources [L] to poses [W], which are taken as resolved.

    A pose's variables are all that the radio hears: its free coordinates, and then any clock offsets.

    Args:
        stations: [L] the index of each source's station.
        weights: [W, L] w, twice each path's SNR.
        of_source: [L, m, m] derivatives of each source's position, excess length and any turn by its variables.
    """
    by_mobile = trace_jacobian(pose, sources)  # [W, L, rows, 6]
    by_length = torch.zeros_like(by_mobile[..., :1])
    by_length[..., 0, 0] = 1
    by_own = [-by_mobile[..., :3], by_length]
    metric = sensitivity(model.radio)
    if (departure := None if sources.mirror is None else trace(pose, sources).departure) is not None:
        x, y, _ = departure.unbind(-1)
        by_own.append(pad(torch.stack([-y, x], -1), (4, 1))[..., None])  # a turn about the vertical
        metric = metric[stations]
    by_source = torch.einsum("wlri,lij->wlrj", torch.cat(by_own, -1), of_source)
    by_pose = by_mobile @ model.space.pose_embedding.T
    if model.clock is not None:
        count = model.clock.count
        by_pose = torch.cat([by_pose, by_length * one_hot(stations % count, count)[:, None]], -1)

    weighted_pose = (by_pose.mT @ metric) * weights[..., None, None]  # [W, L, n, rows]
    weighted_source = (by_source.mT @ metric) * weights[..., None, None]  # [W, L, m, rows]
    return Fisher(
        pose=torch.einsum("wlir,wlrj->wij", weighted_pose, by_pose),
        pose_source=(weighted_pose @ by_source).transpose(1, 2),
        source=torch.einsum("wlir,wlrj->lij", weighted_source, by_source),
        pose_shift=weighted_pose[..., ARRIVAL].sum(1),
        source_shift=weighted_source[..., ARRIVAL].sum(0),
        shift=(weights.sum(0)[:, None, None] * metric[..., ARRIVAL, ARRIVAL]).sum(0),
    )
