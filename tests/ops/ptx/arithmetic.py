"""Finds the function of an instruction from registers to a register. Comparisons and conversions are here too."""

import operator
from typing import Any

import numpy as np
from numpy import ndarray as Array

from .floating import DIRECTED, floating, flushed, rounded, saturated
from .integers import integer
from .operations import LOGIC, Flags, Operation
from .syntax import F32, F64, PRED, TYPES, Unsupported

TO_WHOLE: dict[str, Any] = {"rni": np.rint, "rzi": np.trunc, "rmi": np.floor, "rpi": np.ceil}
RELATIONS: dict[str, Any] = {
    "eq": operator.eq,
    "ne": lambda a, b: (a < b) | (a > b),
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "lo": operator.lt,
    "ls": operator.le,
    "hi": operator.gt,
    "hs": operator.ge,
    "num": lambda a, b: (a == a) & (b == b),
    "nan": lambda a, b: (a != a) | (b != b),
}


def operation(op: str, modifiers: tuple[str, ...], errors: str) -> Operation:
    """Raises `Unsupported` unless it knows the instruction and every modifier."""
    if modifiers[-1:] == ("f32x2",) and op in ("add", "sub", "mul", "fma"):
        return _on_pairs(operation(op, (*modifiers[:-1], "f32"), errors))
    types = [TYPES[name] for name in modifiers if name in TYPES]
    flags = Flags(name for name in modifiers if name not in TYPES)
    flush = bool(flags.take("ftz"))
    found = _find(op, types, flags, flush, errors) if types else None
    if found is None or flags.left:
        raise Unsupported("unknown instruction")
    if flush:
        return found._replace(function=lambda *x: flushed(found.function(*map(flushed, x))))
    return found


def _find(op: str, types: list[np.dtype], flags: Flags, flush: bool, errors: str) -> Operation | None:
    dtype = types[-1]
    if op == "cvt":
        return _convert(types[0], dtype, flags)
    if op == "selp":
        return Operation(lambda a, b, c: np.where(c, a, b), (dtype, dtype, PRED), "other")
    if op == "setp":
        return _compare(dtype, flags)
    if dtype in (F32, F64):
        return floating(op, dtype, flags, flush, errors)
    return None if dtype.kind == "f" else integer(op, dtype, flags)


def _on_pairs(single: Operation) -> Operation:
    """Two float32 in 64 bits, since sm_100."""

    def function(*pairs: Array) -> Array:
        return single.function(*(pair.view(F32) for pair in pairs)).view(F64)

    return Operation(function, (F64,) * len(single.sources), single.kind)


def _compare(dtype: np.dtype, flags: Flags) -> Operation | None:
    name = flags.take(*RELATIONS, *(f"{name}u" for name in RELATIONS))
    if not name:
        return None

    def or_unordered(a: Array, b: Array) -> Array:
        return RELATIONS[name[:-1]](a, b) | RELATIONS["nan"](a, b)

    test = RELATIONS.get(name, or_unordered)
    kind = "fp64" if dtype == F64 else "other"
    if join := flags.take("and", "or", "xor"):
        return Operation(lambda a, b, c: LOGIC[join](test(a, b), c), (dtype, dtype, PRED), kind)
    return Operation(test, (dtype, dtype), kind)


def _convert(to: np.dtype, source: np.dtype, flags: Flags) -> Operation:
    if "f" not in (to.kind, source.kind):
        return Operation(lambda x: x.astype(to), (source,), "move")
    whole = TO_WHOLE.get(flags.take(*TO_WHOLE), np.asarray)
    mode = flags.take("rn", *(DIRECTED if source.kind == "f" else ()))
    saturate = flags.take("sat")

    def to_float(x: Array) -> Array:
        y = rounded(x.astype(F64), 0, to, mode) if mode in DIRECTED else whole(x).astype(to)
        return saturated(y) if saturate else y

    def to_integer(x: Array) -> Array:
        y = whole(x).astype(F64)
        limits = np.iinfo(to)
        of_nan = np.uint64(1 << (limits.bits - 1) if source == F64 or limits.bits == 64 else 0).astype(to)
        ends = [to.type(limits.max), to.type(limits.min), of_nan]
        return np.select([y >= limits.max, y <= limits.min, y != y], ends, y.astype(to))

    return Operation(to_float if to.kind == "f" else to_integer, (source,), "fp64" if F64 in (to, source) else "sfu")
