"""The value. Each lane holds one row of the factor in registers, as a tuple of columns."""

import math

import triton
import triton.language as tl

from .numbers import across, copies, pivot_of
from .responses import beyond_table, gram, load_paths, matched_filter, overlap, project, steering

PI = tl.constexpr(math.pi)
COUNTS = ["batch", "particles", "paths", "bins", "samples", "tiles", "cells", "shares"]


@triton.jit
def eliminate(re: tl.tensor, im: tl.tensor, columns: tl.tuple, row: tl.tensor) -> tl.tuple:
    """Takes u conj(u[row]) from a Gram column, for each column u of the factor."""
    for k in tl.static_range(len(columns)):
        u_re, u_im = columns[k]
        v_re, v_im = tl.gather(u_re, row, 0), tl.gather(u_im, row, 0)
        re, im = re - u_re * v_re - u_im * v_im, im - u_im * v_re + u_re * v_im
    return re, im


@triton.jit
def cholesky(
    c_re: tl.tensor,
    c_im: tl.tensor,
    own: tl.tuple,
    array: tl.tuple,
    pulse: tl.tuple,
    paths: tl.tensor,
    FAR: tl.constexpr,
    N: tl.constexpr,
    ONE_TILE: tl.constexpr,
    TERMS: tl.constexpr,
) -> tl.tuple:
    """Factorises K + diag(1/snr) over paths 1 and up, making each Gram column as it is needed.

    Returns what the paths before it leave of each lane's norm and correlation; for the LOS in lane 0, what all leave.
    Registers cannot be indexed, and unrolling every column compiles slowly. So the loop runs in stages, and a short
    tuple rotates within each.
    """
    delay, direction, snr = own
    phases, positions, tiles = array
    lane = tl.arange(0, delay.shape[0]) % N
    first, zero = tl.arange(0, delay.shape[0]) - lane, tl.zeros(delay.shape, delay.dtype)
    diagonal, inverse_snr, done = zero + 1, 1 / tl.maximum(snr, 1e-30), ()
    STAGE: tl.constexpr = N if FAR else 2 if N <= 32 and ONE_TILE and TERMS == 6 else N // 2
    for stage in tl.static_range(N // STAGE):
        recent, oldest = copies((zero, zero), STAGE - 1), (zero, zero)
        end = tl.minimum(paths, (stage + 1) * STAGE + 1)
        for j in tl.range(stage * STAGE + 1, end):  # trips: stage
            row = first + j
            if ONE_TILE:
                a_re, a_im = overlap(phases, row)
            else:
                a_re, a_im = zero, zero
                for tile in range(tiles):
                    part_re, part_im = overlap(steering(direction, positions, tile, len(phases)), row)
                    a_re, a_im = a_re + part_re, a_im + part_im
            p_re, p_im, _, _ = gram(delay - tl.gather(delay, row, 0), pulse, FAR, TERMS, False)
            re, im = eliminate(p_re * a_re - p_im * a_im, p_re * a_im + p_im * a_re, done + recent, row)
            root = tl.gather(tl.rsqrt(pivot_of(diagonal) + inverse_snr), row, 0)
            scale = tl.where((lane > j) | (lane == 0), root, 0)  # finished lanes keep what they had at their turn
            re, im = re * scale, im * scale
            y_re, y_im = root * tl.gather(c_re, row, 0), root * tl.gather(c_im, row, 0)
            c_re, c_im = c_re - re * y_re + im * y_im, c_im - re * y_im - im * y_re
            diagonal = diagonal - re * re - im * im
            oldest, recent = recent[0], recent[1:] + ((re, im),)
        done = done + (oldest,) + recent  # type: ignore[assignment]
    return pivot_of(diagonal), c_re * c_re + c_im * c_im


@triton.jit(do_not_specialize=COUNTS, do_not_specialize_on_alignment=["delays", "directions", "variances", "noise"])
def forward(
    delays: tl.tensor, directions: tl.tensor, variances: tl.tensor, noise: tl.tensor,
    matched: tl.tensor, lengths: tl.tensor, scales: tl.tensor, frequencies: tl.tensor, power: tl.tensor,
    positions: tl.tensor, table: tl.tensor, value: tl.tensor,
    batch: tl.int64, particles: tl.int64, paths: tl.int32, bins: tl.int32, samples: tl.int64, tiles: tl.int32,
    cells: tl.int32,
    N: tl.constexpr, BLOCK: tl.constexpr, TILE: tl.constexpr, ONE_TILE: tl.constexpr, DIMS: tl.constexpr,
    TERMS: tl.constexpr, PROJECT: tl.constexpr,
) -> None:  # fmt: skip
    """csrc/cuda/problem.h gives the arguments' shapes."""
    index = tl.arange(0, BLOCK)
    lane, slot = index % N, tl.program_id(0).to(tl.int64) * (BLOCK // N) + index // N
    particle = tl.minimum(slot, batch.to(tl.int64) * particles - 1)
    item = particle // particles
    given = delays, directions, variances, noise, lengths, scales
    good, delay, direction, snr, eta, amplitude, _ = load_paths(given, particle, item, paths, N, DIMS)

    if ONE_TILE:
        tiles = 1
    band = matched + item * bins * tiles * (2 * TILE), frequencies, bins, tiles
    phases, zero = steering(direction, positions, 0, TILE), tl.zeros([BLOCK], delay.dtype)
    c_re, c_im = project(phases, matched_filter(delay, band, 0, TILE, False), amplitude, zero, zero)
    if not ONE_TILE:
        for tile in range(1, tiles):
            sums = matched_filter(delay, band, tile, TILE, False)
            c_re, c_im = project(steering(direction, positions, tile, TILE), sums, amplitude, c_re, c_im)
    pulse, own, array = (table, cells, frequencies, power, bins), (delay, direction, snr), (phases, positions, tiles)
    if beyond_table(delay, index - lane, cells):
        pivot, left = cholesky(c_re, c_im, own, array, pulse, paths, True, N, ONE_TILE, TERMS)
    else:
        pivot, left = cholesky(c_re, c_im, own, array, pulse, paths, False, N, ONE_TILE, TERMS)

    gain = left * (snr / (1 + snr * pivot)) - tl.log(1 + snr * pivot)
    blocked = across(tl.where(lane == 0, 0, gain), N) - amplitude * amplitude
    blocked -= samples.to(eta.dtype) * tl.log(eta * tl.full([], PI, eta.dtype))
    if PROJECT:  # the same as giving the LOS infinite variance, then taking it back out
        whole = c_re * c_re + c_im * c_im
        blocked += left / pivot - tl.log(pivot) - whole
        gain = whole * (snr / (1 + snr)) - tl.log(1 + snr)
    mine = (lane == 0) & (slot == particle)
    tl.store(value + 2 * particle, tl.where(good, blocked, float("nan")), mine)
    tl.store(value + 2 * particle + 1, tl.where(good, blocked + gain, float("nan")), mine)
