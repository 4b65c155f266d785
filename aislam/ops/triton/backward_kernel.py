"""The gradients. Nothing is kept from the forward pass."""

import triton
import triton.language as tl

from .forward_kernel import COUNTS
from .gradients import accumulate, add_gram, gram_backward, solve, sum_matched, sum_power
from .numbers import TWO_PI, across, copies, pivot_of
from .responses import beyond_table, load_paths, matched_filter, project, steering


@triton.jit
def add_los(
    x: tl.tuple,
    diagonal: tl.tensor,
    q: tl.tuple,
    c: tl.tuple,
    snr: tl.tensor,
    incoming: tl.tuple,
    first: tl.tensor,
    PROJECT: tl.constexpr,
) -> tl.tuple:
    """From G's first column x and q without the LOS: the gradients of snr and c, and `gram_backward`'s terms."""
    x_re, x_im = x
    q_re, q_im = q
    d_blocked, d_visible = incoming
    is_los, total = tl.arange(0, snr.shape[0]) == first, d_blocked + d_visible
    sigma, pivot, s = tl.where(is_los, 0, snr), tl.gather(pivot_of(diagonal), first, 0), tl.gather(snr, first, 0)
    if PROJECT:
        without, with_, weight, shrink = total * 0, total, 1 / pivot, 1 / (1 + s)
    else:
        shrink = 1 / (1 + s * pivot)
        without, with_, weight = d_blocked, d_visible, s * shrink
    l_re, l_im = weight * tl.gather(q_re, first, 0), weight * tl.gather(q_im, first, 0)  # the LOS's amplitude
    r_re, r_im = q_re - x_re * l_re + x_im * l_im, q_im - x_re * l_im - x_im * l_re
    v_re, v_im = tl.where(is_los, l_re, sigma * r_re), tl.where(is_los, l_im, sigma * r_im)
    y_re, y_im = tl.where(is_los, 1, -sigma * x_re), -sigma * x_im
    power = q_re * q_re + q_im * q_im
    d_snr = (
        without * power + with_ * (r_re * r_re + r_im * r_im + weight * (x_re * x_re + x_im * x_im)) - total * diagonal
    )
    d_re, d_im = 2 * (without * sigma * q_re + with_ * v_re), 2 * (without * sigma * q_im + with_ * v_im)
    if PROJECT:
        d_los = d_visible * shrink * ((c[0] * c[0] + c[1] * c[1]) * shrink - 1)
        back = tl.where(is_los, 2 * (d_blocked + d_visible * shrink), 0)
        d_re, d_im, outer = d_re - back * c[0], d_im - back * c[1], ()
    else:
        d_los, outer = d_visible * shrink * (power * shrink - pivot), ((without, sigma * q_re, sigma * q_im),)  # type: ignore[assignment]
    terms = total, sigma, outer + ((with_, v_re, v_im), (with_ * weight, y_re, y_im))
    return tl.where(is_los, d_los, d_snr), d_re, d_im, terms


@triton.jit(
    do_not_specialize=COUNTS, do_not_specialize_on_alignment=["delays", "directions", "variances", "noise", "d_value"]
)
def backward(
    delays: tl.tensor, directions: tl.tensor, variances: tl.tensor, noise: tl.tensor,
    matched: tl.tensor, lengths: tl.tensor, scales: tl.tensor, frequencies: tl.tensor, power: tl.tensor,
    positions: tl.tensor, table: tl.tensor, d_value: tl.tensor,
    d_delays: tl.tensor, d_directions: tl.tensor, d_variances: tl.tensor, d_noise: tl.tensor,
    d_matched: tl.tensor, d_power: tl.tensor, d_array: tl.tensor,
    batch: tl.int64, particles: tl.int64, shares: tl.int64, paths: tl.int32, bins: tl.int32, samples: tl.int64,
    tiles: tl.int32, cells: tl.int32,
    N: tl.constexpr, BLOCK: tl.constexpr, TILE: tl.constexpr, ONE_TILE: tl.constexpr, DIMS: tl.constexpr,
    TERMS: tl.constexpr, PROJECT: tl.constexpr, FOR_Z: tl.constexpr, FOR_RADIO: tl.constexpr,
) -> None:  # fmt: skip
    """csrc/cuda/problem.h gives the arguments' shapes. N lanes work through one share of a snapshot's particles."""
    index = tl.arange(0, BLOCK)
    lane, slot = index % N, tl.program_id(0).to(tl.int64) * (BLOCK // N) + index // N
    first, item = index - lane, tl.minimum(slot // shares, batch - 1)
    given = delays, directions, variances, noise, lengths, scales
    if ONE_TILE:
        tiles = 1
    band = matched + item * bins * tiles * (2 * TILE), frequencies, bins, tiles
    zero = tl.zeros([BLOCK], noise.dtype.element_ty)
    two_pi = tl.full([], TWO_PI, zero.dtype)
    for start in tl.range(0, particles, shares):  # trips: 1
        place = start + slot % shares
        live, particle = (
            (place < particles) & (slot // shares < batch),
            item * particles + tl.minimum(place, particles - 1),
        )
        good, delay, direction, snr, eta, amplitude, root_snr = load_paths(given, particle, item, paths, N, DIMS)
        incoming = tl.load(d_value + 2 * particle, good, 0), tl.load(d_value + 2 * particle + 1, good, 0)
        pulse, far = (table, cells, frequencies, power, bins), beyond_table(delay, first, cells)

        c_re, c_im, columns, sums = zero, zero, copies((zero, zero), N), copies(copies(zero, 4), TILE)
        for tile in range(tiles):
            phases, sums = steering(direction, positions, tile, TILE), matched_filter(delay, band, tile, TILE, ONE_TILE)
            c_re, c_im = project(phases, sums, amplitude, c_re, c_im)
            if far:
                columns = add_gram(columns, delay, phases, first, pulse, True, TERMS)
            else:
                columns = add_gram(columns, delay, phases, first, pulse, False, TERMS)
        columns, diagonal, q_re, q_im = solve(columns, c_re, c_im, tl.where(lane == 0, 0, snr), first)
        d_snr, d_re, d_im, terms = add_los(
            columns[0], diagonal, (q_re, q_im), (c_re, c_im), snr, incoming, first, PROJECT
        )

        d_delay, d_direction = zero, copies(zero, DIMS)
        for tile in range(tiles):
            phases = steering(direction, positions, tile, TILE)
            if not ONE_TILE:
                sums = matched_filter(delay, band, tile, TILE, True)
            if far:
                change, slopes, hartley = gram_backward(
                    columns, terms, delay, phases, first, pulse, True, TERMS, FOR_RADIO
                )
            else:
                change, slopes, hartley = gram_backward(
                    columns, terms, delay, phases, first, pulse, False, TERMS, FOR_RADIO
                )
            d_delay, e = d_delay + change, ()
            for a in tl.static_range(TILE):
                # dL = Re(e dg), with e = amplitude conj(d_c phase)
                e_re = amplitude * (d_re * phases[a][0] - d_im * phases[a][1])
                e_im = -amplitude * (d_re * phases[a][1] + d_im * phases[a][0])
                e, antenna, updated = e + ((e_re, e_im),), tile * TILE + a, ()  # type: ignore[assignment]
                d_delay -= two_pi * (e_re * sums[a][3] + e_im * sums[a][2])
                d_turns = two_pi * (slopes[a][1] + e_re * sums[a][1] + e_im * sums[a][0])
                for d in tl.static_range(DIMS):
                    updated = updated + (d_direction[d] + d_turns * tl.load(positions + 4 * antenna + d),)  # type: ignore[assignment]
                d_direction = updated
                if FOR_RADIO:
                    out = d_array + 4 * (slot * tiles * TILE + antenna)
                    accumulate(out, across(slopes[a][0], N), live & (lane == 0))
                    for d in tl.static_range(DIMS):
                        accumulate(out + 1 + d, across(d_turns * direction[d], N), live & (lane == 0))
            if FOR_Z:
                sum_matched(
                    d_matched + (slot * bins * tiles + tile) * (2 * TILE), live, e, delay, first, band, paths, N
                )
            if FOR_RADIO:
                sum_power(d_power + slot * bins, live & (lane == 0), hartley, delay, first, band)
            tl.debug_barrier()  # the next turn reads these sums back

        # Scaling the noise scales every snr, and every correlation by the square root.
        d_log_noise = terms[0] * (amplitude * amplitude - samples.to(zero.dtype))
        d_log_noise -= across(snr * d_snr + (d_re * c_re + d_im * c_im) / 2, N)
        at, mine = particle * paths + lane, live & (lane < paths)
        tl.store(d_noise + particle, d_log_noise / eta, live & (lane == 0))
        tl.store(d_delays + at, d_delay * tl.load(scales), mine)
        tl.store(d_variances + at, d_snr * root_snr * root_snr, mine)
        for d in tl.static_range(DIMS):
            tl.store(d_directions + at * DIMS + d, d_direction[d], mine)
