"""The arguments of a band call's first launch. Its outputs take two torch operations, however many they are."""

import math

from torch import Tensor

from .gpu_arguments import BINS_AT_ONCE, TERMS, Preparation, RadioAxis
from .inputs import Inputs, Sizes

CACHE_LINE = 128  # bytes
CELLS_PER_PAIR = 128  # that the table has for each two bins
FEWEST_CELLS = 1 << 12
MOST_CELLS = 1 << 15


def kernel_order(sizes: Sizes) -> tuple[int, ...]:
    """The numbers of the axes after the frequency, as the kernels take them: the longest, then the others."""
    further = range(1, len(sizes.axes))
    longest = max(further, key=lambda number: sizes.axes[number].length)
    return (longest, *[number for number in further if number != longest])


def preparation_arguments(x: Inputs, sizes: Sizes, tile: int) -> Preparation:
    """Bins and elements are padded with zero weight."""
    band = _radio_axis(x, sizes, 0, tile)
    axes = [_radio_axis(x, sizes, number, tile) for number in kernel_order(sizes)]
    bins = BINS_AT_ONCE * math.ceil(band.length / BINS_AT_ONCE)
    slabs = math.prod(axis.length for axis in axes[1:])
    cells = min(max(CELLS_PER_PAIR * (band.length // 2), FEWEST_CELLS), MOST_CELLS)
    terms = TERMS[x.noise.dtype]

    matched = sizes.batch * slabs * bins * axes[0].tiles * tile * 2
    counts = {
        "table": cells * terms * 2,
        "matched": matched,
        "matched_odd": matched,
        "lengths": sizes.batch,
        "scales": 3,
        "frequencies": bins * 2,
        "power": bins,
    }
    for place, axis in enumerate(axes):
        if axis.dims:
            rows = sizes.batch if axis.per_item else 1
            counts[f"elements {place}"] = rows * axis.tiles * tile * 4
    arrays = _allocate(x.noise, counts)
    axes = [axis._replace(elements=arrays.pop(f"elements {place}", None)) for place, axis in enumerate(axes)]
    return Preparation(
        batch=sizes.batch,
        bins=bins,
        slabs=slabs,
        samples=band.length * band.stride,
        cells=cells,
        terms=terms,
        tile=tile,
        z=x.z,
        band=band,
        axes=tuple(axes),
        **arrays,
    )


def _radio_axis(x: Inputs, sizes: Sizes, number: int, tile: int) -> RadioAxis:
    own = sizes.axes[number]
    return RadioAxis(
        length=own.length,
        dims=own.dims,
        tiles=math.ceil(own.length / tile),
        per_item=own.per_item,
        stride=math.prod(later.length for later in sizes.axes[number + 1 :]),
        scale=x.axes[number].scale,
        positions=x.axes[number].positions,
        gains=x.axes[number].gains,
        elements=None,
    )


def _allocate(like: Tensor, counts: dict[str, int]) -> dict[str, Tensor]:
    """Unset arrays of so many numbers, as pieces of one workspace. Gaps keep them whole cache lines apart."""
    line = CACHE_LINE // like.itemsize
    lengths = []
    for count in counts.values():
        lengths += [count, -count % line]
    pieces = like.new_empty(sum(lengths)).split_with_sizes(lengths)
    return dict(zip(counts, pieces[::2], strict=True))
