"""Chooses what the band kernels are compiled for."""

import math
from typing import Any

import torch
import triton
from torch import Tensor
from triton.language import constexpr

from .. import gpu_arguments
from . import band_arguments, band_backward, band_forward, interpreted
from .language import coded
from .launch import Launch, aligned, numbered, or_else, target_of

FEWEST_PATHS = 8  # that a kernel is compiled for
INTERPRETED_BLOCK = 1 << 15  # lanes at most. The interpreter's time goes by the program, whatever its width
ABSENT: Any = constexpr(False)  # in the place of a geometry


def plan(given: gpu_arguments.Band) -> Launch:
    """A program is one warp, or as many as one particle needs."""
    device = given.noise.device
    warp = target_of(device).warp_size
    is_forward = given.value is not None
    paths = max(FEWEST_PATHS, triton.next_power_of_2(given.paths))
    lanes = paths // 2 if is_forward else paths
    shares = given.batch * given.shares
    block = min(INTERPRETED_BLOCK, triton.next_power_of_2(lanes * shares)) if interpreted() else max(lanes, warp)
    near_field = 0.0 if given.geometry is None else float(given.geometry.near_field)
    counts = [near_field if name == "near_field" else getattr(given, name) for name in band_arguments.Counts._fields]
    return Launch(
        kernel=band_forward.forward if is_forward else band_backward.backward,
        device=device,
        programs=math.ceil(shares / (block // lanes)),
        warps=math.ceil(lanes / warp),
        arguments=(_inputs(given, lanes, block), given.value if is_forward else _gradients(given), *counts),
        row_bytes=2 * paths * given.noise.element_size(),
    )


def _has_one_tile(given: gpu_arguments.Band) -> bool:
    return len(given.axes) == 1 and given.axes[0].tiles == 1


def _is_for_radio(given: gpu_arguments.Band) -> bool:
    return given.d_power is not None or any(axis.d_elements is not None for axis in given.axes)


def _columns(given: gpu_arguments.Band, lanes: int) -> int:
    """Unrolling pays where the matrix fits the registers and a column takes little code.

    Elsewhere it only slows the compiler down, as do the plain loads that AMD's GPUs get.
    """
    light = _has_one_tile(given) and lanes <= 32
    if given.value is None:
        unrolled = 2 if _is_for_radio(given) else 4
        return unrolled if light else 1
    light = light and given.noise.dtype == torch.float32 and target_of(given.noise.device).backend == "cuda"
    return max(2, lanes // 4) if light else lanes // 2


def _inputs(given: gpu_arguments.Band, lanes: int, block: int) -> band_arguments.Band:
    unused = given.scales
    return band_arguments.Band(
        delays=aligned(or_else(given.delays, unused)),
        variances=aligned(or_else(given.variances, unused)),
        geometry=ABSENT if given.geometry is None else _geometry(given.geometry, unused),
        noise=aligned(given.noise),
        axes=tuple(_axis(axis, given.tile, unused) for axis in given.axes),
        matched=given.matched,
        matched_odd=given.matched_odd,
        lengths=given.lengths,
        scales=given.scales,
        frequencies=given.frequencies,
        power=given.power,
        table=given.table,
        project_los=coded(given.project_los),
        hypotheses=coded(given.hypotheses),
        traced=constexpr(given.geometry is not None),
        terms=constexpr(given.terms),
        one_tile=constexpr(_has_one_tile(given)),
        lanes=constexpr(lanes),
        block=constexpr(block),
        columns=constexpr(_columns(given, lanes)),
    )


def _axis(given: gpu_arguments.BandAxis, tile: int, unused: Tensor) -> band_arguments.Axis:
    width = min(tile, given.length)
    return band_arguments.Axis(
        paths=aligned(or_else(given.paths, unused)),
        elements=or_else(given.elements, unused),
        d_paths=or_else(given.d_paths, unused),
        d_elements=or_else(given.d_elements, unused),
        length=constexpr(coded(given.length)) if given.tiles == 1 else coded(given.length),
        per_item=coded(given.per_item),
        for_paths=coded(given.d_paths is not None),
        for_elements=coded(given.d_elements is not None),
        dims=constexpr(given.dims),
        tile=constexpr(tile),
        width=constexpr(width),
        in_tile=numbered(width),
        one_tile=constexpr(given.tiles == 1),
    )


def _geometry(given: gpu_arguments.BandGeometry, unused: Tensor) -> band_arguments.Geometry:
    return band_arguments.Geometry(
        places=aligned(given.places),
        angles=aligned(given.angles),
        sources=aligned(given.sources),
        los_variances=aligned(given.los_variances),
        lateness=aligned(or_else(given.lateness, unused)),
        mirrors=aligned(or_else(given.mirrors, unused)),
        stations=coded(given.stations),
        is_late=coded(given.lateness is not None),
        arrival_axis=constexpr(given.arrival_axis),
    )


def _gradients(given: gpu_arguments.Band) -> band_arguments.Gradients:
    unused = given.scales
    return band_arguments.Gradients(
        amplitudes=or_else(given.amplitudes, unused),
        d_value=aligned(or_else(given.d_value, unused)),
        d_delays=or_else(given.d_delays, unused),
        d_variances=or_else(given.d_variances, unused),
        geometry=ABSENT if given.geometry is None else _geometry_gradients(given.geometry, unused),
        d_noise=or_else(given.d_noise, unused),
        legal=or_else(given.legal, unused),
        d_matched=or_else(given.d_matched, unused),
        d_log_snr=or_else(given.d_log_snr, unused),
        d_power=or_else(given.d_power, unused),
        for_amplitudes=coded(given.amplitudes is not None),
        for_matched=coded(given.d_matched is not None),
        for_power=coded(given.d_power is not None),
        for_radio=constexpr(_is_for_radio(given)),
    )


def _geometry_gradients(given: gpu_arguments.BandGeometry, unused: Tensor) -> band_arguments.GeometryGradients:
    return band_arguments.GeometryGradients(
        d_places=or_else(given.d_places, unused),
        d_angles=or_else(given.d_angles, unused),
        d_los_variances=or_else(given.d_los_variances, unused),
        d_lateness=or_else(given.d_lateness, unused),
        d_sources=or_else(given.d_sources, unused),
        d_mirrors=or_else(given.d_mirrors, unused),
        for_sources=coded(given.d_sources is not None),
    )
