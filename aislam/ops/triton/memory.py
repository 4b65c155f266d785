"""Loads and stores. A complex number is two neighbouring reals, and its pointer is that of the first."""

import triton.language as tl

from .language import step
from .numbers import Complex


@step
def load_complex(pointer: tl.tensor) -> Complex:
    """In one load where both parts fit 64 bits."""
    if pointer.dtype.element_ty == tl.float32:
        bits = tl.load(pointer.to(tl.pointer_type(tl.int64)))
        re = bits.to(tl.int32).to(tl.float32, bitcast=True)
        im = (bits >> 32).to(tl.int32).to(tl.float32, bitcast=True)
    else:
        re = tl.load(pointer)
        im = tl.load(pointer + 1)
    return Complex(re, im)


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
