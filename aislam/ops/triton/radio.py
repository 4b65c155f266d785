"""The caller's radio in the units of the band kernels: unit gains, and positions about their centre.

Everything here is in double precision. `gpu_arguments.Preparation` has the formulas.
"""

import math
from typing import NamedTuple

import triton.language as tl

from .. import gpu_arguments
from .language import decoded, is_set, step
from .numbers import Complex, filled, scale, squared
from .preparation_arguments import Preparation, RadioAxis

CELLS_PER_TURN = tl.constexpr(math.pi / gpu_arguments.HALF_CELL)  # of the band's edge, at least
LEAST_NORM = tl.constexpr(gpu_arguments.LEAST_NORM)
ASYMMETRY = tl.constexpr(gpu_arguments.ASYMMETRY)
FRACTION_BITS = tl.constexpr(52)  # of a double


class Spectrum(NamedTuple):
    centre: tl.tensor  # Hz
    largest: tl.tensor  # |frequency|
    rate: tl.tensor  # cells per second
    norm: tl.tensor  # of the gains


@step
def load_double(pointer: tl.tensor, mask: tl.tensor) -> tl.tensor:
    """Zero outside the mask."""
    return tl.load(pointer, mask, 0).to(tl.float64)


@step
def load_gains(axis: RadioAxis, index: tl.tensor) -> Complex:
    """Zero outside the axis."""
    inside = (index >= 0) & (index < decoded(axis.length))
    if axis.dims == 0:
        re = inside.to(tl.float64)
        im = filled(re, 0)
    else:
        is_complex = is_set(axis.complex_gains)
        gain = axis.gains + tl.where(is_complex, 2 * index, index)
        re = load_double(gain, inside)
        im = load_double(gain + 1, inside & is_complex)
    return Complex(re, im)


@step
def norm_of(given: Preparation, axis: RadioAxis) -> tl.tensor:
    """Of a plane wave's gains, and 1 where the responses are given."""
    norm = tl.full([], 1, tl.float64)
    if axis.dims > 0:
        energy = tl.full([given.block], 0, tl.float64)
        for start in tl.range(0, decoded(axis.length), given.block):
            energy += squared(load_gains(axis, tl.arange(0, given.block) + start))
        norm = tl.sqrt(tl.sum(energy, 0))
    return tl.where(norm < LEAST_NORM, filled(norm, LEAST_NORM), norm)


@step
def unit_gains(axis: RadioAxis, norm: tl.tensor, index: tl.tensor) -> Complex:
    return scale(load_gains(axis, index), 1 / norm)


@step
def load_frequencies(given: Preparation, f: tl.tensor) -> tl.tensor:
    """Beyond the band, its last bin repeats."""
    return tl.load(given.band.positions + tl.minimum(f, decoded(given.band.length) - 1)).to(tl.float64)


@step
def power_of_two_from(x: tl.tensor) -> tl.tensor:
    """The least one that is at least x. Any bit of the fraction carries into the exponent."""
    bits = x.to(tl.int64, bitcast=True)
    exponent = ((bits - 1) >> FRACTION_BITS) + 1
    return (exponent << FRACTION_BITS).to(tl.float64, bitcast=True)


@step
def survey_band(given: Preparation) -> Spectrum:
    f = tl.arange(0, given.block)
    lows = load_frequencies(given, f)
    highs = lows
    for start in tl.range(given.block, decoded(given.band.length), given.block):
        frequencies = load_frequencies(given, f + start)
        lows = tl.minimum(lows, frequencies)
        highs = tl.maximum(highs, frequencies)
    lowest = tl.min(lows, 0)
    highest = tl.max(highs, 0)
    centre = (lowest + highest) * 0.5
    least_rate = tl.maximum((highest - centre) * CELLS_PER_TURN, filled(centre, 1))
    largest = tl.maximum(tl.abs(lowest), tl.abs(highest))
    return Spectrum(centre, largest, power_of_two_from(least_rate), norm_of(given, given.band))


@step
def is_symmetric(given: Preparation, spectrum: Spectrum) -> tl.tensor:
    """Whether each bin's offset from the centre is minus that of its partner, the bin as far from the other end."""
    last = decoded(given.band.length) - 1
    worst = tl.full([given.block], 0, tl.float64)
    for start in tl.range(0, last + 1, given.block):
        f = tl.minimum(tl.arange(0, given.block) + start, last)
        own = load_frequencies(given, f) - spectrum.centre
        partner = load_frequencies(given, last - f) - spectrum.centre
        worst = tl.maximum(worst, tl.abs(own + partner))
    return tl.max(worst, 0) <= spectrum.largest * ASYMMETRY


@step
def turns_per_cell(given: Preparation, spectrum: Spectrum, f: tl.tensor) -> tl.tensor:
    """Zero beyond the band."""
    turns = (load_frequencies(given, f) - spectrum.centre) * (1 / spectrum.rate)
    return tl.where(f < decoded(given.band.length), turns, 0)


@step
def power_of(given: Preparation, spectrum: Spectrum, f: tl.tensor) -> tl.tensor:
    """Zero beyond the band."""
    return tl.where(f < decoded(given.band.length), squared(unit_gains(given.band, spectrum.norm, f)), 0)


@step
def write_band(given: Preparation, spectrum: Spectrum) -> None:
    """Fills `frequencies` and `power`."""
    for start in tl.range(0, decoded(given.bins), given.block):
        f = tl.arange(0, given.block) + start
        inside = f < decoded(given.bins)
        turns = turns_per_cell(given, spectrum, f)
        high = turns.to(given.frequencies.dtype.element_ty)
        tl.store(given.frequencies + 2 * f, high, inside)
        tl.store(given.frequencies + 2 * f + 1, turns - high.to(tl.float64), inside)
        tl.store(given.power + f, power_of(given, spectrum, f), inside)


@step
def write_elements(given: Preparation, axis: RadioAxis, norm: tl.tensor, to_turns: tl.tensor, row: tl.tensor) -> None:
    """Fills a row of a plane wave's `elements`. Each element has four slots: x, y, z and the weight."""
    length = decoded(axis.length)
    padded = tl.cdiv(length, given.tile) * given.tile
    first_elements = tl.arange(0, given.block // 4)[:, None]
    slot = tl.arange(0, 4)[None, :]
    positions = axis.positions + row * length * axis.dims + slot
    total = tl.full([given.block // 4, 4], 0, tl.float64)
    for start in tl.range(0, length, given.block // 4):
        a = first_elements + start
        total += load_double(positions + a * axis.dims, (a < length) & (slot < axis.dims))
    centre = tl.sum(total, 0)[None, :] / length.to(tl.float64)
    for start in tl.range(0, padded, given.block // 4):
        a = first_elements + start
        place = (load_double(positions + a * axis.dims, (a < length) & (slot < axis.dims)) - centre) * to_turns
        element = tl.where(slot == 3, squared(unit_gains(axis, norm, a)), place)
        tl.store(axis.elements + (row * padded + a) * 4 + slot, tl.where(a < length, element, 0), a < padded)
