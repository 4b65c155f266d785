"""What the Triton and CUDA kernels read and write. `gpu.py` makes these; csrc/cuda/problem.h has the same names.

A band call is two launches: a `Preparation`, and then a `Band`, which reads what that wrote. A low-rank call is one.

Every tensor is contiguous. But for the inputs of a preparation, it is in the working precision, that of z. Its memory
is in the order noted, whatever its shape says. Where the note says "complex" the tensor is real, with real and
imaginary parts adjacent. None means that the kernel is to skip that output. A gradient d_x of a complex x is
PyTorch's: dL = Re(conj(d_x) dx).

No two blocks of threads write to one place. A sum over particles or snapshots is dealt into *shares*, each with a row
of its own, and `partials.py` adds up the rows. So there are no atomics, and equal runs give equal bits.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

TERMS = {torch.float32: 6, torch.float64: 12}  # of a cell's Taylor series
HALF_CELL = 0.18  # radians that the band's edge turns in half a cell, at most
BINS_AT_ONCE = 3  # that one turn of the kernels' loop takes
LEAST_NORM = 1e-60  # stands in for the norm of gains that are all zero; one may divide by it once for each axis
ASYMMETRY = 2.0**-50  # of the largest |frequency|: how far off a symmetric band may be, which is a few roundings


def as_real(tensor: Tensor | None) -> Any:
    """The same memory with real and imaginary parts adjacent. Real tensors and None stay as they are."""
    return torch.view_as_real(tensor) if tensor is not None and tensor.is_complex() else tensor


class RadioAxis(NamedTuple):
    """An axis as the caller's radio has it. Where the responses are given, it has no tensors, and its gains are 1."""

    length: int  # N
    dims: int  # d, or 0 where the responses are given
    tiles: int  # ceil(N / tile)
    per_item: bool  # whether `positions` and `elements` have B rows, and not 1
    stride: int  # samples from one element to the next in a snapshot of z
    scale: float  # turns for a unit of coordinate times a unit of position; it needs double precision
    positions: Tensor | None  # [1 or B, N, d] float32 or float64
    gains: Tensor | None  # [N] float32, float64, complex64 or complex128
    elements: Tensor | None  # the `BandAxis.elements` to write; None for the frequency


class Preparation(NamedTuple):
    """A launch that turns the caller's snapshots and radio into what a `Band` reads, working in double precision.

    The outputs are the `Band`'s fields of the same names. They start unset, and their padding is written too, as zero.
    Each starts at a multiple of 16 bytes. With norm = max(|gains|, LEAST_NORM) for each plane wave, which keeps a NaN,

        unit gain = gain / norm,    place = scale (position - the mean position of its row),
        offset[f] = frequency[f] - (lowest + highest) / 2,    turns[f] = offset[f] / rate,
        rate = the least power of two that is at least 1, and at least π max(offset) / HALF_CELL,
        table[cell, k] = Σ_f power[f] exp(j2π turns[f] (cell - cells / 2)) (j2π turns[f])^k / k!,
        m[slab, f, a] = z / |z| times the conjugate unit gains of all axes, or 0 if |z| is 0 or not finite.

    A band is symmetric if |offset[f] + offset[f']| ≤ ASYMMETRY max|frequency| for each f and its partner
    f' = F - 1 - f. It is then *folded*, which halves the matched filter's work:

                     rows           matched[f]      matched_odd[f]
        not folded   F              m[f]            m[f]
        folded       ceil(F / 2)    m[f] + m[f']    m[f] - m[f']       but both are m[f] in the middle, where f = f'

    Both are zero from there on.
    """

    batch: int  # B
    bins: int  # these six are the `Band`'s
    slabs: int
    samples: int
    cells: int  # a multiple of 128
    terms: int
    tile: int

    z: Tensor  # [B, M] complex64 or complex128, in the caller's order of axes
    band: RadioAxis  # the frequencies, with d = 1
    axes: tuple[RadioAxis, ...]  # the further ones, in the order of `Band.axes`

    matched: Tensor
    matched_odd: Tensor
    lengths: Tensor
    scales: Tensor
    frequencies: Tensor
    power: Tensor
    table: Tensor


class BandGeometry(NamedTuple):
    """What a band kernel makes its paths from. `inputs.Geometry` has the formulas.

    The arrivals belong to the axis `arrival_axis`. With mirrors there are two axes, and the other takes the departures.
    A particle is legal if the paths that it gets are. An illegal one gives zero to every gradient, even where its own
    numbers are NaN.
    """

    stations: int  # B / N: item b is heard at the poses b // stations
    near_field: float  # metres; it needs double precision
    arrival_axis: int  # in `Band.axes`: 0, or 1 if the station's array is the longer

    places: Tensor  # [N, P, 3]
    angles: Tensor  # [N, P, 3]
    sources: Tensor  # [B, R, 5]
    los_variances: Tensor  # [B, P]
    lateness: Tensor | None  # [B, P]
    mirrors: Tensor | None  # [B, R, 3]

    # These four come with `Band.d_value`, unset.
    d_places: Tensor | None = None  # [B, P, 3]
    d_angles: Tensor | None = None  # [B, P, 3]
    d_los_variances: Tensor | None = None  # [B, P]
    d_lateness: Tensor | None = None  # [B, P], even if there is no lateness
    # Wanted or not. The station's own variance is idle, so nothing is added to its gradient.
    d_sources: Tensor | None = None  # [B, shares, R, 5], zeroed
    d_mirrors: Tensor | None = None  # [B, shares, R, 3], zeroed; it comes with `d_sources` if there are mirrors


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
    paths: Tensor | None  # [B, P, R, d], or [B, P, R, N] complex, which is not padded; None with a geometry
    elements: Tensor | None  # [1 or B, tiles * tile, 4]: the place's x, y, z, then the weight; None if given
    d_paths: Tensor | None = None  # like `paths`, and unset. A plane wave's is always wanted, if it has `paths`
    # [B, shares, tiles * tile, 4] like `elements`, zeroed. The weight's part is that from off the diagonal.
    d_elements: Tensor | None = None


class Band(NamedTuple):
    """A launch for paths with delays. `value` selects the forward kernel; `d_value` or `amplitudes`, the backward one.

    axes[0] is the longest further axis, and is worked through in tiles. Each pair of elements b of axes[1] and t of
    axes[2] is a *slab*, number b * axes[2].length + t. With delays in cells and amplitude = |z| / √η,

        K[i, j] = ρ(delay[i] - delay[j]) Π_axes overlap[i, j]
        c[n] = amplitude Σ_slab conj(e₁[n, b] e₂[n, t]) Σ_a conj(e₀[n, a]) filtered[n, slab, a]
        filtered[n, slab, a] = Σ_f m[slab, f, a] exp(jθ),    with θ = 2π frequencies[f] delay[n]
                             = Σ_{f < rows} matched[slab, f, a] cos θ + j matched_odd[slab, f, a] sin θ

    Its derivative by the delay is j2π Σ_{f < rows} frequencies[f] (matched_odd cos θ + j matched sin θ). `Preparation`
    defines m and the arrays that stand for it.

    A particle is legal if η > 0, no variance is negative, and all its numbers and |z| are finite.
    """

    batch: int  # B
    particles: int  # P
    paths: int  # R, at most 64
    bins: int  # F, padded with zero power to a multiple of BINS_AT_ONCE
    slabs: int  # the product of the lengths of axes[1:]
    samples: int  # M, the size of a snapshot before any padding
    cells: int  # rows of the table
    terms: int  # of each
    tile: int  # elements in a tile
    project_los: bool
    hypotheses: int  # H: 2 for the LOS blocked and visible, or 1 for visible alone, and then nothing is projected

    delays: Tensor | None  # [B, P, R] seconds; None with a geometry
    variances: Tensor | None  # [B, P, R] likewise
    geometry: BandGeometry | None
    noise: Tensor  # [B, P]
    axes: tuple[BandAxis, ...]  # one to three
    matched: Tensor  # [B, slabs, bins, axes[0].tiles * tile] complex
    matched_odd: Tensor  # like `matched`
    lengths: Tensor  # [B]: |z|, which is not finite if the snapshot is not
    # [3]: cells per second; the product of the norms of all gains, so snr = γ scales[1]² / η; and the rows of
    # `matched` that are in use, rounded up to a multiple of BINS_AT_ONCE
    scales: Tensor
    frequencies: Tensor  # [bins, 2]: turns per cell, as a high and a low part
    power: Tensor  # [bins]: |spectrum|² at unit sum
    table: Tensor  # [cells, terms] complex: ρ's Taylor series about the gap cell - cells / 2, in 128-bit pieces

    value: Tensor | None = None  # [B, P, H]; NaN if illegal

    # In the backward kernel, share k of an item takes its particles k, k + shares, ...
    shares: int = 1
    # [B, P, 2, R] complex; NaN if illegal. The kernel writes v = snr q, the posterior mean of each unit-norm response's
    # amplitude over √η, with the LOS blocked and visible, and does nothing more. A blocked LOS has 0. Under projection
    # the other paths have the same v in both rows, that beside a LOS of infinite variance, and the visible LOS has
    # c snr / (1 + snr).
    amplitudes: Tensor | None = None

    d_value: Tensor | None = None  # [B, P, H]. With it come the next four, unset, which are 0 for an illegal particle
    d_delays: Tensor | None = None  # [B, P, R]; None with a geometry
    d_variances: Tensor | None = None  # [B, P, R] likewise
    d_noise: Tensor | None = None  # [B, P]
    legal: Tensor | None = None  # [B, P]: 1 or 0
    # These two and each axis's `d_elements` are wanted or not, in any mix.
    d_matched: Tensor | None = None  # [B, shares, slabs, bins, axes[0].tiles * tile] complex, zeroed: of m
    d_power: Tensor | None = None  # [B, shares, bins], zeroed: the part from off the Gram matrix's diagonal
    d_log_snr: Tensor | None = None  # [B, P], unset, with `d_matched`: Σ_n snr[n] d_snr[n], or 0 if illegal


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
