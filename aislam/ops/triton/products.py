"""The responses' inner products with each other, K = HᴴH, and with the snapshot, c = Hᴴz / √η.

No whole response is ever formed. The snapshot is read in pieces: a tile of the first axis at all bins, in one slab,
which is one element of each other axis.
"""

from typing import NamedTuple

import triton.language as tl

from ..gpu_arguments import BINS_AT_ONCE
from .axes import Element, overlap, padded_length, steering, tile_of, tiles
from .band_arguments import Axis, Band, Counts
from .lanes import Place, from_lane
from .language import decoded, step
from .memory import load_complex_pair
from .numbers import Complex, add, add_product, complex_zero, complex_zeros, conjugate, joined, multiply, scale
from .paths import Paths
from .pulse import autocorrelate, load_frequency, rotation

AT_ONCE = tl.constexpr(BINS_AT_ONCE)


class Filtered(NamedTuple):
    """The matched filter's output at each lane's delay τ, for each element a of a tile."""

    sums: list[Complex]  # g[a] = Σ_f m[f, a] exp(j2πfτ)
    moments: list[Complex]  # the same sum weighted by f, which is g'(τ) / j2π, if it was asked for


class Projection(NamedTuple):
    correlation: Complex  # c
    last: Filtered  # of the last piece


@step
def times_overlaps(
    x: Complex, band: Band, own: Paths, others: Paths, lane: tl.tensor, WITHOUT: tl.constexpr
) -> Complex:
    """x times the overlap of every axis but the one numbered WITHOUT."""
    for k in tl.static_range(len(band.axes)):
        if k != WITHOUT:
            x = multiply(x, overlap(band.axes[k], own.responses[k], others.responses[k], lane))
    return x


@step
def gram(
    band: Band, counts: Counts, own: Paths, others: Paths, lane: tl.tensor, needed: tl.tensor, FAR: tl.constexpr
) -> Complex:
    """The column of the path j that `lane` has in `others`: K[i, j] = ρ(τ_i - τ_j) Π_axes overlap[i, j].

    Lanes whose entry is not needed all look up a gap of zero, which is one line of the cache.
    """
    gap = tl.where(needed, own.delay - from_lane(others.delay, lane), 0)
    return times_overlaps(autocorrelate(band, counts, gap, FAR).value, band, own, others, lane, WITHOUT=None)


@step
def slabs(band: Band) -> tl.tensor:
    count = tl.full([], 1, tl.int32)
    for k in tl.static_range(1, len(band.axes)):
        count *= decoded(band.axes[k].length)
    return count


@step
def piece_offset(band: Band, counts: Counts, row: tl.tensor, slab: tl.tensor, tile: tl.tensor) -> tl.tensor:
    """Where a piece starts in `matched`, whose rows are items, or in `d_matched`, whose rows are shares."""
    first_bin = (row * slabs(band) + slab) * counts.bins
    return (first_bin * padded_length(band.axes[0]) + tile * band.axes[0].tile) * 2


@step
def load_tile(axis: Axis, pointer: tl.tensor) -> list[Complex]:
    samples = load_complex_pair(pointer)
    for a in tl.static_range(2, axis.tile, 2):
        samples = joined(samples, load_complex_pair(pointer + 2 * a))
    return samples


@step
def add_folded(total: Complex, even: Complex, odd: Complex, turned: Complex) -> Complex:
    """total + even cos θ + j odd sin θ, where `turned` is exp(jθ). Written so, all elements share the one negation."""
    re = tl.fma(odd.im, turned.im * -1, total.re + even.re * turned.re)
    im = total.im + even.im * turned.re + odd.re * turned.im
    return Complex(re, im)


@step
def matched_filter(band: Band, piece: tl.tensor, delay: tl.tensor, SLOPE: tl.constexpr) -> Filtered:
    """Of the piece at this offset. A symmetric band comes folded, with a row for each pair of bins."""
    sums = complex_zeros(delay, band.axes[0].width)
    moments = complex_zeros(delay, band.axes[0].width)
    frequencies = band.frequencies
    even_rows = band.matched + piece
    odd_rows = band.matched_odd + piece
    stride = 2 * padded_length(band.axes[0])
    for _ in tl.range(0, tl.load(band.scales + 2).to(tl.int32), AT_ONCE):
        for f in range(AT_ONCE):
            frequency = load_frequency(frequencies + 2 * f)
            turned = rotation(frequency, delay)
            even = load_tile(band.axes[0], even_rows + stride * f)
            odd = load_tile(band.axes[0], odd_rows + stride * f)
            sums = [add_folded(sums[a], even[a], odd[a], turned) for a in band.axes[0].in_tile]
            if SLOPE:  # the frequency is odd, so weighting by it swaps the two parts
                weighted = scale(turned, frequency.high)
                moments = [add_folded(moments[a], odd[a], even[a], weighted) for a in band.axes[0].in_tile]
        even_rows += stride * AT_ONCE
        odd_rows += stride * AT_ONCE
        frequencies += 2 * AT_ONCE
    return Filtered(sums, moments)


@step
def slab_element(band: Band, paths: Paths, slab: tl.tensor, AXIS: tl.constexpr) -> Element:
    """The slab's element of axis 1 or 2. That of the last axis changes fastest."""
    index = slab
    if len(band.axes) == 3:
        index = index // decoded(band.axes[2].length) if AXIS == 1 else index % decoded(band.axes[2].length)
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
    for slab in tl.range(slabs(band)):
        beam = complex_zero(paths.delay)
        for tile in tl.range(tiles(band.axes[0])):
            filtered = matched_filter(band, piece_offset(band, counts, place.item, slab, tile), paths.delay, SLOPE)
            beam = add_beam(beam, tile_of(band.axes[0], paths.responses[0], tile), filtered)
        total = add(total, times_slab(beam, band, paths, slab, WITHOUT=None))
    return Projection(scale(total, paths.amplitude), filtered)
