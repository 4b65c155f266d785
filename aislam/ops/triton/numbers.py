"""Arithmetic on lanes. Every tensor is flat, with N consecutive lanes to a particle and a lane to a path."""

import math

import numpy as np
import triton
import triton.language as tl


def _series(terms: int) -> tuple[tuple[float, ...], ...]:
    """cos(2πx) and sin(2πx)/x as polynomials in x² on |x| ≤ 1/2, highest power first, by Chebyshev's economisation."""

    def economise(odd: int) -> tuple[float, ...]:
        taylor = [(-1) ** n * (2 * math.pi) ** (2 * n + odd) / math.factorial(2 * n + odd) for n in range(20)]
        short = np.polynomial.Polynomial(taylor).convert(domain=[0, 0.25], kind=np.polynomial.Chebyshev)
        dropped = (short - short.truncate(terms)).convert(kind=np.polynomial.Polynomial)
        return tuple(float(a - b) for a, b in zip(taylor[:terms], dropped.coef, strict=False))[::-1]

    return economise(0), economise(1)


# Seven terms for float32, then twelve for float64.
COS, SIN = (tl.constexpr(single + double) for single, double in zip(_series(7), _series(12), strict=True))
TWO_PI = tl.constexpr(2 * math.pi)


@triton.jit
def phasor(x: tl.tensor) -> tl.tuple:
    """exp(j2πx) for |x| ≤ 1/2. The library's sine has a slow branch, and is other code in the interpreter."""
    FIRST: tl.constexpr = 0 if x.dtype == tl.float32 else 7
    LAST: tl.constexpr = 7 if x.dtype == tl.float32 else 19
    square, cos, sin = x * x, tl.full(x.shape, COS[FIRST], x.dtype), tl.full(x.shape, SIN[FIRST], x.dtype)
    for n in tl.static_range(FIRST + 1, LAST):
        cos, sin = cos * square + COS[n], sin * square + SIN[n]
    return cos, x * sin


@triton.jit
def load_pair(pointer: tl.tensor) -> tl.tuple:
    """Two neighbouring numbers, in one load where they fit 64 bits."""
    if pointer.dtype.element_ty == tl.float32:
        bits = tl.load(pointer.to(tl.pointer_type(tl.int64)))
        first, second = (
            bits.to(tl.int32).to(tl.float32, bitcast=True),
            (bits >> 32).to(tl.int32).to(tl.float32, bitcast=True),
        )
    else:
        first, second = tl.load(pointer), tl.load(pointer + 1)
    return first, second


@triton.jit
def rotation(high: tl.tensor, low: tl.tensor, delay: tl.tensor) -> tl.tuple:
    """exp(j2π (high + low) delay). The fused multiply-add takes off whole turns before any rounding."""
    return phasor(tl.fma(high, delay, -tl.floor(high * delay + 0.5)) + low * delay)


@triton.jit
def across(x: tl.tensor, N: tl.constexpr) -> tl.tensor:
    """Each particle's sum over its lanes, in all of them."""
    index = tl.arange(0, x.shape[0])
    for bit in tl.static_range(6):
        if (1 << bit) < N:
            x += tl.gather(x, index ^ (1 << bit), 0)
    return x


@triton.jit
def copies(x: tl.tensor, COUNT: tl.constexpr) -> tl.tuple:
    many = ()
    for _ in tl.static_range(COUNT):
        many = many + (x,)  # type: ignore[assignment]
    return many


@triton.jit
def pivot_of(diagonal: tl.tensor) -> tl.tensor:
    """Rounding can take a pivot to zero or below."""
    return tl.maximum(
        tl.abs(diagonal), tl.full(diagonal.shape, 1.2e-7 if diagonal.dtype == tl.float32 else 2.3e-16, diagonal.dtype)
    )
