"""Instructions on integers, bits and predicates."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .operations import LOGIC, Flags, Operation
from .syntax import U32

UNARY: dict[str, Any] = {"not": LOGIC["not"], "abs": np.abs, "neg": np.negative}
BINARY: dict[str, Any] = LOGIC | {"add": np.add, "sub": np.subtract, "min": np.minimum, "max": np.maximum}


def integer(op: str, dtype: np.dtype, flags: Flags) -> Operation | None:
    """None if the instruction is unknown."""
    bits = 8 * dtype.itemsize
    if op in UNARY:
        return Operation(UNARY[op], (dtype,), "other")
    if op in BINARY:
        return Operation(BINARY[op], (dtype, dtype), "other")
    if op in ("mul", "mad"):
        return _product(dtype, flags.take("lo", "hi", "wide"), addends=int(op == "mad"))
    if op in ("shl", "shr"):  # NumPy, like PTX, shifts everything out when the count exceeds the width
        shift = np.left_shift if op == "shl" else np.right_shift
        return Operation(lambda a, b: shift(a, np.minimum(b, bits).astype(dtype)), (dtype, U32), "other")
    if op == "shf":
        return _slowly(_funnel_shift(flags), dtype, (dtype,) * 3)
    rare = {
        "div": (_quotient, dtype, (dtype, dtype)),
        "rem": (lambda a, b: a - b * _quotient(a, b), dtype, (dtype, dtype)),
        "bfe": (_extract_signed if dtype.kind == "i" else _extract, dtype, (dtype, U32, U32)),
        "bfi": (_insert, dtype, (dtype, dtype, U32, U32)),
        "prmt": (_permute, dtype, (dtype,) * 3),
        "lop3": (_look_up, dtype, (dtype,) * 4),
        "popc": (int.bit_count, U32, (dtype,)),
        "clz": (lambda a: bits - a.bit_length(), U32, (dtype,)),
        "brev": (lambda a: int(f"{a:0{bits}b}"[::-1], 2), dtype, (dtype,)),
    }
    return _slowly(*rare[op]) if op in rare else None


def _slowly(function: Callable[..., int], result: np.dtype, sources: tuple[np.dtype, ...]) -> Operation:
    """On Python's integers, for instructions that are rare."""
    each = np.frompyfunc(lambda *x: function(*x) % 2**64, len(sources), 1)
    return Operation(lambda *x: each(*x).astype(np.uint64).astype(result), sources, "other")


def _product(dtype: np.dtype, half: str, addends: int) -> Operation:
    if half == "hi":
        return _slowly(lambda a, b, c=0: (a * b >> 8 * dtype.itemsize) + c, dtype, (dtype,) * (2 + addends))
    result = np.dtype(f"{dtype.kind}{2 * dtype.itemsize}") if half == "wide" else dtype
    return Operation(lambda a, b, c=0: a.astype(result) * b + c, (dtype, dtype) + (result,) * addends, "other")


def _funnel_shift(flags: Flags) -> Callable[[int, int, int], int]:
    left = flags.take("l", "r") == "l"
    wrap = flags.take("wrap", "clamp") == "wrap"

    def shift(low: int, high: int, count: int) -> int:
        count = count & 31 if wrap else min(count, 32)
        return (high << 32 | low) >> (32 - count if left else count)

    return shift


def _quotient(a: int, b: int) -> int:
    """Rounded towards zero."""
    if b == 0:
        return -1
    sign = 1 if (a < 0) == (b < 0) else -1
    return sign * (abs(a) // abs(b))


def _ones(count: int) -> int:
    return (1 << (count & 255)) - 1


def _extract(a: int, start: int, length: int) -> int:
    return (a >> (start & 255)) & _ones(length)


def _extract_signed(a: int, start: int, length: int) -> int:
    field = _extract(a, start, length)
    negative = field > _ones(length) >> 1
    return field - _ones(length) - 1 if negative else field


def _insert(field: int, into: int, start: int, length: int) -> int:
    mask = _ones(length) << (start & 255)
    return (into & ~mask) | ((field << (start & 255)) & mask)


def _permute(low: int, high: int, selectors: int) -> int:
    """Each of four selectors picks one of eight bytes, or with its top bit that byte's sign."""
    result = 0
    for n in range(4):
        selector = selectors >> 4 * n
        byte = _extract(high << 32 | low, 8 * (selector & 7), 8)
        result |= (255 * (byte >> 7) if selector & 8 else byte) << 8 * n
    return result


def _look_up(a: int, b: int, c: int, table: int) -> int:
    """Any function of three bits, from its truth table."""
    rows = (n for n in range(8) if table >> n & 1)
    return sum((a if n & 4 else ~a) & (b if n & 2 else ~b) & (c if n & 1 else ~c) for n in rows)
