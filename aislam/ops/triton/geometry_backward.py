"""From the gradients of the paths to those of the poses, the sources and the mirrors, in the terms of `geometry.py`.

Where w = v exp(jθ), the gradients are d_v = d_w exp(-jθ) and d_θ = Im(conj(w) d_w).
"""

from typing import NamedTuple

import triton.language as tl

from .band_arguments import Band, Counts, GeometryGradients
from .geometry import (
    MIRROR,
    SECONDS_PER_METRE,
    SOURCE,
    Arrival,
    Reflection,
    Sight,
    arrive,
    look,
    reflect,
    rows_of,
)
from .lanes import Place, across
from .language import is_set, step
from .memory import accumulate, store
from .numbers import Complex, add, add_scaled, conjugate, filled, imaginary_inner, multiply, real_inner
from .paths import PathGradients


class Pull(NamedTuple):
    """What the gradient of an arrival or a departure gives."""

    d_level: Complex  # these two are of the direction u
    d_rise: tl.tensor
    d_own: list[tl.tensor]  # of the three angles, or of the mirror's three numbers


@step
def arrive_backward(arrival: Arrival, d_arrival: list[tl.tensor]) -> Pull:
    """Undoes the three turns, from the last to the first. Each was by minus its angle."""
    d_yz = Complex(d_arrival[1], d_arrival[2])
    before_roll = multiply(d_yz, arrival.roll)
    d_zx = Complex(before_roll.im, d_arrival[0])
    before_pitch = multiply(d_zx, arrival.pitch)
    d_xy = Complex(before_pitch.im, before_roll.re)
    d_yaw = imaginary_inner(d_xy, arrival.xy)
    d_pitch = imaginary_inner(d_zx, arrival.zx)
    d_roll = imaginary_inner(d_yz, arrival.yz)
    return Pull(multiply(d_xy, arrival.yaw), before_pitch.re, [d_yaw, d_pitch, d_roll])


@step
def reflect_backward(sight: Sight, mirrored: Reflection, d_departure: list[tl.tensor], DIMS: tl.constexpr) -> Pull:
    """The departure is minus the reflection. A level array does not see the flip, which may then be anything."""
    d_level = Complex(d_departure[0] * -1, d_departure[1] * -1)
    d_rise = d_departure[2] * -1
    before_turn = multiply(d_level, conjugate(mirrored.turn))
    d_turn = imaginary_inner(mirrored.level, d_level)
    return Pull(
        d_level=Complex(before_turn.re, before_turn.im * mirrored.parity),
        d_rise=d_rise * mirrored.flip if DIMS == 3 else filled(d_rise, 0),
        d_own=[d_turn, before_turn.im * sight.level.im, d_rise * sight.rise],
    )


@step
def look_backward(sight: Sight, d_level: Complex, d_rise: tl.tensor, d_length: tl.tensor) -> list[tl.tensor]:
    """The gradient of the offset o, through u = o / d and the length:  d_o = (d_u - u (u·d_u)) / d + u d_length."""
    inverse = 1 / sight.distance
    along = d_length - (real_inner(sight.level, d_level) + sight.rise * d_rise) * inverse
    level = add_scaled(Complex(d_level.re * inverse, d_level.im * inverse), sight.level, along)
    return [level.re, level.im, d_rise * inverse + sight.rise * along]


@step
def store_sums(band: Band, place: Place, array: tl.tensor, parts: list[tl.tensor], counted: tl.tensor) -> None:
    """Writes the particle's row of an array: each part's sum over the paths that count."""
    for n in tl.static_range(len(parts)):
        total = across(tl.where(counted, parts[n], 0), band.lanes)
        store(array + place.particle * len(parts) + n, total, place.leads)


@step
def add_to_share(row: tl.tensor, parts: list[tl.tensor], mask: tl.tensor) -> None:
    """Adds to each lane's row of a sum over the particles."""
    for n in tl.static_range(len(parts)):
        accumulate(row + n, parts[n], mask)


@step
def trace_backward(
    band: Band, counts: Counts, out: GeometryGradients, place: Place, legal: tl.tensor, d_paths: PathGradients
) -> None:
    """The geometry is worked out again, which is cheaper than keeping it in registers."""
    counted = legal & place.has_path
    in_shares = place.share * counts.paths + place.number
    rows = rows_of(band, counts, place)
    sight = look(band, counts, rows)
    pull = arrive_backward(arrive(band, rows, sight), d_paths.coordinates[band.geometry.arrival_axis])
    store_sums(band, place, out.d_angles, pull.d_own, counted)
    d_level = pull.d_level
    d_rise = pull.d_rise
    if len(band.axes) == 2:
        DEPARTURE_AXIS: tl.constexpr = 1 - band.geometry.arrival_axis
        mirrored = reflect(band, rows, sight)
        pull = reflect_backward(sight, mirrored, d_paths.coordinates[DEPARTURE_AXIS], band.axes[DEPARTURE_AXIS].dims)
        d_level = add(d_level, pull.d_level)
        d_rise += pull.d_rise
        if is_set(out.for_sources):
            add_to_share(out.d_mirrors + in_shares * MIRROR, pull.d_own, counted)

    # The length delays a path, and beyond the near field it weakens it: snr ∝ 1 / length².
    d_travelled = d_paths.delay * SECONDS_PER_METRE
    d_length = d_travelled - tl.where(sight.far, d_paths.log_snr * 2 / sight.length, 0)
    d_offset = look_backward(sight, d_level, d_rise, d_length)
    d_strength = d_paths.variance / sight.loss
    store_sums(band, place, out.d_places, [part * -1 for part in d_offset], counted)
    store_sums(band, place, out.d_lateness, [d_travelled], counted)
    store(out.d_los_variances + place.particle, tl.where(legal, d_strength, 0), place.leads)
    if is_set(out.for_sources):
        d_source = d_offset + [d_length, tl.where(place.number == 0, 0, d_strength)]
        add_to_share(out.d_sources + in_shares * SOURCE, d_source, counted)
