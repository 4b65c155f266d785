"""What the instructions from registers to a register have in common."""

import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

LOGIC: dict[str, Any] = {"and": operator.and_, "or": operator.or_, "xor": operator.xor, "not": operator.invert}


class Operation(NamedTuple):
    function: Callable[..., Any]  # of arrays with one element to a thread
    sources: tuple[np.dtype, ...]
    kind: str  # one of `counts.KINDS`


class Flags:
    """An instruction's modifiers. Each is taken as it is understood, so that those left over are unknown."""

    def __init__(self, names: Iterable[str]) -> None:
        self.left = set(names)

    def take(self, *names: str) -> str:
        """The first of these that is there, or ""."""
        name = next((name for name in names if name in self.left), "")
        self.left.discard(name)
        return name
