"""How the band kernels lay out their work.

Every tensor is flat, with an element for each thread, and `band.lanes` consecutive lanes to a particle. In the backward
kernel a lane has one path. In the forward kernel it has two, one from each half of the paths, in separate tensors. The
LOS is in the first lane. A matrix over the paths is a list of columns, so a lane holds its rows of it in registers.
"""

from typing import NamedTuple

import triton.language as tl

from .band_arguments import Band, Counts
from .language import step
from .numbers import Complex


class Place(NamedTuple):
    """Where each lane works."""

    index: tl.tensor  # in the program
    lane: tl.tensor  # in the particle
    first: tl.tensor  # the index of the particle's first lane
    number: tl.tensor  # of its path in the particle, which for a spare lane is R or more
    item: tl.tensor
    share: tl.tensor  # of all B * shares
    particle: tl.tensor  # of all B * P
    path: tl.tensor  # of all B * P * R
    live: tl.tensor  # false where a particle is only repeated to fill the program
    leads: tl.tensor  # whether this lane stores its particle's results
    has_path: tl.tensor  # whether it stores a path's; spare lanes repeat the last path


@step
def locate(band: Band, counts: Counts, start: tl.tensor, FIRST_PATH: tl.constexpr) -> Place:
    """Share k of each item takes its particle start + k, and of that the paths from `FIRST_PATH` on."""
    index = tl.arange(0, band.block)
    lane = index % band.lanes
    number = lane + FIRST_PATH
    share = tl.program_id(0).to(tl.int64) * (band.block // band.lanes) + index // band.lanes
    item = share // counts.shares
    in_item = share - item * counts.shares + start
    live = (item < counts.batch) & (in_item < counts.particles)
    item = tl.minimum(item, counts.batch - 1)
    particle = item * counts.particles + tl.minimum(in_item, counts.particles - 1)
    return Place(
        index=index,
        lane=lane,
        first=index - lane,
        number=number,
        item=item,
        share=share,
        particle=particle,
        path=particle * counts.paths + tl.minimum(number, counts.paths - 1),
        live=live,
        leads=live & (lane == 0),
        has_path=live & (number < counts.paths),
    )


@step
def from_lane(x: tl.tensor, index: tl.tensor) -> tl.tensor:
    """What the lane of that index holds."""
    return tl.gather(x, index, 0)


@step
def complex_from_lane(x: Complex, index: tl.tensor) -> Complex:
    return Complex(tl.gather(x.re, index, 0), tl.gather(x.im, index, 0))


@step
def across(x: tl.tensor, LANES: tl.constexpr) -> tl.tensor:
    """Each particle's sum over its lanes, in all of them."""
    index = tl.arange(0, x.shape[0])
    for bit in tl.static_range(6):
        if (1 << bit) < LANES:
            x += from_lane(x, index ^ (1 << bit))
    return x
