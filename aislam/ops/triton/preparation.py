"""The first launch of a band call, which turns the caller's snapshots and radio into what the band kernels read.

The programs are independent: one for each item, and then those of the table. So each surveys the band for itself.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ..gpu_arguments import BINS_AT_ONCE
from .language import decoded, is_set, step
from .memory import store_complex
from .numbers import Complex, add, conjugate, finite, multiply, only_where, scale, squared, subtract
from .preparation_arguments import Preparation
from .radio import Spectrum, is_symmetric, load_double, norm_of, survey_band, unit_gains, write_band, write_elements
from .table import write_table

AT_ONCE = tl.constexpr(BINS_AT_ONCE)


class Folding(NamedTuple):
    rows: tl.tensor  # of `matched` that are in use
    pairs: tl.tensor  # of those, the ones that hold two bins


class Samples(NamedTuple):
    """Some of a snapshot's samples at the first bin."""

    z: tl.tensor  # points at them
    factor: Complex  # the further axes' conjugate unit gains, over |z|
    usable: tl.tensor  # false for padding, and where |z| is zero or not finite


@step
def fold(given: Preparation, spectrum: Spectrum) -> Folding:
    bins = decoded(given.band.length)
    pairs = tl.where(is_symmetric(given, spectrum), bins // 2, 0)
    return Folding(bins - pairs, pairs)


@step
def load_samples(pointer: tl.tensor, mask: tl.tensor) -> Complex:
    return Complex(load_double(pointer, mask), load_double(pointer + 1, mask))


@step
def length_of(given: Preparation, z: tl.tensor, samples: tl.tensor) -> tl.tensor:
    """|z|."""
    energy = tl.full([given.block], 0, tl.float64)
    for start in tl.range(0, samples, given.block):
        index = tl.arange(0, given.block).to(tl.int64) + start
        energy += squared(load_samples(z + 2 * index, index < samples))
    return tl.sqrt(tl.sum(energy, 0))


@step
def locate_samples(
    given: Preparation, norms: list[tl.tensor], z: tl.tensor, length: tl.tensor, slab: tl.tensor, a: tl.tensor
) -> Samples:
    """Those of element a of the first further axis, in a slab. Of the slab's axes, the last changes fastest."""
    z += a * decoded(given.axes[0].stride) * 2
    gain = unit_gains(given.axes[0], norms[0], a)
    for k in tl.static_range(len(given.axes) - 1, 0, -1):
        index = slab % decoded(given.axes[k].length)
        slab = slab // decoded(given.axes[k].length)
        z += index * decoded(given.axes[k].stride) * 2
        gain = multiply(gain, unit_gains(given.axes[k], norms[k], index))
    length = tl.full(a.shape, length, tl.float64)
    usable = (a < decoded(given.axes[0].length)) & (length > 0) & finite(length)
    return Samples(z, scale(conjugate(gain), 1 / length), usable)


@step
def match(given: Preparation, spectrum: Spectrum, samples: Samples, f: tl.tensor, wanted: tl.tensor) -> Complex:
    """m[f]: z / |z| times the conjugate unit gains of all axes, or zero where it is not wanted."""
    wanted &= samples.usable
    z = load_samples(samples.z + f * decoded(given.band.stride) * 2, wanted)
    gain = unit_gains(given.band, spectrum.norm, f)
    return only_where(wanted, multiply(multiply(z, samples.factor), conjugate(gain)))


@step
def write_matched(
    given: Preparation,
    spectrum: Spectrum,
    folding: Folding,
    norms: list[tl.tensor],
    item: tl.tensor,
    z: tl.tensor,
    length: tl.tensor,
) -> None:
    """Fills an item's `matched` and `matched_odd`, whose entries are in the order [slab, bin, element]."""
    bins = decoded(given.bins)
    padded = tl.cdiv(decoded(given.axes[0].length), given.tile) * given.tile
    entries = bins.to(tl.int64) * padded
    for k in tl.static_range(1, len(given.axes)):
        entries *= decoded(given.axes[k].length)
    for start in tl.range(0, entries, given.block):
        entry = tl.arange(0, given.block).to(tl.int64) + start
        row = entry // padded
        f = row % bins
        samples = locate_samples(given, norms, z, length, row // bins, entry % padded)
        own = match(given, spectrum, samples, f, f < folding.rows)
        partner = match(given, spectrum, samples, decoded(given.band.length) - 1 - f, f < folding.pairs)
        offset = (item * entries + entry) * 2
        store_complex(given.matched + offset, add(own, partner), entry < entries)
        store_complex(given.matched_odd + offset, subtract(own, partner), entry < entries)


@step
def write_scales(given: Preparation, spectrum: Spectrum, folding: Folding, norms: list[tl.tensor]) -> None:
    norm = spectrum.norm
    for k in tl.static_range(len(norms)):
        norm *= norms[k]
    tl.store(given.scales, spectrum.rate)
    tl.store(given.scales + 1, norm)
    tl.store(given.scales + 2, tl.cdiv(folding.rows, AT_ONCE) * AT_ONCE)


@step
def prepare_item(
    given: Preparation, spectrum: Spectrum, item: tl.tensor, z: tl.tensor, samples: tl.tensor, to_turns: list[tl.tensor]
) -> None:
    """The first item also writes what all of them share."""
    folding = fold(given, spectrum)
    norms = [norm_of(given, axis) for axis in given.axes]
    length = length_of(given, z, samples)
    tl.store(given.lengths + item, length)
    write_matched(given, spectrum, folding, norms, item, z, length)
    for k in tl.static_range(len(given.axes)):
        if given.axes[k].dims > 0 and (is_set(given.axes[k].per_item) | (item == 0)):
            write_elements(given, given.axes[k], norms[k], to_turns[k], item)
    if item == 0:
        write_band(given, spectrum)
        write_scales(given, spectrum, folding, norms)


@triton.jit(do_not_specialize=("z", "batch", "samples"))
def prepare(
    given: Preparation,
    z: tl.tensor,
    batch: tl.int64,
    samples: tl.int64,
    first_scale: tl.float64,
    second_scale: tl.float64,
    third_scale: tl.float64,
) -> None:
    """The scales are the further axes'. Inside a tuple they would be rounded to single precision."""
    program = tl.program_id(0).to(tl.int64)
    spectrum = survey_band(given)
    if program < batch:
        to_turns = [tl.full([], each, tl.float64) for each in (first_scale, second_scale, third_scale)]
        prepare_item(given, spectrum, program, z + program * samples * 2, samples, to_turns)
    else:
        write_table(given, spectrum, (program - batch).to(tl.int32))
