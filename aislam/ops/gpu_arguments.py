"""What the Triton and CUDA kernels read and write. `gpu.py` makes these; csrc/cuda/problem.h has the same names.

Every tensor is contiguous and in the working precision, that of z. Its memory is in the order noted, whatever its
shape says. Where the note says "complex" the tensor is real, with real and imaginary parts adjacent. None means that
the kernel is to skip that output. A gradient d_x of a complex x is PyTorch's: dL = Re(conj(d_x) dx).

No two blocks of threads write to one place. A sum over particles or snapshots is dealt into *shares*, each with a row
of its own, and `partials.py` adds up the rows. So there are no atomics, and equal runs give equal bits.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor


def as_real(tensor: Tensor | None) -> Any:
    """The same memory with real and imaginary parts adjacent. Real tensors and None stay as they are."""
    return torch.view_as_real(tensor) if tensor is not None and tensor.is_complex() else tensor


class BandAxis(NamedTuple):
    """An axis after the frequency. It gives path n a `steering` value e[n, a] at element a, which has a weight.

        plane wave:  e[n, a] = exp(j2π paths[n]·place[a]),   weight[a] = |gain[a]|² / |gains|²
        given:       e[n, a] = paths[n, a] / |paths[n]|,     weight[a] = 1, and snr[n] gains the factor |paths[n]|²

    Its factor of the Gram matrix is overlap[i, j] = Σ_a weight[a] conj(e[i, a]) e[j, a]. A given response of zero norm
    has e = 0 and snr = 0. The Gram matrix's diagonal is always taken as 1, so such a path is simply absent.

    With d_e the gradient through the correlation and the Gram matrix off its diagonal, a given response has

        d_paths[n] = (d_e[n] + e[n] (2 snr[n] d_snr[n] - Re Σ_a conj(e[n, a]) d_e[n, a])) / |paths[n]|, or 0.
    """

    length: int  # N
    dims: int  # d, or 0 where the responses are given
    tiles: int  # ceil(N / tile)
    per_item: bool  # whether `elements` has B rows, and not 1
    paths: Tensor  # [B, P, R, d], or [B, P, R, N] complex, which is not padded
    elements: Tensor | None  # [1 or B, tiles * tile, 4]: the place's x, y, z, then the weight; None if given
    d_paths: Tensor | None = None  # like `paths`, and unset. In a backward pass only a given axis may have None
    # [B, shares, tiles * tile, 4] like `elements`, zeroed. The weight's part is that from off the diagonal.
    d_elements: Tensor | None = None


class Band(NamedTuple):
    """A launch for paths with delays. `value` selects the forward kernel; `d_value` or `amplitudes`, the backward one.

    axes[0] is the longest further axis, and is worked through in tiles. Each pair of elements b of axes[1] and t of
    axes[2] is a *slab*, number b * axes[2].length + t. With delays in cells and amplitude = |z| / √η,

        K[i, j] = ρ(delay[i] - delay[j]) Π_axes overlap[i, j]
        c[n] = amplitude Σ_slab conj(e₁[n, b] e₂[n, t]) Σ_a conj(e₀[n, a]) Σ_f matched[slab, f, a] exp(j2π f delay[n])

    A particle is legal if η > 0, no variance is negative, and all its numbers and |z| are finite.
    """

    batch: int  # B
    particles: int  # P
    paths: int  # R, at most 64
    bins: int  # F, padded with zero power to a multiple of gpu.BINS_AT_ONCE
    slabs: int  # the product of the lengths of axes[1:]
    samples: int  # M, the size of a snapshot before any padding
    cells: int  # rows of the table
    tile: int  # elements in a tile
    project_los: bool
    hypotheses: int  # H: 2 for the LOS blocked and visible, or 1 for visible alone, and then nothing is projected

    delays: Tensor  # [B, P, R] seconds
    variances: Tensor  # [B, P, R]
    noise: Tensor  # [B, P]
    axes: tuple[BandAxis, ...]  # one to three
    matched: Tensor  # [B, slabs, bins, axes[0].tiles * tile] complex: z / |z| times the conjugate unit-norm gains
    lengths: Tensor  # [B]: |z|, which is not finite if the snapshot is not
    scales: Tensor  # [2]: cells per second, then the product of the norms of all gains, so snr = γ scales[1]² / η
    frequencies: Tensor  # [bins, 2]: turns per cell, as a high and a low part
    power: Tensor  # [bins]: |spectrum|² at unit sum
    table: Tensor  # [cells, gpu.TERMS] complex: Taylor series of ρ, about a gap of cell - cells / 2

    value: Tensor | None = None  # [B, P, H]; NaN if illegal

    # In the backward kernel, share k of an item takes its particles k, k + shares, ...
    shares: int = 1
    # [B, P, 2, R] complex; NaN if illegal. The kernel writes v = snr q, the posterior mean of each unit-norm response's
    # amplitude over √η, with the LOS blocked and visible, and does nothing more. A blocked LOS has 0. Under projection
    # the other paths have the same v in both rows, that beside a LOS of infinite variance, and the visible LOS has
    # c snr / (1 + snr).
    amplitudes: Tensor | None = None

    d_value: Tensor | None = None  # [B, P, H]. With it come the next four, unset, which are 0 for an illegal particle
    d_delays: Tensor | None = None  # [B, P, R]
    d_variances: Tensor | None = None  # [B, P, R]
    d_noise: Tensor | None = None  # [B, P]
    legal: Tensor | None = None  # [B, P]: 1 or 0
    # These two and each axis's `d_elements` are wanted or not, in any mix.
    d_matched: Tensor | None = None  # [B, shares, slabs, bins, axes[0].tiles * tile] complex, zeroed
    d_power: Tensor | None = None  # [B, shares, bins], zeroed: the part from off the Gram matrix's diagonal


class LowRank(NamedTuple):
    """A launch for log CN(z; 0, ηI + Σ γ hhᴴ). `value` selects the forward kernel, and `d_value` the backward one.

    The tensors are the caller's own, so the kernel scales them: z by 1 / √η, and γ by 1 / η. It factorises an R × R
    matrix if R ≤ M, and else the M × M covariance.

    There are B * model_shares * snapshot_shares pieces of work. Piece (b, i, k) takes the models i, i + model_shares,
    ... of item b. It factorises each once, for the snapshots from k * snapshots_per_share up to the next share's or S.
    No share is empty.

    A model is legal if η > 0, no variance is negative, and all its numbers are finite. An illegal model, or a snapshot
    that is not finite, has the value NaN and adds zero to every gradient, whatever `d_value` holds for it.
    """

    batch: int  # B
    particles: int  # P, the models of an item
    snapshots: int  # S
    paths: int  # R
    samples: int  # M; min(R, M) is at most 64
    model_shares: int  # P, unless `d_z` is wanted
    snapshot_shares: int
    snapshots_per_share: int

    z: Tensor  # [B, S, M] complex
    responses: Tensor  # [B, P, R, M] complex
    variances: Tensor  # [B, P, R]
    noise: Tensor  # [B, P]

    value: Tensor | None = None  # [B, P, S]

    d_value: Tensor | None = None  # [B, P, S]. With it come the next two
    d_variances: Tensor | None = None  # [snapshot_shares, B, P, R], zeroed if there are several shares
    d_noise: Tensor | None = None  # [snapshot_shares, B, P], likewise
    d_responses: Tensor | None = None  # [snapshot_shares, B, P, R, M] complex, zeroed
    d_z: Tensor | None = None  # [model_shares, B, S, M] complex, zeroed
