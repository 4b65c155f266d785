"""Complex numbers, which Triton lacks, and a few real functions. All of them work elementwise."""

import math
from typing import NamedTuple

import numpy as np
import triton.language as tl

from .language import step

TWO_PI = tl.constexpr(2 * math.pi)
LOG_PI = tl.constexpr(math.log(math.pi))


class Complex(NamedTuple):
    re: tl.tensor
    im: tl.tensor


@step
def filled(like: tl.tensor, VALUE: tl.constexpr) -> tl.tensor:
    """A constant with the shape and the precision of a tensor."""
    return tl.full(like.shape, VALUE, like.dtype)


@step
def complex_zero(like: tl.tensor) -> Complex:
    zero = filled(like, 0)
    return Complex(zero, zero)


@step
def complex_zeros(like: tl.tensor, COUNT: tl.constexpr) -> list[Complex]:
    zero = filled(like, 0)
    return [Complex(part, part) for part in [zero] * COUNT]


@step
def joined(left: list[Complex], right: list[Complex]) -> list[Complex]:
    return [Complex(*number) for number in left + right]


@step
def conjugate(x: Complex) -> Complex:
    """A factor of -1 costs nothing in the next multiplication. Triton's minus sign is a subtraction from zero."""
    return Complex(x.re, x.im * -1)


@step
def add(x: Complex, y: Complex) -> Complex:
    return Complex(x.re + y.re, x.im + y.im)


@step
def subtract(x: Complex, y: Complex) -> Complex:
    return Complex(x.re - y.re, x.im - y.im)


@step
def scale(x: Complex, factor: tl.tensor) -> Complex:
    """The product with a real number."""
    return Complex(x.re * factor, x.im * factor)


@step
def add_scaled(total: Complex, x: Complex, factor: tl.tensor) -> Complex:
    """total + x factor, for a real factor."""
    return Complex(total.re + x.re * factor, total.im + x.im * factor)


@step
def multiply(x: Complex, y: Complex) -> Complex:
    re = x.re * y.re - x.im * y.im
    im = x.re * y.im + x.im * y.re
    return Complex(re, im)


@step
def add_product(total: Complex, x: Complex, y: Complex) -> Complex:
    """total + x y, in the order that makes four fused multiply-adds."""
    re = total.re + x.re * y.re - x.im * y.im
    im = total.im + x.re * y.im + x.im * y.re
    return Complex(re, im)


@step
def subtract_product(total: Complex, x: Complex, y: Complex) -> Complex:
    """total - x y, in the same order."""
    re = total.re - x.re * y.re + x.im * y.im
    im = total.im - x.re * y.im - x.im * y.re
    return Complex(re, im)


@step
def real_inner(x: Complex, y: Complex) -> tl.tensor:
    """Re(conj(x) y)."""
    return x.re * y.re + x.im * y.im


@step
def imaginary_inner(x: Complex, y: Complex) -> tl.tensor:
    """Im(conj(x) y)."""
    return x.re * y.im - x.im * y.re


@step
def squared(x: Complex) -> tl.tensor:
    """|x|²."""
    return x.re * x.re + x.im * x.im


@step
def select(condition: tl.tensor, x: Complex, y: Complex) -> Complex:
    return Complex(tl.where(condition, x.re, y.re), tl.where(condition, x.im, y.im))


@step
def only_where(condition: tl.tensor, x: Complex) -> Complex:
    """Zero elsewhere, even if x is not finite there."""
    return Complex(tl.where(condition, x.re, 0), tl.where(condition, x.im, 0))


@step
def finite(x: tl.tensor) -> tl.tensor:
    return tl.abs(x) < float("inf")


@step
def inverse_root(x: tl.tensor) -> tl.tensor:
    """1 / √x where x is positive, and else 0. A GPU's root takes a subnormal float32 for zero, so those are lifted."""
    lift = tl.where(x < 2.0**-64, filled(x, 2.0**32), 1)
    positive = x > 0
    return tl.where(positive, lift * tl.rsqrt(tl.where(positive, x * lift * lift, 1)), 0)


@step
def log_of_pi_times(noise: tl.tensor) -> tl.tensor:
    """The product itself would lose its digits if the noise is subnormal."""
    return tl.log(noise) + LOG_PI


@step
def epsilon(REAL: tl.constexpr) -> tl.tensor:
    """The relative rounding error of a precision."""
    return tl.full([], 1.2e-7 if tl.float32 == REAL else 2.3e-16, REAL)


def _series(odd: int, terms: int) -> tuple[float, ...]:
    """cos(2πx), or sin(2πx) / x if odd, as a polynomial in x² on |x| ≤ 1/2, with the highest power first.

    It is a long Taylor series, shortened by dropping its highest Chebyshev components.
    """
    taylor = [(-1) ** n * (2 * math.pi) ** (2 * n + odd) / math.factorial(2 * n + odd) for n in range(20)]
    chebyshev = np.polynomial.Polynomial(taylor).convert(domain=[0, 0.25], kind=np.polynomial.Chebyshev)
    dropped = (chebyshev - chebyshev.truncate(terms)).convert(kind=np.polynomial.Polynomial)
    return tuple(float(taylor[n] - dropped.coef[n]) for n in reversed(range(terms)))


COS_32 = tl.constexpr(_series(odd=0, terms=7))
SIN_32 = tl.constexpr(_series(odd=1, terms=7))
COS_64 = tl.constexpr(_series(odd=0, terms=12))
SIN_64 = tl.constexpr(_series(odd=1, terms=12))


@step
def polynomial(x: tl.tensor, COEFFICIENTS: tl.constexpr, TERMS: tl.constexpr) -> tl.tensor:
    """By Horner's rule."""
    total = filled(x, COEFFICIENTS[0])
    for n in tl.static_range(1, TERMS):
        total = total * x + COEFFICIENTS[n]
    return total


@step
def phasor(turns: tl.tensor) -> Complex:
    """exp(j2π turns) for |turns| ≤ 1/2. The library's sine has a slow branch, and is other code in the interpreter."""
    square = turns * turns
    if turns.dtype == tl.float32:
        cos = polynomial(square, COS_32, 7)
        sin = polynomial(square, SIN_32, 7) * turns
    else:
        cos = polynomial(square, COS_64, 12)
        sin = polynomial(square, SIN_64, 12) * turns
    return Complex(cos, sin)


@step
def wrapped_phasor(turns: tl.tensor) -> Complex:
    """exp(j2π turns), for any number of them."""
    return phasor(turns - tl.floor(turns + 0.5))
