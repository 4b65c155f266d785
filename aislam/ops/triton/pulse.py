"""The frequency axis: a delay's phase at each bin, and the pulse's autocorrelation ρ(Δ) = Σ_f power[f] exp(j2πfΔ)."""

from typing import NamedTuple

import triton.language as tl

from .band_arguments import Band, Counts
from .lanes import Place, from_lane
from .language import step
from .memory import load_complex
from .numbers import TWO_PI, Complex, add_scaled, complex_zero, phasor


class Frequency(NamedTuple):
    """In turns per cell. Two parts keep the phase of a long delay accurate."""

    high: tl.tensor
    low: tl.tensor


class Pulse(NamedTuple):
    value: Complex  # ρ(Δ)
    slope: Complex  # ρ'(Δ), if it was asked for


@step
def load_frequency(pointer: tl.tensor) -> Frequency:
    return Frequency(*load_complex(pointer))


@step
def rotation(frequency: Frequency, delay: tl.tensor) -> Complex:
    """exp(j2π frequency delay). The fused multiply-add takes off whole turns before any rounding."""
    whole_turns = tl.floor(frequency.high * delay + 0.5)
    return phasor(tl.fma(frequency.high, delay, -whole_turns) + frequency.low * delay)


@step
def beyond_table(counts: Counts, place: Place, delay: tl.tensor) -> tl.tensor:
    """Whether, anywhere in the program, two delays of one particle may be further apart than the table reaches."""
    from_los = tl.abs(delay - from_lane(delay, place.first))
    return tl.max(from_los, 0) >= (counts.cells // 4 - 1).to(delay.dtype)


@step
def look_up(band: Band, counts: Counts, gap: tl.tensor, SLOPE: tl.constexpr) -> Pulse:
    """From the Taylor series about the nearest cell, by Horner's rule. A gap of zero is in the table's middle."""
    cell = tl.floor(gap + 0.5)
    offset = gap - cell
    series = band.table + counts.cells * band.terms + cell.to(tl.int32) * (2 * band.terms)
    value = load_complex(series + 2 * (band.terms - 1))
    slope = complex_zero(gap)
    # Triton's compile time grows with each load that it sees. LLVM unrolls a plain `range` after that.
    for n in range(2, band.terms + 1):
        if SLOPE:
            slope = add_scaled(value, slope, offset)
        value = add_scaled(load_complex(series + 2 * (band.terms - n)), value, offset)
    return Pulse(value, slope)


@step
def sum_over_band(band: Band, counts: Counts, gap: tl.tensor, SLOPE: tl.constexpr) -> Pulse:
    value = complex_zero(gap)
    slope = complex_zero(gap)
    for f in tl.range(counts.bins):
        frequency = load_frequency(band.frequencies + 2 * f)
        turned = rotation(frequency, gap)
        power = tl.load(band.power + f)
        value = add_scaled(value, turned, power)
        if SLOPE:
            # The derivative gains a factor of j2πf.
            rate = power * frequency.high * TWO_PI
            slope = Complex(slope.re - rate * turned.im, slope.im + rate * turned.re)
    return Pulse(value, slope)


@step
def autocorrelate(band: Band, counts: Counts, gap: tl.tensor, FAR: tl.constexpr, SLOPE: tl.constexpr) -> Pulse:
    """ρ(gap). It comes from the table, at a cost that does not depend on the bins, unless that may not reach."""
    return sum_over_band(band, counts, gap, SLOPE) if FAR else look_up(band, counts, gap, SLOPE)
