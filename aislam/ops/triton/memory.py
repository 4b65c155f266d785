"""Loads and stores. A complex number is two neighbouring reals, and its pointer is that of the first.

The loads without a mask are for arrays that the kernel does not write.
"""

import triton.language as tl
from triton.language.target_info import is_cuda

from . import assembly
from .language import COMPILED, step
from .numbers import Complex, unpacked


@step
def load(pointer: tl.tensor) -> tl.tensor:
    return assembly.load_one(pointer) if COMPILED and is_cuda() else tl.load(pointer)


@step
def load_complex(pointer: tl.tensor) -> Complex:
    """In one load where that is possible."""
    if COMPILED and is_cuda():
        re, im = assembly.load_two(pointer)
    elif pointer.dtype.element_ty == tl.float32:
        re, im = unpacked(tl.load(pointer.to(tl.pointer_type(tl.int64))))
    else:
        re = tl.load(pointer)
        im = tl.load(pointer + 1)
    return Complex(re, im)


@step
def load_four(pointer: tl.tensor) -> list[tl.tensor]:
    """Four reals from a multiple of 16 bytes."""
    if COMPILED and is_cuda() and pointer.dtype.element_ty == tl.float32:
        first, second, third, fourth = assembly.load_four_singles(pointer)
    else:
        first, second = load_complex(pointer)
        third, fourth = load_complex(pointer + 2)
    return [first, second, third, fourth]


@step
def load_complex_pair(pointer: tl.tensor) -> list[Complex]:
    """From a multiple of 16 bytes."""
    parts = load_four(pointer)
    return [Complex(parts[0], parts[1]), Complex(parts[2], parts[3])]


@step
def load_complex_where(pointer: tl.tensor, mask: tl.tensor) -> Complex:
    """Zero outside the mask."""
    return Complex(tl.load(pointer, mask, 0), tl.load(pointer + 1, mask, 0))


@step
def store_complex(pointer: tl.tensor, x: Complex, mask: tl.tensor) -> None:
    tl.store(pointer, x.re, mask)
    tl.store(pointer + 1, x.im, mask)


@step
def accumulate(pointer: tl.tensor, x: tl.tensor, mask: tl.tensor) -> None:
    """Adds to a sum that no other program touches. Another thread may read it after a `tl.debug_barrier`."""
    tl.store(pointer, tl.load(pointer, mask, 0) + x, mask)


@step
def accumulate_complex(pointer: tl.tensor, x: Complex, mask: tl.tensor) -> None:
    accumulate(pointer, x.re, mask)
    accumulate(pointer + 1, x.im, mask)
