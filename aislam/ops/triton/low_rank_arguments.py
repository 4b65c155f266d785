"""What the low-rank kernels receive. `gpu_arguments.py` gives each array's shape and meaning.

A field that is a `tl.constexpr` is compiled in. An output that is not wanted points at some other array.
"""

from typing import NamedTuple

import triton.language as tl


class LowRank(NamedTuple):
    """The inputs of both kernels."""

    z: tl.tensor
    responses: tl.tensor
    variances: tl.tensor
    noise: tl.tensor
    woodbury: tl.constexpr  # whether R ≤ M, so that the matrix to factorise is R × R and not M × M
    size: tl.constexpr  # of that matrix's block: a power of two
    tile: tl.constexpr  # snapshots at a time, and as many of the samples or the paths, whichever there are more of


class Gradients(NamedTuple):
    """What the backward kernel has beside."""

    d_value: tl.tensor
    d_variances: tl.tensor
    d_noise: tl.tensor
    d_responses: tl.tensor
    d_z: tl.tensor
    for_responses: tl.constexpr
    for_z: tl.constexpr


class Counts(NamedTuple):
    """Sizes that cause no compilation. They arrive one by one, as those of the band kernels do."""

    batch: tl.tensor
    particles: tl.tensor
    snapshots: tl.tensor
    paths: tl.tensor
    samples: tl.tensor
    model_shares: tl.tensor
    snapshots_per_share: tl.tensor
