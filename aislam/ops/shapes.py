"""The leading axes of a call, which broadcast."""

from collections.abc import Iterator, Sequence

import torch

from ..tensor_checks import broadcast
from .inputs import NO_LOS, Inputs


def ranks(x: Inputs) -> list[int]:
    """For each of `x.tensors()`, how many of its last axes are its own. The others are leading axes."""
    own = [len(x.axes), 1, 0]
    for axis in x.axes:
        if axis.positions is None:
            own += [2]
        else:
            rank = min(2, axis.positions.dim())
            own += [rank, rank, 1]
    return own


def leading_shapes(x: Inputs) -> list[tuple[int, ...]]:
    """Those of `x.tensors()`."""
    return [tuple(tensor.shape[: tensor.dim() - rank]) for tensor, rank in zip(x.tensors(), ranks(x), strict=True)]


def common_shape(shapes: list[tuple[int, ...]]) -> list[int]:
    """What shapes without names broadcast to."""
    return broadcast(**{f"tensor {index}": shape for index, shape in enumerate(shapes)})


def as_size(shape: Sequence[int]) -> torch.Size:
    """`torch.Size`, which the compiler of torch 2.7 cannot trace for symbolic sizes."""
    return torch.empty(shape, device="meta").shape if torch.compiler.is_compiling() else torch.Size(shape)


def value_shape(leading: list[int] | tuple[int, ...], los: str) -> tuple[int, ...]:
    """With a LOS, the two hypotheses follow the leading axes."""
    return tuple(leading) if los == NO_LOS else (*leading, 2)


def split(x: Inputs, axis: int, size: int, count: int) -> Iterator[Inputs]:
    """`count` pieces of up to `size` along a leading axis, which is counted from the last one, -1.

    A tensor that is broadcast along it is in every piece, whole.
    """
    columns = []
    for tensor, rank in zip(x.tensors(), ranks(x), strict=True):
        own_axis = axis - rank
        varies = tensor.dim() >= -own_axis and tensor.shape[own_axis] != 1
        columns.append(tensor.split(size, own_axis) if varies else [tensor] * count)
    for index in range(count):
        yield Inputs.from_row([column[index] for column in columns], x.scales())


def matrix_rows(x: Inputs) -> int:
    """Of the matrix that a GPU kernel factorises: R, or the samples of a low-rank call if those are fewer."""
    paths = x.variances.shape[-1]
    return paths if len(x.axes) > 1 else min(paths, x.z.shape[-1])
