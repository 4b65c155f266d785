"""The paths of a particle, and their inner products with each other and with the snapshot."""

import triton
import triton.language as tl

from ..gpu import BINS_AT_ONCE
from .numbers import TWO_PI, across, copies, load_pair, phasor, rotation

AT_ONCE = tl.constexpr(BINS_AT_ONCE)


@triton.jit
def load_paths(
    given: tl.tuple, particle: tl.tensor, item: tl.tensor, paths: tl.tensor, N: tl.constexpr, DIMS: tl.constexpr
) -> tl.tuple:
    """Spare lanes repeat the last path with zero variance. An illegal particle gets harmless numbers."""
    delays, directions, variances, noise, lengths, scales = given
    lane = tl.arange(0, particle.shape[0]) % N
    at = particle * paths + tl.minimum(lane, paths - 1)
    eta, variance = tl.load(noise + particle), tl.load(variances + at)
    root = 1 / tl.sqrt(tl.where(eta > 0, eta, 1))
    amplitude, root_snr = tl.load(lengths + item) * root, tl.load(scales + 1) * root
    delay, snr = tl.load(delays + at), variance * root_snr * root_snr
    legal = (eta > 0) & (eta < float("inf")) & (variance >= 0) & (snr < float("inf")) & (tl.abs(delay) < float("inf"))
    legal &= amplitude * amplitude < float("inf")
    loaded = ()
    for d in tl.static_range(DIMS):
        loaded = loaded + (tl.load(directions + at * DIMS + d),)  # type: ignore[assignment]
        legal &= tl.abs(loaded[d]) < 1e30
    good = across(tl.where(legal, 0, 1), N) == 0
    direction = ()
    for d in tl.static_range(DIMS):
        direction = direction + (tl.where(good, loaded[d], 0),)  # type: ignore[assignment]
    LIMIT: tl.constexpr = 2.0**24 if delay.dtype == tl.float32 else 2.0**53  # cells, past which a phase means nothing
    delay = tl.minimum(tl.maximum(tl.where(good, delay, 0) * tl.load(scales), -LIMIT), LIMIT)
    snr = tl.where(good & (lane < paths), snr, 0)
    return (
        good,
        delay,
        direction,
        snr,
        tl.where(good, eta, 1),
        tl.where(good, amplitude, 0),
        tl.where(good, root_snr, 0),
    )


@triton.jit
def beyond_table(delay: tl.tensor, first: tl.tensor, cells: tl.tensor) -> tl.tensor:
    """Whether any two delays of one particle may be further apart than the table reaches."""
    return tl.max(tl.abs(delay - tl.gather(delay, first, 0)), 0) >= (cells // 4 - 1).to(delay.dtype)


@triton.jit
def steering(direction: tl.tuple, positions: tl.tensor, tile: tl.tensor, TILE: tl.constexpr) -> tl.tuple:
    """(re, im, weight) of exp(j2π u·a) for each antenna of a tile."""
    phases = ()
    for a in tl.static_range(TILE):
        antenna = positions + 4 * (tile * TILE + a)
        turns = direction[0] * tl.load(antenna)
        for d in tl.static_range(1, len(direction)):
            turns += direction[d] * tl.load(antenna + d)
        re, im = phasor(turns - tl.floor(turns + 0.5))
        phases = phases + ((re, im, tl.load(antenna + 3)),)  # type: ignore[assignment]
    return phases


@triton.jit
def overlap(phases: tl.tuple, other: tl.tensor) -> tl.tuple:
    """Σ_a weight conj(own phase) (the phase in lane `other`)."""
    total_re, total_im = copies(tl.zeros(other.shape, phases[0][0].dtype), 2)
    for a in tl.static_range(len(phases)):
        re, im, weight = phases[a]
        other_re, other_im = tl.gather(re, other, 0), tl.gather(im, other, 0)
        total_re = total_re + (weight * re) * other_re + (weight * im) * other_im
        total_im = total_im + (weight * re) * other_im - (weight * im) * other_re
    return total_re, total_im


@triton.jit
def gram(gap: tl.tensor, pulse: tl.tuple, FAR: tl.constexpr, TERMS: tl.constexpr, SLOPE: tl.constexpr) -> tl.tuple:
    """ρ(gap) and, on request, its derivative: from the table, or summed over the band where that does not reach."""
    table, cells, frequencies, power, bins = pulse
    re, im, slope_re, slope_im = copies(tl.zeros(gap.shape, gap.dtype), 4)
    if FAR:
        for f in tl.range(bins):  # trips: 0, nor does the loop around it run
            high, low = load_pair(frequencies + 2 * f)
            cos, sin = rotation(high, low, gap)
            weight = tl.load(power + f)
            re, im = re + weight * cos, im + weight * sin
            if SLOPE:
                weight *= high * tl.full([], TWO_PI, gap.dtype)
                slope_re, slope_im = slope_re - weight * sin, slope_im + weight * cos
    else:
        cell = tl.floor(gap + 0.5)
        x, series = gap - cell, table + cells * TERMS + cell.to(tl.int32) * (2 * TERMS)
        re, im = load_pair(series + 2 * (TERMS - 1))
        # Triton's compile time grows with each load that it sees. LLVM unrolls a plain `range` after that.
        for n in range(2, TERMS + 1):
            if SLOPE:
                slope_re, slope_im = slope_re * x + re, slope_im * x + im
            term_re, term_im = load_pair(series + 2 * (TERMS - n))
            re, im = re * x + term_re, im * x + term_im
    return re, im, slope_re, slope_im


@triton.jit
def matched_filter(
    delay: tl.tensor, band: tl.tuple, tile: tl.tensor, TILE: tl.constexpr, SLOPE: tl.constexpr
) -> tl.tuple:
    """For each antenna, g = Σ_f matched exp(j2πfτ), and on request the same sum weighted by f: four numbers."""
    snapshot, frequencies, bins, tiles = band
    sums, row = copies(copies(tl.zeros(delay.shape, delay.dtype), 4), TILE), snapshot + 2 * TILE * tile
    for _ in tl.range(0, bins, AT_ONCE):  # trips: turns
        for f in range(AT_ONCE):
            high, low = load_pair(frequencies + 2 * f)
            cos, sin = rotation(high, low, delay)
            updated = ()
            for a in tl.static_range(TILE):
                m_re, m_im = load_pair(row + 2 * TILE * tiles * f + 2 * a)
                re, im, moment_re, moment_im = sums[a]
                if SLOPE:
                    moment_re = moment_re + m_re * (high * cos) - m_im * (high * sin)
                    moment_im = moment_im + m_re * (high * sin) + m_im * (high * cos)
                updated = updated + (
                    (re + m_re * cos - m_im * sin, im + m_re * sin + m_im * cos, moment_re, moment_im),
                )  # type: ignore[assignment]
            sums = updated
        row, frequencies = row + 2 * TILE * tiles * AT_ONCE, frequencies + 2 * AT_ONCE
    return sums


@triton.jit
def project(phases: tl.tuple, sums: tl.tuple, amplitude: tl.tensor, re: tl.tensor, im: tl.tensor) -> tl.tuple:
    """Adds a tile's part of the correlation c = amplitude Σ_a conj(phase) g."""
    for a in tl.static_range(len(phases)):
        re += amplitude * (phases[a][0] * sums[a][0] + phases[a][1] * sums[a][1])
        im += amplitude * (phases[a][0] * sums[a][1] - phases[a][1] * sums[a][0])
    return re, im
