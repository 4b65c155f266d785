"""The value of a low-rank call. A model is factorised once for all the snapshots of a program."""

import triton
import triton.language as tl

from .blocks import Span, span
from .language import step
from .low_rank import Factor, Model, Solved, cholesky, gram, load_paths, locate, solve
from .low_rank_arguments import Counts, LowRank
from .numbers import log_of_pi_times


@step
def store(counts: Counts, model: Model, factor: Factor, solved: Solved, snapshots: Span, value: tl.tensor) -> None:
    """-yᴴC⁻¹y - log det C - M log(πη)."""
    normaliser = factor.log_determinant + counts.samples.to(model.noise.dtype) * log_of_pi_times(model.noise)
    result = tl.where(solved.legal, -solved.quadratic - normaliser, float("nan"))
    tl.store(value + model.number * counts.snapshots + snapshots.index, result, snapshots.inside)


@triton.jit(do_not_specialize=("value", *Counts._fields))
def forward(
    problem: LowRank,
    value: tl.tensor,
    batch: tl.int64,
    particles: tl.int64,
    snapshots: tl.int64,
    paths: tl.int64,
    samples: tl.int64,
    model_shares: tl.int64,
    snapshots_per_share: tl.int64,
) -> None:
    """Each model is a share of its own."""
    counts = Counts(batch, particles, snapshots, paths, samples, model_shares, snapshots_per_share)
    piece = locate(counts)
    model = load_paths(problem, counts, piece.item, piece.model_share)
    products = gram(problem, counts, model)
    factor = cholesky(problem, counts, products.matrix, INVERSE=False)
    for start in tl.range(piece.first_snapshot, piece.end_snapshot, problem.tile):
        tile = span(start, piece.end_snapshot, problem.tile)
        store(counts, model, factor, solve(problem, counts, model, products, factor, tile), tile, value)
