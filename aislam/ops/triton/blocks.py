"""Complex matrices as two-dimensional blocks, which the low-rank kernels spread over a program's threads."""

from typing import NamedTuple

import triton.language as tl

from .language import step
from .numbers import Complex, conjugate, squared


class Span(NamedTuple):
    """The rows of a block, or its columns, in some array."""

    index: tl.tensor
    inside: tl.tensor  # false for padding


@step
def span(start: tl.tensor, end: tl.tensor, WIDTH: tl.constexpr) -> Span:
    index = tl.arange(0, WIDTH).to(tl.int64) + start
    return Span(index, index < end)


@step
def zero_block(ROWS: tl.constexpr, COLUMNS: tl.constexpr, REAL: tl.constexpr) -> Complex:
    zero = tl.full([ROWS, COLUMNS], 0, REAL)
    return Complex(zero, zero)


@step
def transpose(x: Complex) -> Complex:
    return Complex(tl.trans(x.re), tl.trans(x.im))


@step
def adjoint(x: Complex) -> Complex:
    return conjugate(transpose(x))


@step
def real_matmul(total: tl.tensor, x: tl.tensor, y: tl.tensor) -> tl.tensor:
    """total + x y. By default a GPU would round float32 operands to ten bits."""
    return tl.dot(x, y, total, input_precision="ieee", out_dtype=total.dtype)


@step
def add_matmul(total: Complex, x: Complex, y: Complex) -> Complex:
    """total + x y. The minus sign goes to the sum, since a negated operand would be one more in shared memory."""
    minus_re = real_matmul(total.re * -1, x.im, y.im)
    re = real_matmul(minus_re * -1, x.re, y.re)
    im = real_matmul(total.im, x.re, y.im)
    im = real_matmul(im, x.im, y.re)
    return Complex(re, im)


@step
def matmul(x: Complex, y: Complex) -> Complex:
    return add_matmul(zero_block(x.re.shape[0], y.re.shape[1], x.re.dtype), x, y)


@step
def column_energies(x: Complex) -> tl.tensor:
    """The squared norm of each column."""
    return tl.sum(squared(x), 0)


@step
def pick(x: Complex, mask: tl.tensor, AXIS: tl.constexpr) -> Complex:
    """The one row (AXIS = 0) or column (AXIS = 1) that the mask selects, as a vector."""
    return Complex(tl.sum(tl.where(mask, x.re, 0), AXIS), tl.sum(tl.where(mask, x.im, 0), AXIS))


@step
def as_column(vector: Complex) -> Complex:
    """Its elementwise product with `as_row` is an outer product."""
    return Complex(vector.re[:, None], vector.im[:, None])


@step
def as_row(vector: Complex) -> Complex:
    return Complex(vector.re[None, :], vector.im[None, :])


@step
def on_diagonal(SIZE: tl.constexpr) -> tl.tensor:
    index = tl.arange(0, SIZE)
    return index[:, None] == index[None, :]


@step
def diagonal(x: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(on_diagonal(x.shape[0]), x, 0), 1)


@step
def everywhere(condition: tl.tensor) -> tl.tensor:
    """Whether it holds in all of a vector."""
    return tl.sum(tl.where(condition, 0, 1), 0) == 0
