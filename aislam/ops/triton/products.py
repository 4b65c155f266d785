"""The responses' inner products with each other, K = HᴴH, and with the snapshot, c = Hᴴz / √η.

No whole response is ever formed. The snapshot is read in pieces: a tile of the first axis at all bins, in one slab,
which is one element of each other axis.
"""

from typing import NamedTuple

import triton.language as tl

from ..gpu import BINS_AT_ONCE
from .axes import Element, overlap, steering, tile_of
from .band_arguments import Band, Counts
from .lanes import Place, from_lane
from .language import step
from .memory import load_complex
from .numbers import Complex, add, add_product, complex_zero, complex_zeros, conjugate, multiply, scale
from .paths import Paths
from .pulse import autocorrelate, load_frequency, rotation

AT_ONCE = tl.constexpr(BINS_AT_ONCE)


class Filtered(NamedTuple):
    """The matched filter's output at each lane's delay τ, for each element a of a tile."""

    sums: list[Complex]  # g[a] = Σ_f matched[f, a] exp(j2πfτ)
    moments: list[Complex]  # the same sum weighted by f, which is g'(τ) / j2π, if it was asked for


class Projection(NamedTuple):
    correlation: Complex  # c
    last: Filtered  # of the last piece


@step
def times_overlaps(x: Complex, band: Band, paths: Paths, other: tl.tensor, WITHOUT: tl.constexpr) -> Complex:
    """x times the overlap of every axis but the one numbered WITHOUT."""
    for k in tl.static_range(len(band.axes)):
        if k != WITHOUT:
            x = multiply(x, overlap(band.axes[k], paths.responses[k], other))
    return x


@step
def gram(band: Band, counts: Counts, paths: Paths, other: tl.tensor, FAR: tl.constexpr) -> Complex:
    """The column of the path j in lane `other`: K[i, j] = ρ(τ_i - τ_j) Π_axes overlap[i, j]."""
    gap = paths.delay - from_lane(paths.delay, other)
    pulse = autocorrelate(band, counts, gap, FAR, SLOPE=False)
    return times_overlaps(pulse.value, band, paths, other, WITHOUT=None)


@step
def piece_offset(band: Band, counts: Counts, row: tl.tensor, slab: tl.tensor, tile: tl.tensor) -> tl.tensor:
    """Where a piece starts in `matched`, whose rows are items, or in `d_matched`, whose rows are shares."""
    first_bin = (row * band.slabs + slab) * counts.bins
    return (first_bin * band.axes[0].padded + tile * band.axes[0].width) * 2


@step
def matched_filter(band: Band, counts: Counts, piece: tl.tensor, delay: tl.tensor, SLOPE: tl.constexpr) -> Filtered:
    """Of the piece of `matched` that starts at this pointer."""
    sums = complex_zeros(delay, band.axes[0].width)
    moments = complex_zeros(delay, band.axes[0].width)
    frequencies = band.frequencies
    stride = 2 * band.axes[0].padded
    for _ in tl.range(0, counts.bins, AT_ONCE):
        for f in range(AT_ONCE):
            frequency = load_frequency(frequencies + 2 * f)
            turned = rotation(frequency, delay)
            samples = [load_complex(piece + stride * f + 2 * a) for a in band.axes[0].in_tile]
            sums = [add_product(sums[a], samples[a], turned) for a in band.axes[0].in_tile]
            if SLOPE:
                weighted = scale(turned, frequency.high)
                moments = [add_product(moments[a], samples[a], weighted) for a in band.axes[0].in_tile]
        piece += stride * AT_ONCE
        frequencies += 2 * AT_ONCE
    return Filtered(sums, moments)


@step
def slab_element(band: Band, paths: Paths, slab: tl.tensor, AXIS: tl.constexpr) -> Element:
    """The slab's element of axis 1 or 2. That of the last axis changes fastest."""
    index = slab
    if len(band.axes) == 3:
        index = index // band.axes[2].length if AXIS == 1 else index % band.axes[2].length
    return steering(band.axes[AXIS], paths.responses[AXIS].source, index)


@step
def times_slab(x: Complex, band: Band, paths: Paths, slab: tl.tensor, WITHOUT: tl.constexpr) -> Complex:
    """x conj(e₁[b] e₂[t]) for the slab's elements b and t, leaving out the axis numbered WITHOUT."""
    for k in tl.static_range(1, len(band.axes)):
        if k != WITHOUT:
            x = multiply(x, conjugate(slab_element(band, paths, slab, k).value))
    return x


@step
def add_beam(total: Complex, elements: list[Element], filtered: Filtered) -> Complex:
    """total + Σ_a conj(e₀[a]) g[a], over a tile."""
    for a in tl.static_range(len(elements)):
        total = add_product(total, conjugate(elements[a].value), filtered.sums[a])
    return total


@step
def project(band: Band, counts: Counts, place: Place, paths: Paths, SLOPE: tl.constexpr) -> Projection:
    """c = amplitude Σ_slab conj(e₁[b] e₂[t]) Σ_a conj(e₀[a]) g[slab, a]."""
    total = complex_zero(paths.delay)
    zeros = complex_zeros(paths.delay, band.axes[0].width)
    filtered = Filtered(zeros, zeros)
    for slab in tl.range(band.slabs):
        beam = complex_zero(paths.delay)
        for tile in tl.range(band.axes[0].tiles):
            piece = band.matched + piece_offset(band, counts, place.item, slab, tile)
            filtered = matched_filter(band, counts, piece, paths.delay, SLOPE)
            beam = add_beam(beam, tile_of(band.axes[0], paths.responses[0], tile), filtered)
        total = add(total, times_slab(beam, band, paths, slab, WITHOUT=None))
    return Projection(scale(total, paths.amplitude), filtered)
