"""A band call in the units of the GPU kernels: z and all gains at unit norm, and every axis about its centre.

Moving an axis turns each path by a phase of its own, which changes no covariance, and it keeps the phases small.
All of this is in double precision.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..axes import Axis
from .inputs import AxisSizes, Inputs, Sizes

LEAST_NORM = 1e-60  # stands in for the norm of gains that are all zero; one may divide by it once for each axis


class UnitAxis(NamedTuple):
    """A plane wave's elements."""

    gains: Tensor  # [N] at unit norm, or all zero
    norm: Tensor  # of the caller's gains, and never quite zero
    offsets: Tensor  # from the centre: [N] for the frequency, else [1 or B, N, d]
    centre: Tensor  # a scalar for the frequency, else [1 or B, 1, d]


class Units(NamedTuple):
    z: Tensor  # [B, N₀, N₁, ...] at unit norm, or zero where that fails
    lengths: Tensor  # [B, 1, 1, ...]: |z|
    band: UnitAxis
    axes: tuple[UnitAxis | None, ...]  # the band, then the further axes; None where the responses are given
    order: tuple[int, ...]  # the numbers of the further axes in the kernels' order: the longest, then the others

    def gains(self, without: int | None = None) -> Tensor:
        """The outer product of the plane waves' gains, leaving out one if asked. It broadcasts with a snapshot."""
        factors = []
        for number, axis in enumerate(self.axes):
            if axis is not None and number != without:
                later_axes = len(self.axes) - 1 - number
                factors.append(axis.gains.view(-1, *[1] * later_axes) if later_axes else axis.gains)
        product = factors[0] if factors else self.band.gains.new_ones(())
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
    band = _unit_axis(x.axes[0], sizes.axes[0], is_band=True)
    further = range(1, len(x.axes))
    axes = [_unit_axis(x.axes[n], sizes.axes[n], is_band=False) if sizes.axes[n].dims else None for n in further]
    longest = max(further, key=lambda number: sizes.axes[number].length)
    order = (longest, *[number for number in further if number != longest])
    return Units(unit, lengths, band, (band, *axes), order)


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
    return UnitAxis(gains / norm, norm, positions - centre, centre)
