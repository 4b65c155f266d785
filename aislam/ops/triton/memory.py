"""Loads and stores. A complex number is two neighbouring reals, and its pointer is that of the first.

The loads without a mask are for arrays that the kernel does not write. On NVIDIA's GPUs flat tensors go through
`assembly.py`. Blocks do not, since Triton spreads them over the threads by how they are loaded and stored.
"""

import triton.language as tl
from triton.language.target_info import is_cuda

from . import assembly, interpreted
from .language import step
from .numbers import Complex

COMPILED = tl.constexpr(not interpreted())


@step
def load(pointer: tl.tensor) -> tl.tensor:
    return assembly.load_one(pointer) if COMPILED and is_cuda() else tl.load(pointer)


@step
def load_complex(pointer: tl.tensor) -> Complex:
    """In one load where that is possible."""
    if COMPILED and is_cuda():
        re, im = assembly.load_two(pointer)
    elif pointer.dtype.element_ty == tl.float32:
        bits = tl.load(pointer.to(tl.pointer_type(tl.int64)))
        re = bits.to(tl.int32).to(tl.float32, bitcast=True)
        im = (bits >> 32).to(tl.int32).to(tl.float32, bitcast=True)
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
def load_where(pointer: tl.tensor, mask: tl.tensor) -> tl.tensor:
    """Zero outside the mask."""
    if COMPILED and is_cuda() and len(pointer.shape) == 1:
        x = assembly.load_where(pointer, mask)
    else:
        x = tl.load(pointer, mask, 0)
    return x


@step
def load_complex_where(pointer: tl.tensor, mask: tl.tensor) -> Complex:
    return Complex(load_where(pointer, mask), load_where(pointer + 1, mask))


@step
def store(pointer: tl.tensor, x: tl.tensor, mask: tl.tensor) -> None:
    if COMPILED and is_cuda() and len(pointer.shape) == 1:
        assembly.store(pointer, x, mask)
    else:
        tl.store(pointer, x, mask)


@step
def store_complex(pointer: tl.tensor, x: Complex, mask: tl.tensor) -> None:
    store(pointer, x.re, mask)
    store(pointer + 1, x.im, mask)


@step
def accumulate(pointer: tl.tensor, x: tl.tensor, mask: tl.tensor) -> None:
    """Adds to a sum that no other program touches. Another thread may read it after a `tl.debug_barrier`.

    A flat tensor must have an element for each thread, or else several threads would add the same one.
    """
    store(pointer, load_where(pointer, mask) + x, mask)


@step
def accumulate_complex(pointer: tl.tensor, x: Complex, mask: tl.tensor) -> None:
    accumulate(pointer, x.re, mask)
    accumulate(pointer + 1, x.im, mask)
