"""The value of a band call, with the LOS blocked and visible, from one factorisation."""

from typing import NamedTuple

import triton
import triton.language as tl

from .band_arguments import Band, Counts
from .lanes import Place, across, complex_from_lane, from_lane, locate
from .language import step
from .numbers import (
    PI,
    Complex,
    complex_zero,
    complex_zeros,
    conjugate,
    epsilon,
    filled,
    joined,
    scale,
    squared,
    subtract_product,
)
from .paths import Paths, load_paths
from .products import gram, project
from .pulse import beyond_table


class Remainder(NamedTuple):
    """What the paths before it leave of each path. The LOS comes after all others."""

    norm: tl.tensor  # k = hᴴ C⁻¹ h, with C the covariance of those paths and the noise
    power: tl.tensor  # |q|², with q = hᴴ C⁻¹ z


@step
def as_pivot(norm: tl.tensor) -> tl.tensor:
    """Rounding can take a remaining norm to zero or below."""
    return tl.maximum(tl.abs(norm), epsilon(norm.dtype))


@step
def eliminate(column: Complex, factor: list[Complex], row: tl.tensor) -> Complex:
    """K[:, j] - Σ_k L[:, k] conj(L[j, k]) over these columns of L, where lane `row` holds path j."""
    for k in tl.static_range(len(factor)):
        column = subtract_product(column, factor[k], conjugate(complex_from_lane(factor[k], row)))
    return column


@step
def cholesky(
    band: Band, counts: Counts, place: Place, paths: Paths, correlation: Complex, FAR: tl.constexpr
) -> Remainder:
    """Factorises K + diag(1/s) = LLᴴ over paths 1 and up, making each column of K as it is needed.

    Registers cannot be indexed, and unrolling every column compiles slowly. So the columns come in stages. Each stage
    is a loop, in which a short list of its own columns shifts by one in each turn, starting from zeros.
    """
    STAGE: tl.constexpr = band.lanes if FAR else band.stage
    norm = filled(paths.snr, 1)
    inverse_snr = 1 / tl.maximum(paths.snr, 1e-30)
    earlier: list[Complex] = []
    for stage in tl.static_range(band.lanes // STAGE):
        recent = complex_zeros(norm, STAGE - 1)
        oldest = complex_zero(norm)
        end = tl.minimum(counts.paths, (stage + 1) * STAGE + 1)
        for j in tl.range(stage * STAGE + 1, end):
            row = place.first + j
            column = gram(band, counts, paths, row, FAR)
            column = eliminate(column, joined(earlier, recent), row)
            # L[j, j] = √(k + 1/s). Lanes that have had their turn keep what they had then.
            inverse_pivot = from_lane(tl.rsqrt(as_pivot(norm) + inverse_snr), row)
            waiting = (place.lane > j) | (place.lane == 0)
            column = scale(column, tl.where(waiting, inverse_pivot, 0))
            # One step of the forward substitution L⁻¹c.
            solved = scale(complex_from_lane(correlation, row), inverse_pivot)
            correlation = subtract_product(correlation, column, solved)
            norm = norm - column.re * column.re - column.im * column.im
            oldest = recent[0]
            recent = joined(recent[1:], [column])
        earlier = joined(earlier, joined([oldest], recent))
    return Remainder(norm=as_pivot(norm), power=squared(correlation))


@step
def evidence(snr: tl.tensor, left: Remainder) -> tl.tensor:
    """What a path adds to the log-likelihood: s|q|² / (1 + sk) - log(1 + sk)."""
    growth = 1 + snr * left.norm
    return left.power * (snr / growth) - tl.log(growth)


@step
def store(band: Band, place: Place, paths: Paths, value: tl.tensor, blocked: tl.tensor, visible: tl.tensor) -> None:
    """The last hypothesis is the visible one."""
    own = value + place.particle * band.hypotheses
    if band.hypotheses == 2:
        tl.store(own, tl.where(paths.legal, blocked, float("nan")), place.leads)
    tl.store(own + (band.hypotheses - 1), tl.where(paths.legal, visible, float("nan")), place.leads)


@triton.jit(do_not_specialize=Counts._fields)
def forward(
    band: Band,
    value: tl.tensor,
    batch: tl.int64,
    particles: tl.int64,
    shares: tl.int64,
    paths: tl.int32,
    bins: tl.int32,
    samples: tl.int64,
    cells: tl.int32,
) -> None:
    """Each particle is a share of its own."""
    counts = Counts(batch, particles, shares, paths, bins, samples, cells)
    place = locate(band, counts, 0)
    own = load_paths(band, counts, place)
    correlation = project(band, counts, place, own, SLOPE=False).correlation
    if beyond_table(counts, place, own.delay):
        left = cholesky(band, counts, place, own, correlation, FAR=True)
    else:
        left = cholesky(band, counts, place, own, correlation, FAR=False)

    # Noise alone gives -|z|² / η - M log(πη), and each path adds its evidence. From here on, only lane 0 counts.
    added = evidence(own.snr, left)
    blocked = across(tl.where(place.lane == 0, 0, added), band.lanes)
    blocked -= own.amplitude * own.amplitude
    blocked -= samples.to(blocked.dtype) * tl.log(own.noise * PI)
    if band.project_los:
        # The projection equals a LOS of infinite variance that is then taken back out. The LOS is then orthogonal to
        # the other paths, so they leave all of it.
        whole = Remainder(norm=filled(blocked, 1), power=squared(correlation))
        blocked += left.power / left.norm - tl.log(left.norm) - whole.power
        added = evidence(own.snr, whole)
    store(band, place, own, value, blocked, blocked + added)
