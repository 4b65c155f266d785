"""The frequency axis: a delay's phase at each bin, and the pulse's autocorrelation ρ(Δ) = Σ_f power[f] exp(j2πfΔ)."""

from typing import NamedTuple

import triton.language as tl

from .band_arguments import Band, Counts
from .language import step
from .memory import load_complex, load_complex_pair
from .numbers import TWO_PI, Complex, add_scaled, complex_zero, phasor


class Frequency(NamedTuple):
    """In turns per cell. Two parts keep the phase of a long delay accurate."""

    high: tl.tensor
    low: tl.tensor


class Pulse(NamedTuple):
    value: Complex  # ρ(Δ)
    slope: Complex  # ρ'(Δ). The compiler drops its steps where it is not used


@step
def load_frequency(pointer: tl.tensor) -> Frequency:
    return Frequency(*load_complex(pointer))


@step
def rotation(frequency: Frequency, delay: tl.tensor) -> Complex:
    """exp(j2π frequency delay). The fused multiply-add takes off whole turns before any rounding."""
    whole_turns = tl.floor(frequency.high * delay + 0.5)
    return phasor(tl.fma(frequency.high, delay, whole_turns * -1) + frequency.low * delay)


@step
def beyond_table(counts: Counts, from_los: tl.tensor) -> tl.tensor:
    """Whether two delays that are at most so far from their LOS may be further apart than the table reaches.

    There is one answer for the whole program.
    """
    return tl.max(from_los, 0) >= (counts.cells // 4 - 1).to(from_los.dtype)


@step
def horner(pulse: Pulse, offset: tl.tensor, term: Complex) -> Pulse:
    """One step of Horner's rule, for a polynomial and its derivative."""
    return Pulse(value=add_scaled(term, pulse.value, offset), slope=add_scaled(pulse.value, pulse.slope, offset))


@step
def look_up(band: Band, counts: Counts, gap: tl.tensor) -> Pulse:
    """From the Taylor series about the nearest cell. A gap of zero is in the table's middle."""
    cell = tl.floor(gap + 0.5)
    offset = gap - cell
    series = band.table + counts.cells * band.terms + cell.to(tl.int32) * (2 * band.terms)
    pulse = Pulse(complex_zero(gap), complex_zero(gap))
    # Triton's compile time grows with each load that it sees. LLVM unrolls a plain `range` after that.
    for done in range(0, band.terms, 2):
        lower, higher = load_complex_pair(series + 2 * (band.terms - 2 - done))
        pulse = horner(horner(pulse, offset, higher), offset, lower)
    return pulse


@step
def sum_over_band(band: Band, counts: Counts, gap: tl.tensor) -> Pulse:
    value = complex_zero(gap)
    slope = complex_zero(gap)
    for f in tl.range(counts.bins):
        frequency = load_frequency(band.frequencies + 2 * f)
        turned = rotation(frequency, gap)
        power = tl.load(band.power + f)
        value = add_scaled(value, turned, power)
        # The derivative gains a factor of j2πf.
        rate = power * frequency.high * TWO_PI
        slope = Complex(slope.re - rate * turned.im, slope.im + rate * turned.re)
    return Pulse(value, slope)


@step
def autocorrelate(band: Band, counts: Counts, gap: tl.tensor, FAR: tl.constexpr) -> Pulse:
    """ρ(gap). It comes from the table, at a cost that does not depend on the bins, unless that may not reach."""
    return sum_over_band(band, counts, gap) if FAR else look_up(band, counts, gap)
