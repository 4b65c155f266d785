"""What the band kernels receive. `gpu_arguments.py` gives each array's shape and meaning.

A field that is a `tl.constexpr` is compiled in. An output that is not wanted points at some other array.
"""

from typing import NamedTuple

import triton.language as tl


class Axis(NamedTuple):
    """An axis after the frequency. A lane holds one tile of its elements at a time."""

    paths: tl.tensor
    elements: tl.tensor
    d_paths: tl.tensor
    d_elements: tl.tensor
    length: tl.tensor
    tiles: tl.tensor
    padded: tl.tensor  # the length of the axis in `elements`, `d_elements` and `matched`
    dims: tl.constexpr  # 0 where the responses are given
    width: tl.constexpr  # of a tile
    in_tile: tuple[tl.constexpr, ...]  # 0, 1, ... up to the width, for comprehensions
    one_tile: tl.constexpr
    per_item: tl.constexpr
    for_paths: tl.constexpr  # whether `d_paths` is wanted
    for_elements: tl.constexpr  # and `d_elements`


class Band(NamedTuple):
    """The inputs of both kernels."""

    delays: tl.tensor
    variances: tl.tensor
    noise: tl.tensor
    axes: tuple[Axis, ...]
    matched: tl.tensor
    lengths: tl.tensor
    scales: tl.tensor
    frequencies: tl.tensor
    power: tl.tensor
    table: tl.tensor
    slabs: tl.tensor
    terms: tl.constexpr  # of each series in the table
    project_los: tl.constexpr
    hypotheses: tl.constexpr
    one_tile: tl.constexpr  # whether there is just one axis, of one tile
    lanes: tl.constexpr  # for a particle: a power of two, and at least its paths
    block: tl.constexpr  # lanes in a program
    stage: tl.constexpr  # columns in each of `cholesky`'s loops
    unrolled: tl.constexpr  # columns in each turn of the backward kernel's loops over the Gram matrix


class Gradients(NamedTuple):
    """What the backward kernel has beside. With `for_amplitudes` it writes the amplitudes and nothing else."""

    amplitudes: tl.tensor
    d_value: tl.tensor
    d_delays: tl.tensor
    d_variances: tl.tensor
    d_noise: tl.tensor
    legal: tl.tensor
    d_matched: tl.tensor
    d_power: tl.tensor
    for_amplitudes: tl.constexpr
    for_matched: tl.constexpr
    for_power: tl.constexpr


class Counts(NamedTuple):
    """Sizes that cause no compilation.

    Triton specialises a kernel on each integer inside a tuple. So these arrive one by one, and are gathered there.
    """

    batch: tl.tensor
    particles: tl.tensor
    shares: tl.tensor
    paths: tl.tensor
    bins: tl.tensor
    samples: tl.tensor
    cells: tl.tensor
