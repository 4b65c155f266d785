"""The smoother's matrix, whose cost grows in proportion to the window.

Its variables are a track of W steps with s each, and then a border of m: the constants and the features. A step meets
only its neighbours and the border, so the matrix looks like an arrow:

    H = [ T   B ]        T block-tridiagonal.
        [ Bᵀ  F ]
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import solve_triangular

JITTER = 1e-9  # of the diagonal, which rounding may take from a matrix that is hardly definite
DENSE = 256  # variables of the track that are factorised as one dense block, which is quicker than step by step


def cholesky(matrix: Tensor) -> Tensor | None:
    """The lower factor, or None if the matrix is not positive definite."""
    matrix = matrix.clone()
    matrix.diagonal().mul_(1 + JITTER)
    root, failed = torch.linalg.cholesky_ex(matrix)
    return None if failed else root


@dataclass(frozen=True, eq=False)
class Arrow:
    """A symmetric H.

    Attributes:
        diagonal: [W, s, s] each step with itself.
        below: [W, s, s] each step with the one before. The first is not read.
        coupling: [W s, m] B.
        corner: [m, m] F.
    """

    diagonal: Tensor
    below: Tensor
    coupling: Tensor
    corner: Tensor

    def track_block(self, steps: slice) -> Tensor:
        """The dense part of T for some steps."""
        diagonal = self.diagonal[steps]
        below = self.below[steps][1:]
        count, size, _ = diagonal.shape
        block = diagonal.new_zeros((count, size, count, size))
        block.diagonal(0, 0, 2).copy_(diagonal.permute(1, 2, 0))
        block.diagonal(-1, 0, 2).copy_(below.permute(1, 2, 0))
        block.diagonal(1, 0, 2).copy_(below.permute(2, 1, 0))
        return block.view(count * size, count * size)


@dataclass(frozen=True, eq=False)
class TrackFactor:
    """L with L Lᵀ = T, in blocks of steps.

    Attributes:
        roots: the blocks on its diagonal.
        links: [s, s] between the first step of each block but the first, and the step before it.
    """

    roots: list[Tensor]
    links: list[Tensor]

    @staticmethod
    def of(arrow: Arrow) -> "TrackFactor | None":
        """None if T is not positive definite."""
        count, size, _ = arrow.diagonal.shape
        length = max(1, DENSE // size)
        factor = TrackFactor([], [])
        for first in range(0, count, length):
            block = arrow.track_block(slice(first, first + length))
            if first:
                last = factor.roots[-1][-size:, -size:]
                link = solve_triangular(last.T, arrow.below[first], upper=True, left=False)
                block[:size, :size] -= link @ link.T
                factor.links.append(link)
            if (root := cholesky(block)) is None:
                return None
            factor.roots.append(root)
        return factor

    def forward(self, columns: Tensor) -> Tensor:
        """L⁻¹ X, for X [W s, n]."""
        first, *others = self._split(columns)
        solved = [solve_triangular(self.roots[0], first, upper=False)]
        for root, link, part in zip(self.roots[1:], self.links, others, strict=True):
            size = len(link)
            part = torch.cat([part[:size] - link @ solved[-1][-size:], part[size:]])
            solved.append(solve_triangular(root, part, upper=False))
        return torch.cat(solved) if others else solved[0]

    def backward(self, columns: Tensor) -> Tensor:
        """L⁻ᵀ X."""
        *others, last = self._split(columns)
        solved = [solve_triangular(self.roots[-1].T, last, upper=True)]
        for root, link, part in zip(self.roots[-2::-1], self.links[::-1], others[::-1], strict=True):
            size = len(link)
            part = torch.cat([part[:-size], part[-size:] - link.T @ solved[-1][:size]])
            solved.append(solve_triangular(root.T, part, upper=True))
        return torch.cat(solved[::-1]) if others else solved[0]

    def _split(self, columns: Tensor) -> tuple[Tensor, ...]:
        return columns.split(self.roots[0].shape[0]) if self.links else (columns,)


@dataclass(frozen=True, eq=False)
class Eliminated:
    """An arrow with its track minimised over.

    Attributes:
        white: [W s, m] L⁻¹ B.
        schur: [m, m] F - Bᵀ T⁻¹ B, the precision of the border alone.
    """

    track: TrackFactor
    white: Tensor
    schur: Tensor

    @staticmethod
    def of(arrow: Arrow) -> "Eliminated | None":
        """None if T is not positive definite."""
        if (track := TrackFactor.of(arrow)) is None:
            return None
        white = track.forward(arrow.coupling)
        return Eliminated(track, white, torch.addmm(arrow.corner, white.T, white, alpha=-1))

    def reduced(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """L⁻¹ x [W s, n] and y - Bᵀ T⁻¹ x [m, n], for columns with the parts x and y."""
        of_track, of_border = columns.split(self.white.shape)
        white = self.track.forward(of_track)
        return white, torch.addmm(of_border, self.white.T, white, alpha=-1)

    def solve(self, columns: Tensor, root: Tensor) -> Tensor:
        """H⁻¹ X, where the border's precision has this Cholesky factor."""
        white, reduced = self.reduced(columns)
        border = solve_by(root, reduced)
        track = self.track.backward(torch.addmm(white, self.white, border, alpha=-1))
        return torch.cat([track, border])


def solve_by(root: Tensor, columns: Tensor) -> Tensor:
    """(L Lᵀ)⁻¹ X. `cholesky_solve` would copy the factor."""
    return solve_triangular(root.T, solve_triangular(root, columns, upper=False), upper=True)
