"""Floating-point instructions, with their rounding modes and the errors that the approximate ones may have."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray as Array

from .operations import Flags, Operation
from .syntax import F32, F64

ERRORS = ("none", "up", "down", "mixed")  # which way approximate instructions err, by all that the ISA allows
DIRECTED = ("rz", "rm", "rp")  # rounding towards zero, down and up


class Function(NamedTuple):
    exact: Callable[..., Array]
    bound: Callable[[Array, Array], Array]  # the ISA's on the error in float32, from the argument and the result


def _ulps(count: int) -> Callable[[Array, Array], Array]:
    return lambda x, y: count * np.spacing(np.abs(y).astype(x.dtype))


def _circular(x: Array, y: Array) -> Array:
    return np.select([np.abs(x) <= 2 * np.pi, np.abs(x) <= 100 * np.pi], [2**-20.5, 2**-14.7], np.nan)


FUNCTIONS = {
    "div": Function(np.divide, _ulps(2)),
    "rcp": Function(np.reciprocal, _ulps(1)),
    "ex2": Function(np.exp2, _ulps(2)),
    "sqrt": Function(np.sqrt, lambda x, y: 2**-23 * y),
    "rsqrt": Function(lambda x: 1 / np.sqrt(x), lambda x, y: 2**-22.9 * y),
    "lg2": Function(np.log2, lambda x, y: 2**-22 * np.maximum(1, np.abs(y))),
    "tanh": Function(np.tanh, lambda x, y: 2**-11 * np.abs(y)),
    "sin": Function(np.sin, _circular),
    "cos": Function(np.cos, _circular),
}


def floating(op: str, dtype: np.dtype, flags: Flags, flush: bool, errors: str) -> Operation | None:
    """None if the instruction is unknown."""
    if op in ("abs", "neg"):
        return Operation(np.abs if op == "abs" else np.negative, (dtype,), "move")
    if op == "copysign":
        return Operation(lambda a, b: np.copysign(b, a), (dtype, dtype), "other")
    if op in ("min", "max"):
        name = f"{op}imum" if flags.take("NaN") else f"f{op}"
        return Operation(getattr(np, name), (dtype, dtype), "other" if dtype == F32 else "fp64")
    if op in FUNCTIONS:
        return _function(op, dtype, flags, flush, errors)
    if op in ("add", "sub", "mul", "fma", "mad"):
        return _basic(op, dtype, flags)
    return None


def flushed(x: Array) -> Array:
    """With subnormal numbers taken for zero."""
    return np.where(np.abs(x) < np.finfo(x.dtype).tiny, x * 0, x) if x.dtype in (F32, F64) else x


def saturated(x: Array) -> Array:
    return np.fmin(np.fmax(x, 0), 1)


def rounded(x: Array, rest: Any, dtype: np.dtype, mode: str) -> Array:
    """x + rest, rounded in one of the DIRECTED modes."""
    near = x.astype(dtype)
    way = {"rm": -1, "rp": 1, "rz": -np.sign(x)}[mode]
    falls_short = ((x - near) + rest) * way > 0
    return np.where(falls_short, np.nextafter(near, np.asarray(way * np.inf, dtype)), near)


def _function(op: str, dtype: np.dtype, flags: Flags, flush: bool, errors: str) -> Operation:
    exact, bound = FUNCTIONS[op]
    sources = (dtype, dtype) if op == "div" else (dtype,)
    kind = "sfu" if dtype == F32 else "fp64"
    how = flags.take("rn", "approx", "full")
    if how == "rn":
        return Operation(exact, sources, kind)
    if dtype == F64 and flush:  # only the upper words of the argument and of the result count
        return Operation(lambda x: _upper_word(exact(_upper_word(x))), sources, "sfu")
    if op == "div" and how == "approx":
        exact = _quick_quotient
    return Operation(_approximate(exact, bound if dtype == F32 else _ulps(1), errors), sources, kind)


def _quick_quotient(a: Array, b: Array) -> Array:
    """`div.approx` takes a huge divisor for infinite."""
    return a / np.where(np.abs(b) > 2.0**126, b * np.inf, b)


def _upper_word(x: Array) -> Array:
    return (x.view(np.int64) & -(1 << 32)).view(F64)


def _approximate(exact: Callable[..., Array], bound: Callable[..., Array], errors: str) -> Callable[..., Array]:
    """The furthest number within the bound. As in hardware, equal arguments give equal results."""

    def function(*x: Array) -> Array:
        dtype = x[0].dtype
        y = exact(*(value.astype(F64) for value in x))
        nearest = y.astype(dtype)
        if errors == "none":
            return nearest
        scrambled = y.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        up = scrambled >> 63 == 1 if errors == "mixed" else errors == "up"
        room = bound(x[0], y)
        furthest = np.where(up, rounded(y + room, 0, dtype, "rm"), rounded(y - room, 0, dtype, "rp"))
        return np.where(np.isfinite(nearest) & (y != 0), furthest, nearest)

    return function


def _basic(op: str, dtype: np.dtype, flags: Flags) -> Operation:
    """Sums and products. The two flags of sign are those of `syntax._fused`."""
    fused = op in ("fma", "mad")
    mode = flags.take("rn", *(DIRECTED if dtype == F32 else ()))
    if mode in DIRECTED:
        function = _directed(op, mode)
    elif fused:
        function = _fma64 if dtype == F64 else _fma32
    else:
        function = getattr(operator, op)
    forms = {
        "": function,
        "minus_product": lambda a, b, c: function(-a, b, c),
        "minus_addend": lambda a, b, c: function(a, b, -c),
        "sat": lambda *x: saturated(function(*x)),
    }
    return Operation(forms[flags.take(*forms)], (dtype,) * (3 if fused else 2), "fp32" if dtype == F32 else "fp64")


def _directed(op: str, mode: str) -> Callable[..., Array]:
    """In float32, from two terms that are exact as doubles."""
    terms = {"add": lambda a, b: (a, b), "sub": lambda a, b: (a, -b), "mul": lambda a, b: (a * b, 0 * a)}
    terms_of = terms.get(op, lambda a, b, c: (a * b, c))

    def function(*x: Array) -> Array:
        total, lost = _two_sum(*terms_of(*(value.astype(F64) for value in x)))
        return rounded(total, lost, F32, mode)

    return function


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """The rounded sum, and what rounding took."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _fma32(a: Array, b: Array, c: Array) -> Array:
    """The product is exact as a double, and rounding twice matters once in 2^29."""
    return (a.astype(F64) * b + c).astype(F32)


def _halves(x: Array) -> tuple[Array, Array]:
    high = ((x.view(np.int64) + (1 << 26)) & -(1 << 27)).view(F64)
    return high, x - high


def _fma64(a: Array, b: Array, c: Array) -> Array:
    """From the exact products of halves. It can differ from one rounding in the last bit, very near a tie."""
    a_high, a_low = _halves(a)
    b_high, b_low = _halves(b)
    product = a * b
    lost_in_product = ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low
    total, lost_in_sum = _two_sum(product, c)
    rest = lost_in_sum + lost_in_product
    return np.where(np.isfinite(rest) & (rest != 0), total + rest, total)
