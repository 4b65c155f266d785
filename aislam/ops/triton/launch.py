"""Chooses what the kernels are compiled for, and starts them on the current stream of their tensors' device."""

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np
import torch
import triton
from torch import Tensor
from triton.language import constexpr

from .. import gpu_arguments
from . import (
    band_arguments,
    band_backward,
    band_forward,
    interpreted,
    low_rank_arguments,
    low_rank_backward,
    low_rank_forward,
)

FEWEST_LANES = 8  # for a particle
LOW_RANK_TILE = 16  # the shortest sum that `tl.dot` takes
WARPS = {16: 1, 32: 4, 64: 8}  # by the size of a low-rank matrix, so that a thread holds at most 16 of its entries
MOST_REGISTERS = 255  # of a thread on an NVIDIA GPU
LONGEST_ROW = 256  # bytes, of a matrix that fits them: 32 paths in single precision


class Grid(NamedTuple):
    """Where a kernel runs."""

    device: torch.device
    programs: int
    warps: int  # of each program
    row_bytes: int  # of the matrix, as it is padded


def band(given: gpu_arguments.Band) -> None:
    """Runs a band kernel with one warp to a program."""
    shares = given.batch * given.shares
    lanes = max(FEWEST_LANES, triton.next_power_of_2(given.paths))
    if interpreted():  # whose time goes by the program, whatever its width
        block = min(1 << 15, triton.next_power_of_2(lanes * shares))
    else:
        block = max(lanes, 64 if torch.version.hip else 32)
    programs = math.ceil(shares / (block // lanes))
    inputs = _band_inputs(given, lanes, block)
    grid = Grid(given.noise.device, programs, warps=1, row_bytes=2 * lanes * given.noise.element_size())
    counts = [getattr(given, name) for name in band_arguments.Counts._fields]
    if given.value is not None:
        _start(band_forward.forward, grid, inputs, given.value, *counts)
    else:
        _start(band_backward.backward, grid, inputs, _band_gradients(given), *counts)


def _band_inputs(given: gpu_arguments.Band, lanes: int, block: int) -> band_arguments.Band:
    one_tile = len(given.axes) == 1 and given.axes[0].tiles == 1
    # Unrolling pays where the matrix fits the registers and a column takes little code. Elsewhere it only slows the
    # compiler down.
    light = one_tile and lanes <= 32
    return band_arguments.Band(
        delays=_aligned(given.delays),
        variances=_aligned(given.variances),
        noise=_aligned(given.noise),
        axes=tuple(_axis(axis, given.tile) for axis in given.axes),
        matched=given.matched,
        lengths=given.lengths,
        scales=given.scales,
        frequencies=given.frequencies,
        power=given.power,
        table=given.table,
        slabs=given.slabs,
        terms=constexpr(given.table.shape[1]),
        project_los=constexpr(given.project_los),
        hypotheses=constexpr(given.hypotheses),
        one_tile=constexpr(one_tile),
        lanes=constexpr(lanes),
        block=constexpr(block),
        stage=constexpr(2 if light and given.noise.dtype == torch.float32 else lanes // 2),
        unrolled=constexpr(4 if light else 1),
    )


def _axis(given: gpu_arguments.BandAxis, tile: int) -> band_arguments.Axis:
    paths = _aligned(given.paths)
    width = min(tile, given.length)
    return band_arguments.Axis(
        paths=paths,
        elements=_or_else(given.elements, paths),
        d_paths=_or_else(given.d_paths, paths),
        d_elements=_or_else(given.d_elements, paths),
        length=constexpr(given.length) if given.tiles == 1 else given.length,
        tiles=given.tiles,
        padded=constexpr(tile) if given.tiles == 1 else given.tiles * tile,
        dims=constexpr(given.dims),
        width=constexpr(width),
        in_tile=tuple(constexpr(a) for a in range(width)),
        one_tile=constexpr(given.tiles == 1),
        per_item=constexpr(given.per_item),
        for_paths=constexpr(given.d_paths is not None),
        for_elements=constexpr(given.d_elements is not None),
    )


def _band_gradients(given: gpu_arguments.Band) -> band_arguments.Gradients:
    unused = given.scales
    return band_arguments.Gradients(
        amplitudes=_or_else(given.amplitudes, unused),
        d_value=_aligned(_or_else(given.d_value, unused)),
        d_delays=_or_else(given.d_delays, unused),
        d_variances=_or_else(given.d_variances, unused),
        d_noise=_or_else(given.d_noise, unused),
        legal=_or_else(given.legal, unused),
        d_matched=_or_else(given.d_matched, unused),
        d_power=_or_else(given.d_power, unused),
        for_amplitudes=constexpr(given.amplitudes is not None),
        for_matched=constexpr(given.d_matched is not None),
        for_power=constexpr(given.d_power is not None),
    )


def low_rank(given: gpu_arguments.LowRank) -> None:
    """Runs a low-rank kernel, with a program for each piece of work."""
    size = max(LOW_RANK_TILE, triton.next_power_of_2(min(given.paths, given.samples)))
    given = _with_longer_shares(given, size)
    programs = given.snapshot_shares * given.batch * given.model_shares
    grid = Grid(given.noise.device, programs, WARPS[size], row_bytes=2 * size * given.noise.element_size())
    inputs = low_rank_arguments.LowRank(
        z=_aligned(given.z),
        responses=_aligned(given.responses),
        variances=_aligned(given.variances),
        noise=_aligned(given.noise),
        woodbury=constexpr(given.paths <= given.samples),
        size=constexpr(size),
        tile=constexpr(LOW_RANK_TILE),
    )
    counts = [getattr(given, name) for name in low_rank_arguments.Counts._fields]
    if given.d_value is None:
        _start(low_rank_forward.forward, grid, inputs, given.value, *counts)
        return
    gradients = low_rank_arguments.Gradients(
        d_value=_aligned(given.d_value),
        d_variances=given.d_variances,
        d_noise=given.d_noise,
        d_responses=_or_else(given.d_responses, inputs.noise),
        d_z=_or_else(given.d_z, inputs.noise),
        for_responses=constexpr(given.d_responses is not None),
        for_z=constexpr(given.d_z is not None),
    )
    _start(low_rank_backward.backward, grid, inputs, gradients, *counts)


def _with_longer_shares(given: gpu_arguments.LowRank, size: int) -> gpu_arguments.LowRank:
    """Factorising costs about as much as solving for `size` snapshots, so a share gets a multiple of that many.

    The rows of the shares that this leaves over stay zero.
    """
    snapshots_per_share = size * math.ceil(given.snapshots_per_share / size)
    shares = math.ceil(given.snapshots / snapshots_per_share)
    return given._replace(snapshot_shares=shares, snapshots_per_share=snapshots_per_share)


def _start(kernel: Any, grid: Grid, *arguments: Any) -> None:
    if grid.programs >= 1 << 31:
        raise ValueError(f"backend 'triton' takes fewer than 2^31 particles in a call, not {grid.programs} or more")
    options = {"num_warps": grid.warps, "num_stages": 1, "enable_fp_fusion": True}
    if grid.row_bytes > LONGEST_ROW and not torch.version.hip:
        # Left to itself, NVIDIA's assembler may give a large kernel 32 registers, and spill tens of kilobytes a thread.
        options["maxnreg"] = MOST_REGISTERS
    on_device = torch.cuda.device(grid.device) if grid.device.type == "cuda" else contextlib.nullcontext()
    # Illegal inputs give NaN by design, of which the interpreter's NumPy would warn.
    with on_device, np.errstate(all="ignore"):
        kernel[(grid.programs,)](*arguments, **options)


def _aligned(tensor: Tensor) -> Tensor:
    """Triton would compile anew for a pointer in a tuple that is no multiple of 16, as that of a slice may be."""
    return tensor if tensor.data_ptr() % 16 == 0 else tensor.clone()


def _or_else(tensor: Tensor | None, unused: Tensor) -> Tensor:
    """Triton 3.6 takes no None in a tuple."""
    return unused if tensor is None else tensor
