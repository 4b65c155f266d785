"""The steps of the backward pass. docs/architecture.md derives them."""

import triton
import triton.language as tl

from .numbers import across, copies, load_pair, pivot_of, rotation
from .responses import gram, overlap


@triton.jit
def add_gram(
    columns: tl.tuple,
    delay: tl.tensor,
    phases: tl.tuple,
    first: tl.tensor,
    pulse: tl.tuple,
    FAR: tl.constexpr,
    TERMS: tl.constexpr,
) -> tl.tuple:
    """Adds a tile's part of K. Here and below, N turns of the tuple bring each column to the front once."""
    STEP: tl.constexpr = 1 if FAR or len(columns) > 32 else 4  # turning the tuple by several columns saves moves
    for start in tl.range(0, len(columns), STEP):  # trips: quads
        for k in tl.static_range(STEP):
            j = start + k
            a_re, a_im = overlap(phases, first + j)
            p_re, p_im, _, _ = gram(delay - tl.gather(delay, first + j, 0), pulse, FAR, TERMS, False)
            re, im = columns[0]
            columns = columns[1:] + ((re + p_re * a_re - p_im * a_im, im + p_re * a_im + p_im * a_re),)
    return columns


@triton.jit
def solve(columns: tl.tuple, q_re: tl.tensor, q_im: tl.tensor, snr: tl.tensor, first: tl.tensor) -> tl.tuple:
    """Turns K and c into G = HᴴC⁻¹H, its diagonal, and q = HᴴC⁻¹z, by adding one path to C at a time.

    The path's own row and column only shrink. Scaling them, where the others subtract, keeps their precision.
    """
    index, diagonal = tl.arange(0, snr.shape[0]), tl.full(snr.shape, 1, snr.dtype)
    for k in tl.range(len(columns)):  # trips: lanes
        row = first + k
        mine, pivot, s = index == row, tl.gather(pivot_of(diagonal), row, 0), tl.gather(snr, row, 0)
        shrink = 1 / (1 + s * pivot)
        re, im = columns[0]
        keep = tl.where(mine, 0, 1).to(snr.dtype)
        m_re, m_im = tl.where(mine, -shrink, s * shrink * re), tl.where(mine, 0, s * shrink * im)
        diagonal = tl.where(mine, pivot * shrink, diagonal - m_re * re - m_im * im)
        rest, updated = columns[1:] + ((q_re, q_im),), ()
        for j in tl.static_range(len(rest)):
            x_re, x_im = rest[j]
            r_re, r_im = tl.gather(x_re, row, 0), tl.gather(x_im, row, 0)
            updated = updated + ((keep * x_re - m_re * r_re + m_im * r_im, keep * x_im - m_re * r_im - m_im * r_re),)  # type: ignore[assignment]
        q_re, q_im = updated[len(rest) - 1]
        columns = updated[: len(rest) - 1] + ((re * shrink, im * shrink),)
    return columns, diagonal, q_re, q_im


@triton.jit
def gram_backward(
    columns: tl.tuple,
    terms: tl.tuple,
    delay: tl.tensor,
    phases: tl.tuple,
    first: tl.tensor,
    pulse: tl.tuple,
    FAR: tl.constexpr,
    TERMS: tl.constexpr,
    FOR_RADIO: tl.constexpr,
) -> tl.tuple:
    """For one tile: the delay's gradient, each antenna's (weight, phase) gradients, and a matrix for `sum_power`.

    dL = -Σ_ij conj(B_ij) dK_ij, with B = -total σσᵀ∘G + Σ share v vᴴ over the three (share, v) in `terms`.
    """
    total, sigma, outer = terms
    index, zero = tl.arange(0, delay.shape[0]), tl.zeros(delay.shape, delay.dtype)
    d_delay, pulls, hartley = zero, copies((zero, zero), len(phases)), copies(zero, len(columns) if FOR_RADIO else 1)
    STEP: tl.constexpr = 1 if FAR or len(columns) > 32 else 4  # turning the tuple by several columns saves moves
    for start in tl.range(0, len(columns), STEP):  # trips: quads
        for k in tl.static_range(STEP):
            j = start + k
            row = first + j
            scale = -total * sigma * tl.gather(sigma, row, 0)
            b_re, b_im = scale * columns[0][0], scale * columns[0][1]
            for n in tl.static_range(len(outer)):
                share, v_re, v_im = outer[n]
                w_re, w_im = tl.gather(v_re, row, 0), tl.gather(v_im, row, 0)
                b_re = b_re + (share * v_re) * w_re + (share * v_im) * w_im
                b_im = b_im + (share * v_im) * w_re - (share * v_re) * w_im
            z_re, z_im = tl.where(index == row, 0, -2 * b_re), tl.where(index == row, 0, 2 * b_im)
            p_re, p_im, slope_re, slope_im = gram(delay - tl.gather(delay, row, 0), pulse, FAR, TERMS, True)
            a_re, a_im = overlap(phases, row)
            y_re, y_im = z_re * a_re - z_im * a_im, z_re * a_im + z_im * a_re
            d_delay += y_re * slope_re - y_im * slope_im
            t_re, t_im = z_re * p_re - z_im * p_im, z_re * p_im + z_im * p_re
            updated = ()
            for a in tl.static_range(len(phases)):
                w_re, w_im = tl.gather(phases[a][0], row, 0), tl.gather(phases[a][1], row, 0)
                updated = updated + (
                    (pulls[a][0] + t_re * w_re - t_im * w_im, pulls[a][1] + t_re * w_im + t_im * w_re),
                )  # type: ignore[assignment]
            pulls, columns = updated, columns[1:] + (columns[0],)
            if FOR_RADIO:
                hartley = hartley[1:] + (y_re - y_im,)
    slopes = ()
    for a in tl.static_range(len(phases)):
        re, im, weight = phases[a]
        pull_re, pull_im = pulls[a]
        slopes = slopes + (((re * pull_re + im * pull_im) / 2, weight * (re * pull_im - im * pull_re)),)  # type: ignore[assignment]
    return d_delay, slopes, hartley


@triton.jit
def sum_matched(
    out: tl.tensor,
    live: tl.tensor,
    e: tl.tuple,
    delay: tl.tensor,
    first: tl.tensor,
    band: tl.tuple,
    paths: tl.tensor,
    N: tl.constexpr,
) -> None:
    """Adds conj(Σ_n e[n, a] exp(j2πfτ_n)) to a tile of `out`. Lanes are frequencies here, so none need adding up."""
    _, frequencies, bins, tiles = band
    for start in tl.range(0, bins, N):  # trips: chunks
        f = start + tl.arange(0, delay.shape[0]) % N
        high, low = load_pair(frequencies + 2 * tl.minimum(f, bins - 1))
        sums = copies(tl.zeros(delay.shape, delay.dtype), 2 * len(e))
        for n in tl.range(paths):  # trips: paths
            cos, sin = rotation(high, low, tl.gather(delay, first + n, 0))
            updated = ()
            for a in tl.static_range(len(e)):
                re, im = tl.gather(e[a][0], first + n, 0), tl.gather(e[a][1], first + n, 0)
                updated = updated + (sums[2 * a] + re * cos - im * sin, sums[2 * a + 1] - re * sin - im * cos)  # type: ignore[assignment]
            sums = updated
        row = out + f.to(tl.int64) * tiles * (2 * len(e))
        for k in tl.static_range(2 * len(e)):
            accumulate(row + k, sums[k], live & (f < bins))


@triton.jit
def sum_power(
    out: tl.tensor, mine: tl.tensor, hartley: tl.tuple, delay: tl.tensor, first: tl.tensor, band: tl.tuple
) -> None:
    """Adds ½ Σ_ij Re(Y_ij exp(j2πf(τ_i - τ_j))). Y is Hermitian, so the real matrix Re Y - Im Y holds all of it."""
    _, frequencies, bins, _ = band
    for f in tl.range(bins):  # trips: bins
        high, low = load_pair(frequencies + 2 * f)
        cos, sin = rotation(high, low, delay)
        by_cos, by_sin = copies(tl.zeros(delay.shape, delay.dtype), 2)
        for j in tl.static_range(len(hartley)):
            by_cos += hartley[j] * tl.gather(cos, first + j, 0)
            by_sin += hartley[j] * tl.gather(sin, first + j, 0)
        accumulate(out + f, across((cos + sin) * by_cos + (sin - cos) * by_sin, len(hartley)) / 2, mine)


@triton.jit
def accumulate(pointer: tl.tensor, x: tl.tensor, mask: tl.tensor) -> None:
    """No other program touches these rows."""
    tl.store(pointer, tl.load(pointer, mask, 0) + x, mask)
