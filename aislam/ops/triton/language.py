"""The decorator of a kernel's steps, and the rules that Triton sets for them.

Lists have a length that is known at compile time, and live in registers. NamedTuples give values their names.

- An assignment turns compile-time constants into tensors, inside tuples too. So a kernel's arguments are passed on
  and read where they are needed, as `band.axes[0].dims`, and never given a local name.
- Triton 3.6 drops the field names of NamedTuples on the right of a `+`. Lists of them are made by comprehension, or
  by `numbers.joined`.
- A product with a constant has the tensor on its left, as the interpreter needs.
- Triton compiles a kernel anew when an integer inside a tuple becomes 1 or a multiple of 16, whatever
  `do_not_specialize` says. So counts and flags travel there `coded` as numbers that are neither.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import triton
import triton.language as tl

from . import interpreted

Step = TypeVar("Step", bound=Callable[..., Any])
Coded: TypeAlias = tl.tensor  # a count, to be read with `decoded`
Flag: TypeAlias = tl.tensor  # a coded truth, to be read with `is_set`


def step(function: Step) -> Step:
    """Makes a function callable from a kernel.

    The interpreter patches all of `triton.language` anew at each call of a jitted function, which takes as long as
    twenty operations. The kernel has done that already, so there a step is the function that it would then run.
    """
    jitted = triton.jit(function)
    return jitted.rewrite() if interpreted() else jitted


def coded(count: int) -> int:
    """An odd number above 1."""
    return 2 * (count + 1) + 1


@step
def decoded(code: Coded) -> tl.tensor:
    return (code >> 1) - 1


@step
def is_set(flag: Flag) -> tl.tensor:
    return decoded(flag) != 0
