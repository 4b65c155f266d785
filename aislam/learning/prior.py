"""Every cost of a round but the radio's, as one quadratic."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..model.linearisation import linearise
from .arrow import Arrow
from .problem import Problem


@dataclass(frozen=True, eq=False)
class Prior:
    """gᵀx + xᵀHx / 2 in a problem's variables. H is the sum of three parts, and all may be added to in place.

    Attributes:
        blocks: [W, n, n] of each step's residuals, which bear on the step before it, on itself and on the constants.
        rows: [W, n] the indices of those variables.
        damping: [size] a diagonal.
        corner: [m, m] in the border.
        gradient: [size] g.
    """

    blocks: np.ndarray
    rows: np.ndarray
    damping: np.ndarray
    corner: Tensor
    gradient: np.ndarray

    @staticmethod
    def of_track(problem: Problem) -> "Prior":
        """|r|²/2 of the model's processes and factors, with r taken as linear."""
        linear = linearise(problem.model, problem.track, problem.window.steps.aiding)
        transposed = linear.jacobian.mT  # in torch, since NumPy would start threads for a large product
        indices = problem.split(np.arange(problem.size))

        # The first step has none before it. Its columns for one are zero, so any rows will do.
        track = indices.track
        rows = np.hstack([np.roll(track, 1, 0), track, np.tile(indices.constants, (len(track), 1))])
        gradient = _summed(rows, (transposed @ linear.residual[..., None]).numpy(), problem.size)
        corner = linear.jacobian.new_zeros((problem.border_size, problem.border_size))
        return Prior((transposed @ linear.jacobian).numpy(), rows, np.zeros(problem.size), corner, gradient)

    def times(self, vector: np.ndarray) -> np.ndarray:
        """H x."""
        product = _summed(self.rows, self.blocks @ vector[self.rows][..., None], len(vector)) + self.damping * vector
        border = slice(len(vector) - len(self.corner), None)
        product[border] += torch.mv(self.corner, torch.from_numpy(vector[border])).numpy()
        return product

    def arrow(self) -> Arrow:
        """H, in arrays of its own."""
        steps, width, _ = self.blocks.shape
        border = len(self.corner)
        size = (len(self.gradient) - border) // steps
        before = slice(size)
        after = slice(size, 2 * size)
        constants = slice(2 * size, width)
        count = width - 2 * size

        diagonal = self.blocks[:, after, after] + self.damping[: steps * size].reshape(steps, size, 1) * np.eye(size)
        diagonal[:-1] += self.blocks[1:, before, before]
        coupling = np.zeros((steps, size, border))
        coupling[..., :count] = self.blocks[:, after, constants]
        coupling[:-1, :, :count] += self.blocks[1:, before, constants]
        corner = self.corner.numpy().copy()
        corner[:count, :count] += self.blocks[:, constants, constants].sum(0)
        corner[np.diag_indices(border)] += self.damping[steps * size :]
        parts = diagonal, self.blocks[:, after, before].copy(), coupling.reshape(steps * size, border), corner
        return Arrow(*map(torch.from_numpy, parts))


def _summed(rows: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """[size] the sum of the values that fall on each row."""
    return np.bincount(rows.ravel(), values.ravel(), size)
