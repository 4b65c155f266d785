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

    def stiffened(self, step: Tensor, factor: float) -> "Quadratic":
        """The same slope under H + (factor - 1) ggᵀ / |gᵀx|, whose Newton step is that x [n] over the factor."""
        alpha = (factor - 1) / abs(float(self.gradient @ step))
        return Quadratic(torch.addr(self.hessian, self.gradient, self.gradient, alpha=alpha), self.gradient)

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
    count = len(of_source)
    space = model.space

    # The steps and the paths come last, so that every product runs along them.
    by_mobile = trace_jacobian(pose, sources).permute(2, 3, 0, 1)  # [rows, 6, W, N]
    rows, _, steps, paths = by_mobile.shape
    units = torch.eye(rows, dtype=weights.dtype, device=weights.device)[..., None, None].expand(-1, -1, steps, paths)
    by_length = units[:, :1]
    by_pose = [by_mobile[:, : space.axes], by_mobile[:, 3 : 3 + space.turns]]
    if model.clock is not None:
        by_pose.append(by_length * one_hot(stations % model.clock.count, model.clock.count).T[:, None])
    by_own = [-by_mobile[:, :3], by_length]
    if (departure := None if sources.mirror is None else trace(pose, sources).departure) is not None:
        x, y, _ = departure.unbind(-1)
        by_own.append(pad(torch.stack([-y, x]), (0, 0, 0, 0, 4, 1))[:, None])  # a turn about the vertical
    jacobian = torch.cat([*by_pose, *by_own, units[:, 1 : 1 + shifts]], 1)  # [rows, n + m + d, W, N]

    metric = model.sensitivity
    if metric.dim() == 2:
        weighted = (metric @ jacobian.flatten(1)).view_as(jacobian) * weights
    else:
        weighted = torch.einsum("nrs,siwn->riwn", metric[stations], jacobian) * weights
    products = weighted[0, :, None] * jacobian[0]
    for row in range(1, rows):
        products.addcmul_(weighted[row, :, None], jacobian[row])

    heard = slice(space.heard_size)
    own = slice(heard.stop, heard.stop + of_source.shape[1])
    shift = slice(own.stop, None)
    of_steps = products[heard].sum(3).permute(2, 0, 1)  # [W, n, n + m + d]
    of_paths = products[own.start :].sum(2).permute(2, 0, 1)  # [N, m + d, n + m + d]
    of_sources = of_source.mT @ of_paths[:count, : of_source.shape[1]]
    crossed = products[heard, own, :, :count].permute(3, 2, 0, 1).flatten(1, 2) @ of_source  # [L, W n, m]
    return Fisher(
        pose=of_steps[..., heard],
        pose_source=crossed.transpose(0, 1).unflatten(0, (steps, space.heard_size)),
        source=of_sources[..., own] @ of_source,
        pose_shift=of_steps[..., shift],
        source_shift=of_sources[..., shift],
        shift=of_paths[:, of_source.shape[1] :, shift].sum(0),
    )
