"""The gradients of a low-rank call, in the terms of `low_rank.py`. Nothing is kept from the forward pass.

Let e = C⁻¹y be a snapshot's residual and w its weight in `d_value`. The weighted sum of the values has

    dL = tr(Ω dC) - 2 Σ w Re(eᴴ dy),   with Ω = Σ w (eeᴴ - C⁻¹),

so that d_H = 2ΩHS and d_s = hᴴΩh. For R > M that is computed as it stands. In Woodbury's form Ω is never formed:
with u = (I + W)⁻¹ √S Hᴴy, the amplitudes are v = √S u, the residual is y - Hv, and

    d_H = 2 Σ w (evᴴ - H √S (I + W)⁻¹ √S),   s d_s = Σ w (|u|² - leverage),   leverage = diag(W (I + W)⁻¹).
"""

from typing import NamedTuple

import triton
import triton.language as tl

from .blocks import Span, add_matmul, adjoint, diagonal, matmul, span, zero_block
from .language import step
from .low_rank import (
    Factor,
    Gram,
    Model,
    Piece,
    block_mask,
    block_offsets,
    cholesky,
    gram,
    load_paths,
    load_ratios,
    load_snapshots,
    locate,
    solve,
    steering,
)
from .low_rank_arguments import Counts, Gradients, LowRank
from .memory import accumulate_complex, store_complex
from .numbers import Complex, add_scaled, filled, only_where, real_inner, scale, squared, subtract


class Rows(NamedTuple):
    """Pointers to the sums that this program alone writes for a model."""

    d_variances: tl.tensor
    d_noise: tl.tensor
    d_responses: tl.tensor
    d_z: tl.tensor


class Weighted(NamedTuple):
    """A tile of snapshots, one in each column. An illegal one is zero throughout."""

    snapshots: Span  # only the legal ones are inside
    weights: tl.tensor  # w
    solution: Complex  # u, or e for R > M
    quadratic: tl.tensor  # yᴴC⁻¹y


@step
def own_rows(counts: Counts, out: Gradients, piece: Piece, model: Model) -> Rows:
    by_model = piece.snapshot_share * counts.batch * counts.particles + model.number
    by_item = piece.model_share * counts.batch + piece.item
    return Rows(
        d_variances=out.d_variances + by_model * counts.paths,
        d_noise=out.d_noise + by_model,
        d_responses=out.d_responses + by_model * counts.paths * counts.samples * 2,
        d_z=out.d_z + by_item * counts.snapshots * counts.samples * 2,
    )


@step
def weigh_snapshots(
    problem: LowRank, counts: Counts, out: Gradients, model: Model, products: Gram, factor: Factor, snapshots: Span
) -> Weighted:
    """Applying L⁻¹ and then L⁻ᴴ keeps more of the residual's precision than applying their product would."""
    solved = solve(problem, counts, model, products, factor, snapshots)
    # L⁻ᴴx = (xᴴL⁻¹)ᴴ. In that form shared memory needs no second copy of L⁻¹.
    solution = adjoint(matmul(adjoint(solved.whitened), factor.inverse_root))
    return Weighted(
        snapshots=Span(snapshots.index, solved.legal),
        weights=tl.load(out.d_value + model.number * counts.snapshots + snapshots.index, solved.legal, 0),
        solution=solution,
        quadratic=solved.quadratic,
    )


@step
def add_block(counts: Counts, sums: tl.tensor, samples: Span, vectors: Span, block: Complex) -> None:
    """Adds to a block of `d_responses` or `d_z`."""
    accumulate_complex(sums + block_offsets(counts, samples, vectors), block, block_mask(samples, vectors))


@step
def add_to_z(counts: Counts, rows: Rows, model: Model, samples: Span, tile: Weighted, residual: Complex) -> None:
    """d_z = -2 w e / √η."""
    d_z = scale(scale(residual, tile.weights[None, :] * -2), model.whitening)
    add_block(counts, rows.d_z, samples, tile.snapshots, d_z)


@step
def project_backward(
    problem: LowRank, counts: Counts, out: Gradients, rows: Rows, model: Model, products: Gram, tile: Weighted
) -> None:
    """In Woodbury's form, what a tile's residuals add to the gradients of z and H."""
    paths = span(0, tl.where(products.legal, counts.paths, 0), problem.size)
    amplitudes = scale(tile.solution, products.root[:, None])
    for start in tl.range(0, counts.samples, problem.tile):
        samples = span(start, counts.samples, problem.tile)
        explained = matmul(steering(counts, model, samples, paths), amplitudes)
        residual = subtract(load_snapshots(counts, model, samples, tile.snapshots), explained)
        if out.for_z:
            add_to_z(counts, rows, model, samples, tile, residual)
        if out.for_responses:
            # 2 Σ w evᴴ = (2 Σ w veᴴ)ᴴ. In that form shared memory needs no second copy of v.
            outer = matmul(amplitudes, adjoint(scale(residual, tile.weights[None, :] * 2)))
            add_block(counts, rows.d_responses, samples, paths, scale(adjoint(outer), products.kept[None, :]))
    tl.debug_barrier()


@step
def gram_backward(
    problem: LowRank, counts: Counts, rows: Rows, model: Model, products: Gram, factor: Factor, total: tl.tensor
) -> None:
    """In Woodbury's form, what log det C adds to the gradient of H. `total` is Σ w."""
    paths = span(0, tl.where(products.legal, counts.paths, 0), problem.size)
    pull = scale(scale(factor.inverse, products.root[:, None]), (-2 * total * products.root * products.kept)[None, :])
    for start in tl.range(0, counts.samples, problem.tile):
        samples = span(start, counts.samples, problem.tile)
        add_block(counts, rows.d_responses, samples, paths, matmul(steering(counts, model, samples, paths), pull))


@step
def leverage(products: Gram, factor: Factor) -> tl.tensor:
    """diag(W (I + W)⁻¹) = 1 - diag (I + W)⁻¹. The first cancels for a strong path, and the second for a weak one."""
    weak = tl.sum(real_inner(products.matrix, factor.inverse), 1)
    strong = 1 - diagonal(factor.inverse.re)
    return tl.where(products.snr > 1, strong, weak)


@step
def backward_over_paths(
    problem: LowRank, counts: Counts, out: Gradients, piece: Piece, model: Model, products: Gram, factor: Factor
) -> None:
    """Woodbury's form."""
    rows = own_rows(counts, out, piece, model)
    leverages = leverage(products, factor)
    total = filled(model.noise, 0)  # Σ w
    quadratic = filled(model.noise, 0)  # Σ w yᴴC⁻¹y
    power = filled(products.snr, 0)  # Σ w |u|²
    for start in tl.range(piece.first_snapshot, piece.end_snapshot, problem.tile):
        snapshots = span(start, piece.end_snapshot, problem.tile)
        tile = weigh_snapshots(problem, counts, out, model, products, factor, snapshots)
        total += tl.sum(tile.weights, 0)
        quadratic += tl.sum(tile.weights * tile.quadratic, 0)
        power += tl.sum(tile.weights[None, :] * squared(tile.solution), 1)
        if out.for_z or out.for_responses:
            project_backward(problem, counts, out, rows, model, products, tile)
    if out.for_responses:
        gram_backward(problem, counts, rows, model, products, factor, total)

    paths = span(0, counts.paths, problem.size)
    d_log_snr = power - total * leverages
    tl.store(rows.d_variances + paths.index, d_log_snr / products.snr * products.gain, paths.inside)
    # Scaling η and every γ together changes a value by yᴴC⁻¹y - M, for a unit of their logarithm.
    d_log_noise = quadratic - total * counts.samples.to(total.dtype) - tl.sum(d_log_snr, 0)
    tl.store(rows.d_noise, d_log_noise / model.noise)


@step
def backward_over_samples(
    problem: LowRank, counts: Counts, out: Gradients, piece: Piece, model: Model, products: Gram, factor: Factor
) -> None:
    """The form for R > M."""
    rows = own_rows(counts, out, piece, model)
    samples = span(0, counts.samples, problem.size)
    total = filled(model.noise, 0)  # Σ w
    pull = zero_block(problem.size, problem.size, total.dtype)  # Ω
    for start in tl.range(piece.first_snapshot, piece.end_snapshot, problem.tile):
        snapshots = span(start, piece.end_snapshot, problem.tile)
        tile = weigh_snapshots(problem, counts, out, model, products, factor, snapshots)
        total += tl.sum(tile.weights, 0)
        pull = add_matmul(pull, scale(tile.solution, tile.weights[None, :]), adjoint(tile.solution))
        if out.for_z:
            add_to_z(counts, rows, model, samples, tile, tile.solution)
    pull = add_scaled(pull, factor.inverse, -total)

    # The covariance of z is ηC, in which the noise adds ηI.
    tl.store(rows.d_noise, tl.sum(diagonal(pull.re), 0) / model.noise)
    for start in tl.range(0, counts.paths, problem.tile):
        paths = span(start, counts.paths, problem.tile)
        responses = only_where(products.legal, steering(counts, model, samples, paths))
        pulled = matmul(pull, responses)
        d_ratios = tl.sum(real_inner(responses, pulled), 0)
        tl.store(rows.d_variances + paths.index, d_ratios / model.noise, paths.inside)
        if out.for_responses:
            d_responses = scale(pulled, 2 * load_ratios(model, paths)[None, :])
            own = rows.d_responses + block_offsets(counts, samples, paths)
            store_complex(own, d_responses, block_mask(samples, paths) & products.legal)


@triton.jit(do_not_specialize=Counts._fields)
def backward(
    problem: LowRank,
    out: Gradients,
    batch: tl.int64,
    particles: tl.int64,
    snapshots: tl.int64,
    paths: tl.int64,
    samples: tl.int64,
    model_shares: tl.int64,
    snapshots_per_share: tl.int64,
) -> None:
    """A program works through one share of an item's models."""
    counts = Counts(batch, particles, snapshots, paths, samples, model_shares, snapshots_per_share)
    piece = locate(counts)
    for particle in tl.range(piece.model_share, particles, model_shares):
        model = load_paths(problem, counts, piece.item, particle)
        products = gram(problem, counts, model)
        factor = cholesky(problem, counts, products.matrix, INVERSE=True)
        if problem.woodbury:
            backward_over_paths(problem, counts, out, piece, model, products, factor)
        else:
            backward_over_samples(problem, counts, out, piece, model, products, factor)
        tl.debug_barrier()  # the next model adds to the same `d_z`
