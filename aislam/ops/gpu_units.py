"""A band call in the units of the GPU kernels: z and all gains at unit norm, and every axis about its centre.

Moving an axis turns each path by a phase of its own, which changes no covariance, and it keeps the phases small.
All of this is in double precision. The kernels' own preparation does the same; `partials.py` uses this to go back.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..axes import Axis
from .gpu_arguments import LEAST_NORM
from .gpu_preparation import kernel_order
from .inputs import AxisSizes, Inputs, Sizes


class UnitAxis(NamedTuple):
    """A plane wave's elements."""

    gains: Tensor  # [N] at unit norm, or all zero
    norm: Tensor  # of the caller's gains, and never quite zero
    centre: Tensor  # a scalar for the frequency, else [1 or B, 1, d]


class Units(NamedTuple):
    z: Tensor  # [B, N₀, N₁, ...] at unit norm, or zero where that fails
    lengths: Tensor  # [B, 1, 1, ...]: |z|
    axes: tuple[UnitAxis | None, ...]  # see `unit_axes`
    order: tuple[int, ...]  # see `kernel_order`

    def gains(self, without: int | None = None) -> Tensor:
        """The outer product of the plane waves' gains, leaving out one if asked. It broadcasts with a snapshot."""
        factors = []
        for number, axis in enumerate(self.axes):
            if axis is not None and number != without:
                later_axes = len(self.axes) - 1 - number
                factors.append(axis.gains.view(-1, *[1] * later_axes) if later_axes else axis.gains)
        product = factors[0] if factors else self.z.new_ones(())
        for factor in factors[1:]:
            product = product * factor
        return product

    def slab_order(self) -> tuple[int, ...]:
        """Permutes the dimensions of `z` to those of `matched`: item, the slabs' axes, frequency, the tiled axis."""
        return (0, *[1 + number for number in self.order[1:]], 1, 1 + self.order[0])


def normalise(x: Inputs, sizes: Sizes) -> Units:
    z = x.z.view(sizes.batch, *[axis.length for axis in sizes.axes]).to(torch.complex128)
    lengths = torch.linalg.vector_norm(z, dim=tuple(range(1, z.dim())), keepdim=True)
    # 0 / 0 gives NaN, and so does whatever was not finite.
    unit = (z / lengths).nan_to_num(0, 0, 0)
    return Units(unit, lengths, unit_axes(x, sizes), kernel_order(sizes))


def unit_axes(x: Inputs, sizes: Sizes) -> tuple[UnitAxis | None, ...]:
    """The band, then the further axes; None where the responses are given."""
    pairs = enumerate(zip(x.axes, sizes.axes, strict=True))
    return tuple(_unit_axis(axis, own, is_band=number == 0) if own.dims else None for number, (axis, own) in pairs)


def _unit_axis(axis: Axis, sizes: AxisSizes, is_band: bool) -> UnitAxis:
    assert axis.positions is not None and axis.gains is not None
    gains = axis.gains.view(-1).to(torch.complex128)
    norm = torch.linalg.vector_norm(gains).clamp(min=LEAST_NORM)
    if is_band:
        positions = axis.positions.view(-1).double()
        lowest, highest = positions.aminmax()
        centre = (lowest + highest) / 2
    else:
        positions = axis.positions.view(-1, sizes.length, sizes.dims).double()
        centre = positions.mean(1, keepdim=True)
    return UnitAxis(gains / norm, norm, centre)
