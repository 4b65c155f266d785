"""Quadratic costs, and the Fisher information of poses and features."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..model.batch import Value
from ..model.geometry import Sources, trace_jacobian
from ..model.state import Pose
from ..radio import SPEED_OF_LIGHT, Radio, rms_bandwidth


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


def sensitivity(radio: Radio) -> Tensor:
    """[4, 4] a path's Fisher information on its length and its arrival, for a weight of one.

    That on the length is (2π β / c)², with β the RMS bandwidth. That on the arrival is (2π / λ)² times the covariance
    of the antenna positions.
    """
    phases = radio.antenna_positions.double() * (2 * math.pi / radio.wavelength)
    centred = pad(phases - phases.mean(0), (0, 3 - phases.shape[1]))
    ranging = centred.new_full((1, 1), (2 * math.pi * rms_bandwidth(radio) / SPEED_OF_LIGHT) ** 2)
    return torch.block_diag(ranging, centred.T @ centred / len(centred))


@dataclass(frozen=True, eq=False)
class Fisher(Value):
    """Blocks of the information on W poses of n numbers, L sources of four, and a shift [3] of every arrival."""

    pose: Tensor  # [W, n, n]
    pose_source: Tensor  # [W, n, L, 4]
    source: Tensor  # [L, 4, 4]
    pose_shift: Tensor  # [W, n, 3]
    source_shift: Tensor  # [L, 4, 3]
    shift: Tensor  # [3, 3]


def fisher(radio: Radio, pose: Pose, sources: Sources, weights: Tensor, of_pose: Tensor, of_source: Tensor) -> Fisher:
    """Σ w JᵀSJ over the paths from sources [L] to poses [W], which are taken as resolved.

    Args:
        weights: [W, L] w, twice each path's SNR.
        of_pose: [n, 6] picks the pose's variables from its position and angles.
        of_source: [L, 4, 4] derivatives of each source's position and excess length by its variables.
    """
    by_mobile = trace_jacobian(pose, sources)  # [W, L, 4, 6]
    by_position = -by_mobile[..., :3]
    by_excess_length = weights.new_tensor([[1], [0], [0], [0]]).expand(*weights.shape, 4, 1)
    by_source = torch.einsum("wlri,lij->wlrj", torch.cat([by_position, by_excess_length], -1), of_source)
    by_pose = by_mobile @ of_pose.T

    metric = sensitivity(radio)
    weighted_pose = (by_pose.mT @ metric) * weights[..., None, None]  # [W, L, n, 4]
    weighted_source = (by_source.mT @ metric) * weights[..., None, None]  # [W, L, 4, 4]
    return Fisher(
        pose=torch.einsum("wlir,wlrj->wij", weighted_pose, by_pose),
        pose_source=(weighted_pose @ by_source).transpose(1, 2),
        source=torch.einsum("wlir,wlrj->lij", weighted_source, by_source),
        pose_shift=weighted_pose[..., 1:].sum(1),
        source_shift=weighted_source[..., 1:].sum(0),
        shift=weights.sum() * metric[1:, 1:],
    )
