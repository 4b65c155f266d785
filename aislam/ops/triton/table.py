"""The table of the pulse's autocorrelation, in double precision. Term k of the series about a gap Δ is

table[Δ, k] = (jᵏ / k!) Σ_f power[f] (2π turns[f])ᵏ exp(j2π turns[f] Δ),    and table[-Δ, k] = (-1)ᵏ conj(table[Δ, k]).
"""

import triton.language as tl

from .language import decoded, step
from .memory import store_complex
from .numbers import TWO_PI, Complex, add_scaled, complex_zeros, conjugate, filled, multiply, scale
from .preparation_arguments import Preparation
from .pulse import Frequency, rotation
from .radio import Spectrum, power_of, turns_per_cell


@step
def moments(given: Preparation, spectrum: Spectrum, gaps: tl.tensor) -> list[Complex]:
    """The sums over f, for each k. Rows of the blocks are gaps, and their columns bins."""
    sums = complex_zeros(tl.full([given.table_cells, given.table_bins], 0, tl.float64), given.terms)
    for start in tl.range(0, decoded(given.band.length), given.table_bins):
        f = tl.arange(0, given.table_bins)[None, :] + start
        turns = turns_per_cell(given, spectrum, f)
        turned = rotation(Frequency(turns, filled(turns, 0)), gaps[:, None].to(tl.float64))
        weights = [power_of(given, spectrum, f)]
        for k in tl.static_range(1, given.terms):
            weights = weights + [weights[k - 1] * (turns * TWO_PI)]
        sums = [add_scaled(sums[order], turned, weights[order]) for order in given.orders]
    return [Complex(tl.sum(total.re, 1), tl.sum(total.im, 1)) for total in sums]


@step
def write_table(given: Preparation, spectrum: Spectrum, part: tl.tensor) -> None:
    """Each part has a run of gaps from zero up, and their negatives."""
    middle = decoded(given.cells) // 2
    gaps = tl.arange(0, given.table_cells) + part * given.table_cells
    sums = moments(given, spectrum, gaps)
    later = given.table + (middle + gaps) * (2 * given.terms)
    earlier = given.table + (middle - gaps) * (2 * given.terms)
    factor = Complex(filled(spectrum.rate, 1), filled(spectrum.rate, 0))  # jᵏ / k!
    for k in tl.static_range(given.terms):
        term = multiply(sums[k], factor)
        store_complex(later + 2 * k, term, gaps < middle)
        store_complex(earlier + 2 * k, scale(conjugate(term), 1 - 2 * (k % 2)), (gaps > 0) & (gaps <= middle))
        factor = Complex(factor.im / -(k + 1), factor.re / (k + 1))
