"""Quadratic costs, and the Fisher information of poses and features."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from ..model.batch import Value
from ..model.geometry import Sources, trace, trace_jacobian
from ..model.state import Pose
from ..model.system import Model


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
        return Quadratic(_columns(self.hessian.index_select(0, rows), rows), self.gradient.index_select(0, rows))

    def plus(self, rows: Tensor, other: "Quadratic") -> "Quadratic":
        """The sum with a cost of some of the variables."""
        wide = self.hessian.new_zeros((len(self.gradient), len(rows))).index_add_(0, rows, other.hessian.T)
        hessian = self.hessian.index_add(0, rows, wide.T.contiguous())
        return Quadratic(hessian, self.gradient.index_add(0, rows, other.gradient))

    def minimised_over(self, rows: Tensor) -> "Quadratic":
        """What is left when these variables take their best values: the Schur complement. Their rows become zero."""
        coupling = self.hessian[rows]
        block = coupling[:, rows]
        block = block + (1e-9 * block.diagonal() + 1e-6).diag()
        solved = torch.linalg.solve_ex((block + block.T) / 2, coupling).result
        hessian = torch.addmm(self.hessian, coupling.T, solved, alpha=-1)
        hessian.index_fill_(0, rows, 0).index_fill_(1, rows, 0)
        gradient = (self.gradient - self.gradient[rows] @ solved).index_fill_(0, rows, 0)
        return Quadratic((hessian + hessian.T).div_(2), gradient)


def _columns(matrix: Tensor, index: Tensor) -> Tensor:
    """matrix[:, index], which `gather` makes several times faster."""
    return matrix.gather(1, index.expand(matrix.shape[0], -1))


@dataclass(frozen=True, eq=False)
class Fisher(Value):
    """Blocks of the information on W poses of n numbers, L sources of m, and a shift [d] of every arrival."""

    pose: Tensor  # [W, n, n]
    pose_source: Tensor  # [W, n, L, m]
    source: Tensor  # [L, m, m]
    pose_shift: Tensor  # [W, n, d]
    source_shift: Tensor  # [L, m, d]
    shift: Tensor  # [d, d]


def fisher(
    model: Model, pose: Pose, sources: Sources, stations: Tensor, weights: Tensor, of_source: Tensor, shifts: int
) -> Fisher:
    """Σ w JᵀSJ over the paths from sources [N] to poses [W], which are taken as resolved.

    A pose's variables are all that the radio hears: its free coordinates, and then any clock offsets.

    Args:
        stations: [N] the index of each source's station.
        weights: [W, N] w, twice each path's SNR.
        of_source: [L, m, m] derivatives of the position, the excess length and any turn of the first L sources by
            their variables. The others have none.
        shifts: d.
    """
    count, _, size = of_source.shape
    by_mobile = trace_jacobian(pose, sources).transpose(0, 1)  # [N, W, rows, 6]
    paths, steps, rows, _ = by_mobile.shape
    by_length = by_mobile.new_zeros((rows, 1))
    by_length[0] = 1
    by_length = by_length.expand(paths, steps, rows, 1)
    by_own = [-by_mobile[..., :3], by_length]
    metric = model.sensitivity
    if (departure := None if sources.mirror is None else trace(pose, sources).departure) is not None:
        x, y, _ = departure.transpose(0, 1).unbind(-1)
        by_own.append(pad(torch.stack([-y, x], -1), (4, 1))[..., None])  # a turn about the vertical
        metric = metric[stations, None]
    by_source = (torch.cat(by_own, -1)[:count].flatten(1, 2) @ of_source).view(count, steps, rows, size)
    columns = [by_mobile @ model.space.pose_embedding.T]
    if model.clock is not None:
        columns.append(by_length * one_hot(stations % model.clock.count, model.clock.count)[:, None, None])
    columns.append(pad(by_source, (0, 0, 0, 0, 0, 0, 0, paths - count)))
    columns.append(torch.eye(rows).to(by_mobile)[:, 1 : 1 + shifts].expand(paths, steps, -1, -1))  # of the arrival

    jacobian = torch.cat(columns, -1)
    products = (jacobian.mT @ metric * weights.T[..., None, None]) @ jacobian  # [N, W, n + m + d, n + m + d]
    own = slice(model.space.heard_size)
    source = slice(own.stop, own.stop + size)
    shift = slice(source.stop, None)
    of_steps = products.sum(0)
    of_sources = products[:count].sum(1)
    return Fisher(
        pose=of_steps[:, own, own],
        pose_source=products[:count, :, own, source].permute(1, 2, 0, 3),
        source=of_sources[:, source, source],
        pose_shift=of_steps[:, own, shift],
        source_shift=of_sources[:, source, shift],
        shift=of_steps[:, shift, shift].sum(0),
    )
