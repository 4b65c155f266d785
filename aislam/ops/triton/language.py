"""The decorator of a kernel's steps, and the rules that Triton sets for them.

Lists have a length that is known at compile time, and live in registers. NamedTuples give values their names.

- An assignment turns compile-time constants into tensors, inside tuples too. So a kernel's arguments are passed on
  and read where they are needed, as `band.axes[0].dims`, and never given a local name.
- Triton 3.6 drops the field names of NamedTuples on the right of a `+`. Lists of them are made by comprehension, or
  by `numbers.joined`.
- A product with a constant has the tensor on its left, as the interpreter needs.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import triton

from . import interpreted

Step = TypeVar("Step", bound=Callable[..., Any])


def step(function: Step) -> Step:
    """Makes a function callable from a kernel.

    The interpreter patches all of `triton.language` anew at each call of a jitted function, which takes as long as
    twenty operations. The kernel has done that already, so there a step is the function that it would then run.
    """
    jitted = triton.jit(function)
    return jitted.rewrite() if interpreted() else jitted
