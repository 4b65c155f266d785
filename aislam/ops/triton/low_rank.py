"""The steps that both low-rank kernels take. A program works on one model at a time.

The responses are the columns of H, and the snapshots those of y = z / √η. With S = diag(γ / η), the covariance of y is
C = I + HSHᴴ. Both forms factorise I + W = LLᴴ, where W is a Gram matrix of H√S or of its adjoint:

    R ≤ M:  W = √S HᴴH √S,   yᴴC⁻¹y = |y|² - |L⁻¹ √S Hᴴy|²   by Woodbury's identity
    R > M:  W = HSHᴴ,        yᴴC⁻¹y = |L⁻¹y|²

In both, det C = det(I + W).
"""

from typing import NamedTuple

import triton.language as tl

from .blocks import (
    Span,
    add_matmul,
    adjoint,
    as_column,
    as_row,
    column_energies,
    diagonal,
    everywhere,
    matmul,
    on_diagonal,
    pick,
    span,
    zero_block,
)
from .language import step
from .low_rank_arguments import Counts, LowRank
from .memory import load_complex_where
from .numbers import (
    Complex,
    add_product,
    conjugate,
    epsilon,
    filled,
    finite,
    inverse_root,
    only_where,
    scale,
    select,
    subtract_product,
)

# A path's SNR is raised to this, which changes no value. Its gradient is then a ratio of two small numbers that are
# both accurate, and so a variance of zero needs no case of its own.
LEAST_SNR = tl.constexpr(1e-20)


class Piece(NamedTuple):
    """A program's work: some models of one item, each with the same run of snapshots."""

    item: tl.tensor
    model_share: tl.tensor
    snapshot_share: tl.tensor
    first_snapshot: tl.tensor
    end_snapshot: tl.tensor


class Model(NamedTuple):
    number: tl.tensor  # of all B * P
    responses: tl.tensor  # these three point at the model's own, and at its item's
    variances: tl.tensor
    z: tl.tensor
    noise: tl.tensor  # η, or 1 if that is illegal
    whitening: tl.tensor  # 1 / √η, or NaN


class Gram(NamedTuple):
    matrix: Complex  # W, or zero if the model is illegal
    legal: tl.tensor
    # The rest is for Woodbury's form, with an entry for each path.
    gain: tl.tensor  # |h|² / η
    snr: tl.tensor  # γ gain, and at least LEAST_SNR
    kept: tl.tensor  # the true SNR over `snr`
    root: tl.tensor  # √S, as √snr / |h|; 0 for a response of zero norm


class Factor(NamedTuple):
    inverse_root: Complex  # L⁻¹
    inverse: Complex  # (I + W)⁻¹, if it was asked for
    log_determinant: tl.tensor


class Projection(NamedTuple):
    side: Complex  # what L⁻¹ is applied to
    energy: tl.tensor  # |y|²


class Solved(NamedTuple):
    """A tile of snapshots, one in each column."""

    whitened: Complex  # L⁻¹ √S Hᴴy, or L⁻¹y
    quadratic: tl.tensor  # yᴴC⁻¹y
    legal: tl.tensor  # whether the model is, and the snapshot is finite; if not, the two above are zero


@step
def locate(counts: Counts) -> Piece:
    """Programs are numbered in the order [snapshot share, item, model share]."""
    program = tl.program_id(0).to(tl.int64)
    snapshot_share = program // (counts.batch * counts.model_shares)
    first_snapshot = snapshot_share * counts.snapshots_per_share
    return Piece(
        item=program // counts.model_shares % counts.batch,
        model_share=program % counts.model_shares,
        snapshot_share=snapshot_share,
        first_snapshot=first_snapshot,
        end_snapshot=tl.minimum(first_snapshot + counts.snapshots_per_share, counts.snapshots),
    )


@step
def load_paths(problem: LowRank, counts: Counts, item: tl.tensor, particle: tl.tensor) -> Model:
    """Finds a model's arrays. They may be long, so each step reads them a block at a time."""
    number = item * counts.particles + particle
    noise = tl.load(problem.noise + number)
    legal = (noise > 0) & finite(noise)
    return Model(
        number=number,
        responses=problem.responses + number * counts.paths * counts.samples * 2,
        variances=problem.variances + number * counts.paths,
        z=problem.z + item * counts.snapshots * counts.samples * 2,
        noise=tl.where(legal, noise, 1),
        whitening=tl.where(legal, inverse_root(noise), float("nan")),
    )


@step
def block_offsets(counts: Counts, samples: Span, vectors: Span) -> tl.tensor:
    """Of a block that has vectors of M samples, responses or snapshots, in its columns."""
    return (vectors.index[None, :] * counts.samples + samples.index[:, None]) * 2


@step
def block_mask(samples: Span, vectors: Span) -> tl.tensor:
    return samples.inside[:, None] & vectors.inside[None, :]


@step
def steering(counts: Counts, model: Model, samples: Span, paths: Span) -> Complex:
    """A block of H, padded with zeros."""
    return load_complex_where(model.responses + block_offsets(counts, samples, paths), block_mask(samples, paths))


@step
def load_snapshots(counts: Counts, model: Model, samples: Span, snapshots: Span) -> Complex:
    """A block of y, padded with zeros."""
    z = load_complex_where(model.z + block_offsets(counts, samples, snapshots), block_mask(samples, snapshots))
    return scale(z, model.whitening)


@step
def load_ratios(model: Model, paths: Span) -> tl.tensor:
    """γ / η, or NaN if either is illegal."""
    variances = tl.load(model.variances + paths.index, paths.inside, 0)
    return tl.where(variances < 0, float("nan"), variances) * model.whitening * model.whitening


@step
def gram_of_paths(problem: LowRank, counts: Counts, model: Model) -> Gram:
    """W = √S HᴴH √S."""
    paths = span(0, counts.paths, problem.size)
    total = zero_block(problem.size, problem.size, model.noise.dtype)
    for start in tl.range(0, counts.samples, problem.tile):
        responses = steering(counts, model, span(start, counts.samples, problem.tile), paths)
        total = add_matmul(total, adjoint(responses), responses)
    energy = diagonal(total.re)
    snr = load_ratios(model, paths) * energy  # which is not finite if a response is not
    legal = everywhere(finite(snr))
    energy = tl.where(legal, energy, 0)
    snr = tl.where(legal, snr, 0)
    raised = tl.maximum(snr, LEAST_SNR)
    root = tl.sqrt(raised) * inverse_root(energy)
    return Gram(
        matrix=scale(scale(only_where(legal, total), root[:, None]), root[None, :]),
        legal=legal,
        gain=energy / model.noise,
        snr=raised,
        kept=snr / raised,
        root=root,
    )


@step
def gram_of_samples(problem: LowRank, counts: Counts, model: Model) -> Gram:
    """W = HSHᴴ."""
    samples = span(0, counts.samples, problem.size)
    total = zero_block(problem.size, problem.size, model.noise.dtype)
    for start in tl.range(0, counts.paths, problem.tile):
        paths = span(start, counts.paths, problem.tile)
        responses = steering(counts, model, samples, paths)
        total = add_matmul(total, scale(responses, load_ratios(model, paths)[None, :]), adjoint(responses))
    # Whatever was not finite has reached the diagonal, even through a factor of zero.
    powers = diagonal(total.re)
    legal = everywhere(finite(powers))
    unused = filled(powers, 0)
    return Gram(only_where(legal, total), legal, gain=unused, snr=unused, kept=unused, root=unused)


@step
def gram(problem: LowRank, counts: Counts, model: Model) -> Gram:
    return gram_of_paths(problem, counts, model) if problem.woodbury else gram_of_samples(problem, counts, model)


@step
def cholesky(problem: LowRank, counts: Counts, matrix: Complex, INVERSE: tl.constexpr) -> Factor:
    """Factorises I + W a column at a time. The same row operations turn the identity into L⁻¹.

    So each snapshot is solved for by a matrix product, and not by a substitution in sequence.
    """
    index = tl.arange(0, problem.size)
    noise_floor = diagonal(matrix.re) * epsilon(matrix.re.dtype)  # below which a pivot is all rounding error
    inverse = zero_block(problem.size, problem.size, matrix.re.dtype)
    solved = Complex(tl.where(on_diagonal(problem.size), 1, inverse.re), inverse.im)
    pivots = filled(noise_floor, 1)
    for k in tl.range(tl.minimum(counts.paths, counts.samples).to(tl.int32)):
        # `matrix` is what the earlier columns leave of W, and the pivot is L[k, k]².
        column = pick(matrix, index[None, :] == k, 1)
        pivots = tl.where(index == k, 1 + tl.maximum(tl.abs(column.re), noise_floor), pivots)
        shrink = tl.rsqrt(tl.sum(tl.where(index == k, pivots, 0), 0))
        below = only_where(index > k, scale(column, shrink))  # L[k + 1 :, k]
        matrix = subtract_product(matrix, as_column(below), conjugate(as_row(below)))

        row = scale(pick(solved, index[:, None] == k, 0), shrink)  # L⁻¹[k, :], which is now final
        solved = select(index[:, None] == k, as_row(row), subtract_product(solved, as_column(below), as_row(row)))
        if INVERSE:
            inverse = add_product(inverse, conjugate(as_column(row)), as_row(row))  # L⁻ᴴL⁻¹
    return Factor(solved, inverse, tl.sum(tl.log(pivots), 0))


@step
def project(problem: LowRank, counts: Counts, model: Model, root: tl.tensor, snapshots: Span) -> Projection:
    """√S Hᴴy in Woodbury's form, and else y itself."""
    if problem.woodbury:
        paths = span(0, counts.paths, problem.size)
        correlation = zero_block(problem.size, problem.tile, root.dtype)
        energy = tl.full([problem.tile], 0, root.dtype)
        for start in tl.range(0, counts.samples, problem.tile):
            samples = span(start, counts.samples, problem.tile)
            y = load_snapshots(counts, model, samples, snapshots)
            correlation = add_matmul(correlation, adjoint(steering(counts, model, samples, paths)), y)
            energy += column_energies(y)
        side = scale(correlation, root[:, None])
    else:
        side = load_snapshots(counts, model, span(0, counts.samples, problem.size), snapshots)
        energy = column_energies(side)
    return Projection(side, energy)


@step
def solve(problem: LowRank, counts: Counts, model: Model, products: Gram, factor: Factor, snapshots: Span) -> Solved:
    projection = project(problem, counts, model, products.root, snapshots)
    legal = products.legal & snapshots.inside & finite(projection.energy)
    whitened = matmul(factor.inverse_root, only_where(legal[None, :], projection.side))
    quadratic = column_energies(whitened)
    if problem.woodbury:
        quadratic = tl.where(legal, projection.energy, 0) - quadratic
    return Solved(whitened, quadratic, legal)
