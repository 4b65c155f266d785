"""The amplitudes' posterior, from which the gradients follow. docs/architecture.md derives it.

With A = (K + diag(1/s))⁻¹ and the posterior mean v = Ac, a value L has dL = -tr((A + vvᴴ) dK) + 2 Re(vᴴ dc).
In terms of G = HᴴC⁻¹H and q = HᴴC⁻¹z, which stay finite at s = 0,

    A[i, j] = -s_i s_j G[i, j] off the diagonal,   v = s q,   ∂L/∂s = |q|² - diag G.
"""

from typing import NamedTuple

import triton.language as tl

from .band_arguments import Band, Counts
from .cholesky import as_pivot
from .lanes import Place, complex_from_lane, from_lane
from .language import is_set, step
from .numbers import (
    Complex,
    add_scaled,
    complex_zeros,
    filled,
    joined,
    scale,
    select,
    squared,
    subtract_product,
)
from .paths import Paths
from .products import gram


class Solution(NamedTuple):
    """Under the covariance C of the noise and every path but the LOS."""

    columns: list[Complex]  # of G
    diagonal: tl.tensor  # of G, which is more accurate than that in the columns
    correlation: Complex  # q
    snr: tl.tensor  # s, with 0 for the LOS


class WithLos(NamedTuple):
    """The LOS changes A by weight uuᴴ. Under projection its variance is taken as infinite."""

    weight: tl.tensor  # 1 / (1/s₀ + G[0, 0]), the posterior variance of its amplitude
    coupling: Complex  # u: 1 for the LOS, and else -s G[:, 0]
    correlation: Complex  # q, of the other paths
    amplitudes: Complex  # v
    shrink: tl.tensor  # 1 / (1 + s₀k₀), where k₀ is what the other paths leave of its norm: 1 under projection


class Outer(NamedTuple):
    """The matrix weight vvᴴ."""

    weight: tl.tensor
    vector: Complex


class Sensitivity(NamedTuple):
    """The gradients of the sum of both values, weighted by `d_value`.

    Off the diagonal, dL = -Σ_ij conj(B[i, j]) dK[i, j], with B = -total ssᵀ∘G + Σ outer.
    """

    total: tl.tensor  # of both weights
    snr: tl.tensor  # s, with 0 for the LOS
    outer: list[Outer]
    d_snr: tl.tensor
    d_correlation: Complex


@step
def gram_matrix(band: Band, counts: Counts, place: Place, paths: Paths, FAR: tl.constexpr) -> list[Complex]:
    """All of K. Registers cannot be indexed, so each column enters at the end of the list, and the others shift."""
    UNROLLED: tl.constexpr = 1 if FAR else band.columns  # shifting by several columns at once saves moves
    columns = complex_zeros(paths.delay, band.lanes)
    for start in tl.range(0, band.lanes, UNROLLED):
        for k in tl.static_range(UNROLLED):
            column = gram(band, counts, paths, paths, place.first + (start + k), needed=True, FAR=FAR)
            columns = joined(columns[1:], [column])
    return columns


@step
def take_out(column: Complex, multiplier: Complex, row: tl.tensor) -> Complex:
    """column - multiplier column[row]."""
    return subtract_product(column, multiplier, complex_from_lane(column, row))


@step
def solve(band: Band, place: Place, paths: Paths, columns: list[Complex], correlation: Complex) -> Solution:
    """Turns K and c into G and q, by adding one path k to C at a time. By Sherman and Morrison's formula,

        G[i, j] -= G[i, k] G[k, j] s_k / (1 + s_k G[k, k]),   and q is one more column.

    The path's own row and column only shrink. Scaling them, where the others subtract, keeps their precision. Each
    later change of a row is proportional to the row, so its scaling can wait until the end. The list of columns
    rotates, so that the path's own is at the front.
    """
    snr = tl.where(place.lane == 0, 0, paths.snr)
    diagonal = filled(snr, 1)
    row_scale = filled(snr, 1)
    for k in tl.range(band.lanes):
        row = place.first + k
        in_row = place.index == row
        pivot = from_lane(as_pivot(diagonal), row)
        added = from_lane(snr, row)
        shrink = 1 / (1 + added * pivot)
        own = columns[0]
        multiplier = scale(own, tl.where(in_row, 0, added * shrink))
        scaled = scale(multiplier, row_scale * row_scale)
        diagonal = tl.where(in_row, pivot * shrink, diagonal - scaled.re * own.re - scaled.im * own.im)
        row_scale = tl.where(in_row, shrink, row_scale)
        others = [take_out(column, multiplier, row) for column in columns[1:]]
        correlation = take_out(correlation, multiplier, row)
        columns = joined(others, [scale(own, shrink)])
    return Solution([scale(each, row_scale) for each in columns], diagonal, scale(correlation, row_scale), snr)


@step
def add_los(band: Band, place: Place, paths: Paths, solution: Solution) -> WithLos:
    """The same step once more, for the LOS. G stays as it is, since the value with the LOS blocked needs it."""
    is_los = place.lane == 0
    snr = from_lane(paths.snr, place.first)
    pivot = from_lane(as_pivot(solution.diagonal), place.first)
    if is_set(band.project_los):
        shrink = 1 / (1 + snr)
        weight = 1 / pivot
    else:
        shrink = 1 / (1 + snr * pivot)
        weight = snr * shrink
    amplitude = scale(complex_from_lane(solution.correlation, place.first), weight)
    correlation = subtract_product(solution.correlation, solution.columns[0], amplitude)
    one = Complex(filled(snr, 1), filled(snr, 0))
    return WithLos(
        weight=weight,
        coupling=select(is_los, one, scale(solution.columns[0], solution.snr * -1)),
        correlation=correlation,
        amplitudes=select(is_los, amplitude, scale(correlation, solution.snr)),
        shrink=shrink,
    )


@step
def add_los_backward(
    band: Band,
    place: Place,
    correlation: Complex,
    solution: Solution,
    los: WithLos,
    d_blocked: tl.tensor,
    d_visible: tl.tensor,
) -> Sensitivity:
    """The gradients of s, c and K. `correlation` is c."""
    is_los = place.lane == 0
    total = d_blocked + d_visible
    # Under projection both values hold the LOS of infinite variance.
    d_with_los = tl.where(is_set(band.project_los), total, d_visible)
    d_without_los = tl.where(is_set(band.project_los), 0, d_blocked)
    without_los = Outer(d_without_los, scale(solution.correlation, solution.snr))
    with_los = Outer(d_with_los, los.amplitudes)
    change_of_inverse = Outer(d_with_los * los.weight, los.coupling)

    # |q|² - diag G, where the LOS takes weight |G[:, 0]|² from the diagonal.
    d_snr = d_with_los * (squared(los.correlation) + los.weight * squared(solution.columns[0]))
    d_snr -= total * solution.diagonal
    d_correlation = scale(los.amplitudes, 2 * d_with_los)
    if is_set(band.project_los):
        # Both values have -|c₀|², and the visible one has s₀|c₀|² / (1 + s₀) - log(1 + s₀) as well.
        d_los_snr = d_visible * los.shrink * (squared(correlation) * los.shrink - 1)
        d_los_power = tl.where(is_los, -(d_blocked + d_visible * los.shrink), 0)
        d_correlation = add_scaled(d_correlation, correlation, 2 * d_los_power)
    else:
        power = squared(solution.correlation)
        d_los_snr = d_visible * los.shrink * (power * los.shrink - as_pivot(solution.diagonal))
        d_snr += d_blocked * power
        d_correlation = add_scaled(d_correlation, without_los.vector, 2 * d_blocked)
    return Sensitivity(
        total=total,
        snr=solution.snr,
        outer=[without_los, with_los, change_of_inverse],
        d_snr=tl.where(is_los, d_los_snr, d_snr),
        d_correlation=d_correlation,
    )
