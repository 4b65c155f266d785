"""What the band kernels receive. `gpu_arguments.py` gives each array's shape and meaning.

A field that is a `tl.constexpr` is compiled in. An array that is absent or not wanted points at some other array.
"""

from typing import NamedTuple

import triton.language as tl

from .language import Coded, Flag


class Axis(NamedTuple):
    """An axis after the frequency. A lane holds one tile of its elements at a time."""

    paths: tl.tensor
    elements: tl.tensor
    d_paths: tl.tensor
    d_elements: tl.tensor
    length: Coded  # which is compiled in if there is one tile
    per_item: Flag
    for_paths: Flag  # whether `d_paths` is wanted; a plane wave's always is
    for_elements: Flag  # and `d_elements`
    dims: tl.constexpr  # 0 where the responses are given
    tile: tl.constexpr  # elements of a tile in `elements`, `d_elements` and `matched`
    width: tl.constexpr  # those that a lane holds, which are fewer if the axis is shorter
    in_tile: tuple[tl.constexpr, ...]  # 0, 1, ... up to the width, for comprehensions
    one_tile: tl.constexpr


class Geometry(NamedTuple):
    places: tl.tensor
    angles: tl.tensor
    sources: tl.tensor
    los_variances: tl.tensor
    lateness: tl.tensor
    mirrors: tl.tensor  # which are there if there are two axes
    stations: Coded
    is_late: Flag  # whether there is `lateness`
    arrival_axis: tl.constexpr


class Band(NamedTuple):
    """The inputs of both kernels."""

    delays: tl.tensor
    variances: tl.tensor
    geometry: Geometry  # which is empty unless the call is `traced`
    noise: tl.tensor
    axes: tuple[Axis, ...]
    matched: tl.tensor
    matched_odd: tl.tensor
    lengths: tl.tensor
    scales: tl.tensor
    frequencies: tl.tensor
    power: tl.tensor
    table: tl.tensor
    project_los: Flag
    hypotheses: Coded
    traced: tl.constexpr
    terms: tl.constexpr  # of each series in the table
    one_tile: tl.constexpr  # whether there is just one axis, of one tile
    lanes: tl.constexpr  # for a particle: a power of two
    block: tl.constexpr  # lanes in a program
    columns: tl.constexpr  # of the matrix: in each loop of `cholesky`, or in each turn of the backward kernel's loops


class GeometryGradients(NamedTuple):
    d_places: tl.tensor
    d_angles: tl.tensor
    d_los_variances: tl.tensor
    d_lateness: tl.tensor
    d_sources: tl.tensor
    d_mirrors: tl.tensor
    for_sources: Flag  # and for the mirrors


class Gradients(NamedTuple):
    """What the backward kernel has beside. With `for_amplitudes` it writes the amplitudes and nothing else."""

    amplitudes: tl.tensor
    d_value: tl.tensor
    d_delays: tl.tensor
    d_variances: tl.tensor
    geometry: GeometryGradients  # which is empty unless the call is `traced`
    d_noise: tl.tensor
    legal: tl.tensor
    d_matched: tl.tensor
    d_log_snr: tl.tensor
    d_power: tl.tensor
    for_amplitudes: Flag
    for_matched: Flag  # and for `d_log_snr`
    for_power: Flag
    for_radio: tl.constexpr  # whether `d_power` or any `d_elements` is wanted, which takes more registers


class Counts(NamedTuple):
    """Numbers that cause no compilation, whatever their size. They arrive one by one, each with its own type."""

    batch: tl.tensor
    particles: tl.tensor
    shares: tl.tensor
    paths: tl.tensor
    bins: tl.tensor
    samples: tl.tensor
    cells: tl.tensor
    near_field: tl.tensor  # metres, of a geometry
