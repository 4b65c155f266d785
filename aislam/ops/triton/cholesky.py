"""Factorises K + diag(1/s) = LLᴴ, making each column of K as it is needed.

The paths take their turns from the last to the first, so the LOS remains. A column matters only in the rows that still
wait. So a lane holds two rows, one from each half of the paths, and when the upper half is done, its rows cost nothing
more. Until then both rows share each number that comes from another lane.

Registers cannot be indexed, and unrolling every column compiles slowly. So the columns come in stages. Each stage is a
loop, in which the last few entries of the list of columns shift by one in each turn, starting from zeros.
"""

from typing import NamedTuple

import triton.language as tl

from .band_arguments import Band, Counts
from .lanes import Place, complex_from_lane, from_lane
from .language import step
from .numbers import Complex, complex_zeros, conjugate, epsilon, filled, joined, scale, subtract_product
from .paths import Paths
from .products import gram


class Remainder(NamedTuple):
    """What the paths before it leave of each path."""

    norm: tl.tensor  # k = hᴴ C⁻¹ h, with C the covariance of those paths and the noise
    correlation: Complex  # q = hᴴ C⁻¹ z


class Half(NamedTuple):
    """Half of the paths, one in each lane."""

    number: tl.tensor
    paths: Paths
    left: Remainder
    factor: list[Complex]  # their rows of L, as a list of its columns so far


@step
def as_pivot(norm: tl.tensor) -> tl.tensor:
    """Rounding can take a remaining norm to zero or below."""
    return tl.maximum(tl.abs(norm), epsilon(norm.dtype))


@step
def untouched(place: Place, paths: Paths, correlation: Complex) -> Half:
    """Before any path has had its turn."""
    return Half(place.number, paths, Remainder(filled(paths.snr, 1), correlation), [])


@step
def with_room(half: Half, STAGE: tl.constexpr) -> Half:
    return Half(half.number, half.paths, half.left, joined(half.factor, complex_zeros(half.left.norm, STAGE)))


@step
def with_column(half: Half, column: Complex, solved: Complex, DONE: tl.constexpr) -> Half:
    """Takes a column of L into the stage that follows DONE columns. `solved` is its entry of L⁻¹c."""
    norm = half.left.norm - column.re * column.re - column.im * column.im
    correlation = subtract_product(half.left.correlation, column, solved)
    stage = joined(half.factor[DONE + 1 :], [column])
    return Half(half.number, half.paths, Remainder(norm, correlation), joined(half.factor[:DONE], stage))


@step
def eliminate(
    band: Band,
    counts: Counts,
    halves: list[Half],
    j: tl.tensor,
    lane: tl.tensor,
    EACH: list[int],
    DONE: tl.constexpr,
    FAR: tl.constexpr,
) -> list[Half]:
    """The turn of path j, which `lane` has in the last of these halves. EACH numbers them."""
    own = halves[len(halves) - 1]
    waiting = [half.number < j for half in halves]
    columns = [gram(band, counts, halves[h].paths, own.paths, lane, waiting[h], FAR) for h in EACH]
    # K[:, j] - Σ_k L[:, k] conj(L[j, k]). The stage's first entry is zero until its last turn is over.
    for k in tl.static_range(len(own.factor)):
        if k != DONE:
            in_own_row = conjugate(complex_from_lane(own.factor[k], lane))
            columns = [subtract_product(columns[h], halves[h].factor[k], in_own_row) for h in EACH]
    # L[j, j] = √(k + 1/s). Lanes that have had their turn keep what they had then.
    inverse_snr = 1 / tl.maximum(own.paths.snr, 1e-30)
    inverse_pivot = from_lane(tl.rsqrt(as_pivot(own.left.norm) + inverse_snr), lane)
    columns = [scale(columns[h], tl.where(waiting[h], inverse_pivot, 0)) for h in EACH]
    solved = scale(complex_from_lane(own.left.correlation, lane), inverse_pivot)
    return [with_column(halves[h], columns[h], solved, DONE) for h in EACH]


@step
def eliminate_half(
    band: Band, counts: Counts, place: Place, halves: list[Half], EACH: list[int], FAR: tl.constexpr
) -> list[Half]:
    """Gives each path of the last of these halves its turn, but for the LOS."""
    STAGE: tl.constexpr = band.lanes if FAR else band.columns
    FIRST_PATH: tl.constexpr = (len(halves) - 1) * band.lanes
    for end in tl.static_range(FIRST_PATH + band.lanes, FIRST_PATH, -STAGE):
        halves = [with_room(half, STAGE) for half in halves]
        highest = tl.minimum(end, counts.paths) - 1
        for turn in tl.range(highest + 1 - tl.maximum(end - STAGE, 1)):
            j = highest - turn
            lane = place.first + (j - FIRST_PATH)
            halves = eliminate(band, counts, halves, j, lane, EACH, len(halves[0].factor) - STAGE, FAR)
    return halves


@step
def cholesky(band: Band, counts: Counts, place: Place, lower: Half, upper: Half, FAR: tl.constexpr) -> list[Remainder]:
    """Of the lower half and the upper."""
    both = eliminate_half(band, counts, place, [lower, upper], [0, 1], FAR)
    alone = eliminate_half(band, counts, place, [both[0]], [0], FAR)
    return [alone[0].left, both[1].left]
