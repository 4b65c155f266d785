"""Chooses what the low-rank kernels are compiled for."""

import math

import triton
from triton.language import constexpr

from .. import gpu_arguments
from . import low_rank_arguments, low_rank_backward, low_rank_forward
from .launch import Launch, aligned, or_else

TILE = 16  # the shortest sum that `tl.dot` takes
WARPS = {16: 1, 32: 4, 64: 8}  # by the size of the matrix, so that a thread holds at most 16 of its entries


def plan(given: gpu_arguments.LowRank) -> Launch:
    """A program for each piece of work."""
    size = max(TILE, triton.next_power_of_2(min(given.paths, given.samples)))
    given = _with_longer_shares(given, size)
    inputs = low_rank_arguments.LowRank(
        z=aligned(given.z),
        responses=aligned(given.responses),
        variances=aligned(given.variances),
        noise=aligned(given.noise),
        woodbury=constexpr(given.paths <= given.samples),
        size=constexpr(size),
        tile=constexpr(TILE),
    )
    is_forward = given.d_value is None
    counts = [getattr(given, name) for name in low_rank_arguments.Counts._fields]
    return Launch(
        kernel=low_rank_forward.forward if is_forward else low_rank_backward.backward,
        device=given.noise.device,
        programs=given.snapshot_shares * given.batch * given.model_shares,
        warps=WARPS[size],
        arguments=(inputs, given.value if is_forward else _gradients(given, inputs), *counts),
        row_bytes=2 * size * given.noise.element_size(),
    )


def _gradients(given: gpu_arguments.LowRank, inputs: low_rank_arguments.LowRank) -> low_rank_arguments.Gradients:
    assert given.d_value is not None
    return low_rank_arguments.Gradients(
        d_value=aligned(given.d_value),
        d_variances=given.d_variances,
        d_noise=given.d_noise,
        d_responses=or_else(given.d_responses, inputs.noise),
        d_z=or_else(given.d_z, inputs.noise),
        for_responses=constexpr(given.d_responses is not None),
        for_z=constexpr(given.d_z is not None),
    )


def _with_longer_shares(given: gpu_arguments.LowRank, size: int) -> gpu_arguments.LowRank:
    """Factorising costs about as much as solving for `size` snapshots, so a share gets a multiple of that many.

    The rows of the shares that this leaves over stay zero.
    """
    snapshots_per_share = size * math.ceil(given.snapshots_per_share / size)
    shares = math.ceil(given.snapshots / snapshots_per_share)
    return given._replace(snapshot_shares=shares, snapshots_per_share=snapshots_per_share)
