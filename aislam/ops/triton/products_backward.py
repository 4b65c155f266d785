"""From the gradients of c and K to those of the delays, the axes, the snapshot and the spectrum."""

from typing import NamedTuple

import triton.language as tl

from .axes import Element, padded_length, tile_of, tile_overlap, tiles
from .axes_backward import element_gradient, steering_backward
from .band_arguments import Band, Counts, Gradients
from .lanes import Place, across, complex_from_lane, from_lane
from .language import is_set, step
from .memory import accumulate, accumulate_complex
from .numbers import (
    TWO_PI,
    Complex,
    add_product,
    complex_zero,
    complex_zeros,
    conjugate,
    filled,
    imaginary_inner,
    joined,
    multiply,
    only_where,
    real_inner,
    scale,
)
from .paths import Paths
from .posterior import Sensitivity
from .products import Filtered, add_beam, matched_filter, piece_offset, slab_element, slabs, times_overlaps, times_slab
from .pulse import autocorrelate, load_frequency, rotation


class Projected(NamedTuple):
    """What comes through the correlations."""

    d_delay: tl.tensor
    d_coordinates: list[list[tl.tensor]]  # three for each axis


class AxisGradients(NamedTuple):
    """What has come so far for the delay, and for the coordinates of one axis."""

    d_delay: tl.tensor
    d_coordinates: list[tl.tensor]
    columns: list[Complex]  # of G. Each pass rotates them once around and hands them on, so no copy need be kept


class TileGradients(NamedTuple):
    """What comes through one tile's part of an axis's overlap."""

    columns: list[Complex]
    pulls: list[Complex]  # d_e[a] / weight[a]
    # These two are for the first axis only, whose tiles add up to the whole of K.
    d_delay: tl.tensor
    hartley: list[tl.tensor]  # the columns of Re Y - Im Y, where dL = ½ Σ_ij Re(Y[i, j] dρ(τ_i - τ_j))


@step
def sum_matched(
    band: Band, counts: Counts, place: Place, delay: tl.tensor, d_sums: list[Complex], piece: tl.tensor
) -> None:
    """Adds Σ_n d_g[n, a] exp(-j2πfτ_n) to a piece of `d_matched`. Lanes are bins here, so none need adding up."""
    for start in tl.range(0, counts.bins, band.lanes):
        f = place.lane + start
        frequency = load_frequency(band.frequencies + 2 * tl.minimum(f, counts.bins - 1))
        sums = complex_zeros(delay, band.axes[0].width)
        for n in tl.range(counts.paths):
            row = place.first + n
            turned = conjugate(rotation(frequency, from_lane(delay, row)))
            sums = [add_product(sums[a], complex_from_lane(d_sums[a], row), turned) for a in band.axes[0].in_tile]
        own_bin = piece + f.to(tl.int64) * padded_length(band.axes[0]) * 2
        for a in tl.static_range(band.axes[0].width):
            accumulate_complex(own_bin + 2 * a, sums[a], place.live & (f < counts.bins))


@step
def project_backward(
    band: Band, counts: Counts, out: Gradients, place: Place, paths: Paths, last: Filtered, d_correlation: Complex
) -> Projected:
    """Through c = amplitude Σ_slab conj(e₁ e₂) beam, with beam = Σ_a conj(e₀[a]) g[a].

    A factor x that enters a product as conj(x) y has the gradient conj(d_product) y.
    """
    d_delay = filled(paths.delay, 0)
    d_coordinates = [[d_delay] * 3] * len(band.axes)
    pull = scale(conjugate(d_correlation), paths.amplitude)
    for slab in tl.range(slabs(band)):
        beam_pull = times_slab(pull, band, paths, slab, WITHOUT=None)  # conj(d_beam)
        beam = complex_zero(paths.delay)
        d_first = d_coordinates[0]
        for tile in tl.range(tiles(band.axes[0])):
            elements = tile_of(band.axes[0], paths.responses[0], tile)
            if band.one_tile:
                filtered = last
            else:
                piece = piece_offset(band, counts, place.item, slab, tile)
                filtered = matched_filter(band, piece, paths.delay, SLOPE=True)
            beam = add_beam(beam, elements, filtered)
            d_values = [multiply(beam_pull, g) for g in filtered.sums]
            d_first = steering_backward(band, out, place, paths, elements, d_values, d_first, AXIS=0)

            d_sums = [multiply(conjugate(beam_pull), element.value) for element in elements]
            for a in tl.static_range(len(elements)):
                # Re(conj(d_g) g'(τ)), with g'(τ) = j2π moment.
                d_delay -= imaginary_inner(d_sums[a], filtered.moments[a]) * TWO_PI
            if is_set(out.for_matched):
                d_piece = out.d_matched + piece_offset(band, counts, place.share, slab, tile)
                sum_matched(band, counts, place, paths.delay, d_sums, d_piece)

        updated = [d_first]
        for k in tl.static_range(1, len(band.axes)):
            d_value = times_slab(multiply(pull, beam), band, paths, slab, WITHOUT=k)
            own = slab_element(band, paths, slab, k)
            updated = updated + [steering_backward(band, out, place, paths, [own], [d_value], d_coordinates[k], AXIS=k)]
        d_coordinates = updated
    return Projected(d_delay, d_coordinates)


@step
def gram_pull(place: Place, sensitivity: Sensitivity, column: Complex, row: tl.tensor) -> Complex:
    """Column j of Z = -2 conj(B), from that of G, so that dL = Σ_j Re(Z[i, j] dK[i, j]) for a change of path i.

    The factor 2 stands for the mirrored entry K[j, i]. The diagonal of K is constant.
    """
    total = scale(column, -sensitivity.total * sensitivity.snr * from_lane(sensitivity.snr, row))
    for n in tl.static_range(len(sensitivity.outer)):
        term = sensitivity.outer[n]
        total = add_product(total, scale(term.vector, term.weight), conjugate(complex_from_lane(term.vector, row)))
    return only_where(place.index != row, Complex(total.re * -2, total.im * 2))


@step
def tile_backward(
    band: Band,
    counts: Counts,
    place: Place,
    paths: Paths,
    sensitivity: Sensitivity,
    columns: list[Complex],
    elements: list[Element],
    AXIS: tl.constexpr,
    FOR_POWER: tl.constexpr,
    FAR: tl.constexpr,
) -> TileGradients:
    """One pass over the columns of K, for these elements of one axis. The lists rotate as in `gram_matrix`."""
    UNROLLED: tl.constexpr = 1 if FAR else band.columns
    d_delay = filled(paths.delay, 0)
    pulls = complex_zeros(paths.delay, band.axes[AXIS].width)
    hartley = [zero.re for zero in complex_zeros(paths.delay, band.lanes if FOR_POWER else 1)]
    for start in tl.range(0, band.lanes, UNROLLED):
        for k in tl.static_range(UNROLLED):
            row = place.first + (start + k)
            pull = gram_pull(place, sensitivity, columns[0], row)
            pull = times_overlaps(pull, band, paths, paths, row, WITHOUT=AXIS)
            pulse = autocorrelate(band, counts, paths.delay - from_lane(paths.delay, row), FAR)
            if AXIS == 0:
                pulse_pull = multiply(pull, tile_overlap(elements, elements, row))  # Y
                d_delay += real_inner(conjugate(pulse_pull), pulse.slope)
                if FOR_POWER:
                    hartley = hartley[1:] + [pulse_pull.re - pulse_pull.im]
            # overlap[i, j] holds weight[a] conj(e[i, a]) e[j, a].
            overlap_pull = multiply(pull, pulse.value)
            others = [complex_from_lane(element.value, row) for element in elements]
            pulls = [add_product(pulls[a], overlap_pull, others[a]) for a in band.axes[AXIS].in_tile]
            columns = joined(columns[1:], [columns[0]])
    return TileGradients(columns, pulls, d_delay, hartley)


@step
def sum_power(
    band: Band, counts: Counts, out: Gradients, place: Place, delay: tl.tensor, hartley: list[tl.tensor]
) -> None:
    """Adds ½ Σ_ij Re(Y[i, j] exp(j2πf(τ_i - τ_j))) to `d_power`. Y is Hermitian, so Re Y - Im Y holds all of it."""
    for f in tl.range(counts.bins):
        turned = rotation(load_frequency(band.frequencies + 2 * f), delay)
        by_cos = filled(delay, 0)
        by_sin = filled(delay, 0)
        for j in tl.static_range(band.lanes):
            by_cos += hartley[j] * from_lane(turned.re, place.first + j)
            by_sin += hartley[j] * from_lane(turned.im, place.first + j)
        # Σ_j hartley[i, j] (cos + sin)(θ_i - θ_j), by the formulas for a difference of angles.
        in_row = (turned.re + turned.im) * by_cos + (turned.im - turned.re) * by_sin
        accumulate(out.d_power + place.share * counts.bins + f, across(in_row, band.lanes) * 0.5, place.leads)


@step
def gram_backward(
    band: Band,
    counts: Counts,
    out: Gradients,
    place: Place,
    paths: Paths,
    sensitivity: Sensitivity,
    far: tl.tensor,
    so_far: AxisGradients,
    AXIS: tl.constexpr,
) -> AxisGradients:
    """Adds what comes through one axis's factor of K, and with the first axis through ρ too."""
    FOR_POWER: tl.constexpr = out.for_radio and AXIS == 0
    d_delay, d_coordinates, columns = so_far
    for tile in tl.range(tiles(band.axes[AXIS])):
        elements = tile_of(band.axes[AXIS], paths.responses[AXIS], tile)
        if far:
            part = tile_backward(band, counts, place, paths, sensitivity, columns, elements, AXIS, FOR_POWER, FAR=True)
        else:
            part = tile_backward(band, counts, place, paths, sensitivity, columns, elements, AXIS, FOR_POWER, FAR=False)
        columns = part.columns
        d_delay += part.d_delay
        if out.for_radio and is_set(band.axes[AXIS].for_elements):
            for n in tl.static_range(len(elements)):
                # Each pair of paths is in two lanes' pulls.
                d_weight = across(real_inner(elements[n].value, part.pulls[n]), band.lanes) * 0.5
                accumulate(element_gradient(band.axes[AXIS], place, elements[n]) + 3, d_weight, place.leads)
        d_values = [scale(part.pulls[a], elements[a].weight) for a in band.axes[AXIS].in_tile]
        d_coordinates = steering_backward(band, out, place, paths, elements, d_values, d_coordinates, AXIS)
        if FOR_POWER and is_set(out.for_power):
            sum_power(band, counts, out, place, paths.delay, part.hartley)
            tl.debug_barrier()
    return AxisGradients(d_delay, d_coordinates, columns)
