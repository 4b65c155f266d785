"""How a call's tensors map to the items, models and snapshots of a launch. It depends on shapes and types alone."""

import functools
import itertools
import math
from typing import NamedTuple

import torch

from .inputs import NO_LOS, PROJECTED, UNPROJECTED, AxisSizes, Inputs, Sizes
from .shapes import common_shape, leading_shapes, ranks

CHUNK_ELEMENTS = 1 << 21  # that the copies of broadcast tensors may hold at once, where the inputs are smaller

ITEM, MODEL, SNAPSHOT = range(3)  # what varies along a leading axis: both, the model alone, or z alone
REAL_TYPES = (torch.float32, torch.float64)
COMPLEX_TYPES = (torch.complex64, torch.complex128)


class Form(NamedTuple):
    """One tensor as a backend needs it."""

    dtype: torch.dtype
    gradient_dtype: torch.dtype
    shape: tuple[int, ...]  # once it is expanded
    order: tuple[int, ...] | None  # of its axes in memory; None if it needs no expanding or permuting
    summed: bool  # whether kernels add to its gradient, which then starts at zero
    optional: bool  # whether kernels can leave its gradient out


class Chunks(NamedTuple):
    """The pieces that a call is made in, so that broadcast tensors are never copied in full."""

    axis: int  # counted from the last leading axis, -1
    size: int
    number: int


class Plan(NamedTuple):
    leading: tuple[int, ...]  # what all the leading axes broadcast to
    order: tuple[int, ...] | None  # of those axes as items, models and snapshots; None if that is their own
    sizes: Sizes
    forms: tuple[Form, ...]  # of `Inputs.tensors`
    ready: bool  # whether contiguous tensors can go to the backend as they are
    narrows: bool  # whether some tensor would lose precision
    chunks: Chunks | None


Signature = tuple[tuple[torch.Size, torch.dtype], ...]


@functools.lru_cache(maxsize=256)
def make_plan(signature: Signature, scales: tuple[float, ...], los: str, on_cpu: bool) -> Plan:
    """The plan for tensors of these shapes and types. No value enters it, so the cache cannot go stale.

    Only the `cpu` backend shares paths among models, and a band call's models among snapshots.
    """
    x = Inputs.from_row([torch.empty(shape, dtype=dtype, device="meta") for shape, dtype in signature], scales)
    axes = _axis_sizes(x, los)
    shapes = leading_shapes(x)
    leading = tuple(common_shape(shapes))
    padded = [(1,) * (len(leading) - len(shape)) + shape for shape in shapes]  # each tensor's leading shape
    named = Inputs.from_row(padded, scales)

    # In memory the leading axes go by role. The innermost axes of the models may leave the paths the same, and
    # `sharing` models in a row then have one set of paths.
    roles = _roles(named, padded, shares_models=on_cpu or len(scales) == 1)
    same_paths = [on_cpu and _has_same_paths(named, axis) for axis in range(len(leading))]
    order = tuple(sorted(range(len(leading)), key=lambda axis: (roles[axis], same_paths[axis])))
    of_models = [axis for axis in order if roles[axis] != SNAPSHOT]
    shared = list(itertools.takewhile(same_paths.__getitem__, reversed(of_models)))
    sharing = math.prod(leading[axis] for axis in shared)

    def reordered(shape: tuple[int, ...]) -> bool:
        """Whether `order` moves the elements of a tensor with this leading shape."""
        long = [axis for axis in order if shape[axis] != 1]
        return long != sorted(long)

    def count(role: int) -> int:
        return math.prod(size for size, own in zip(leading, roles, strict=True) if own == role)

    # Each tensor is expanded along the axes that a backend needs it to have, and no others.
    forms = []
    for tensor, rank, shape, need in zip(x.tensors(), ranks(x), padded, _needs(x, axes), strict=True):
        is_shared = need.of_paths and sharing > 1
        kept = [roles[axis] in need.roles and not (is_shared and axis in shared) for axis in range(len(leading))]
        full = tuple(size if keep else 1 for size, keep in zip(leading, kept, strict=True))
        own_shape = tuple(tensor.shape[tensor.dim() - rank :])
        own_axes = range(len(leading), len(leading) + rank)
        rearranged = full != shape or reordered(full)
        memory_order = (*order, *own_axes) if rearranged else None
        summed = need.summed or is_shared
        forms.append(Form(need.dtype, need.gradient_dtype, full + own_shape, memory_order, summed, need.optional))

    pairs = list(zip(x.tensors(), forms, strict=True))
    return Plan(
        leading=leading,
        order=order if reordered(leading) else None,
        sizes=Sizes(count(ITEM), count(MODEL), count(SNAPSHOT), x.variances.shape[-1], axes, los, sharing),
        forms=tuple(forms),
        ready=all(form.order is None and form.dtype == tensor.dtype for tensor, form in pairs),
        narrows=any(form.dtype.to_real().itemsize < tensor.dtype.to_real().itemsize for tensor, form in pairs),
        chunks=_chunks(x, forms, padded, leading),
    )


def _axis_sizes(x: Inputs, los: str) -> tuple[AxisSizes, ...]:
    """Kernels trust these shapes, and the operators can be called directly."""
    is_low_rank = len(x.axes) == 1 and x.axes[0].positions is None and los == NO_LOS
    is_band = 2 <= len(x.axes) <= 4 and x.axes[0].positions is not None and x.axes[0].positions.dim() == 1
    fits = (is_low_rank or is_band) and los in (PROJECTED, UNPROJECTED, NO_LOS) and x.z.dtype in COMPLEX_TYPES
    if not fits or x.z.dim() < len(x.axes) or not x.variances.dim():
        raise ValueError("the operator's arguments describe no likelihood; call the functions of aislam")
    paths = x.variances.shape[-1]
    sizes = []
    for axis, length in zip(x.axes, x.z.shape[-len(x.axes) :], strict=True):
        if axis.positions is None or axis.gains is None:
            fits = axis.paths.shape[-2:] == (paths, length)
            sizes.append(AxisSizes(length, 0, False))
        else:
            point = axis.positions.shape[-1:] if axis.positions.dim() > 1 else ()
            dims = math.prod(point)
            rank = 1 + len(point)
            fits = axis.paths.shape[-rank:] == (paths, *point) and axis.positions.shape[-rank:] == (length, *point)
            fits = fits and axis.gains.shape == (length,) and 1 <= dims <= 3
            sizes.append(AxisSizes(length, dims, axis.positions.numel() != length * dims))
        if not fits or not length or not paths:
            raise ValueError("the operator's arguments do not fit together; call the functions of aislam")
    return tuple(sizes)


def _roles(named: Inputs, padded: list[tuple[int, ...]], shares_models: bool) -> list[int]:
    """Each leading axis's role, from the tensors' leading shapes, by name and in a row."""
    z_shape, *model_shapes = padded
    position_shapes = [axis.positions for axis in named.axes if axis.positions is not None]
    roles = []
    for index, z_size in enumerate(z_shape):
        if any(shape[index] != 1 for shape in position_shapes):
            roles.append(ITEM)
        elif z_size == 1:
            roles.append(MODEL)
        elif shares_models and all(shape[index] == 1 for shape in model_shapes):
            roles.append(SNAPSHOT)
        else:
            roles.append(ITEM)
    return roles


def _has_same_paths(named: Inputs, index: int) -> bool:
    """Whether the responses stay the same along a leading axis, from the tensors' leading shapes."""
    shapes = [shape for axis in named.axes for shape in (axis.paths, axis.positions) if shape is not None]
    return all(shape[index] == 1 for shape in shapes)


class _Need(NamedTuple):
    """The roles of the leading axes that a backend wants a tensor to have in full, and the rest of its `Form`."""

    roles: tuple[int, ...]
    dtype: torch.dtype
    gradient_dtype: torch.dtype
    summed: bool = False
    optional: bool = True
    of_paths: bool = False


def _needs(x: Inputs, axes: tuple[AxisSizes, ...]) -> list[_Need]:
    complex_ = x.z.dtype
    real = complex_.to_real()
    of_model = _Need((ITEM, MODEL), real, real, optional=False)
    needs = [_Need((ITEM, SNAPSHOT), complex_, complex_, summed=True), of_model, of_model]
    for axis, sizes in zip(x.axes, axes, strict=True):
        if axis.positions is None or axis.gains is None:
            needs.append(_Need((ITEM, MODEL), complex_, complex_, of_paths=True))
            continue
        position_type = axis.positions.dtype if axis.positions.dtype in REAL_TYPES else torch.float64
        gain_type = axis.gains.dtype if axis.gains.dtype in REAL_TYPES + COMPLEX_TYPES else torch.complex128
        needs.append(of_model._replace(of_paths=True))
        needs.append(_Need((ITEM,) if sizes.per_item else (), position_type, torch.float64, summed=True))
        needs.append(_Need((), gain_type, torch.complex128, summed=True))
    return needs


def _chunks(x: Inputs, forms: list[Form], padded: list[tuple[int, ...]], leading: tuple[int, ...]) -> Chunks | None:
    """Splits the longest axis of the tensor that grows most, if the copies would outgrow the inputs and the result."""
    growth = [math.prod(form.shape) - tensor.numel() for tensor, form in zip(x.tensors(), forms, strict=True)]
    allowed = max(CHUNK_ELEMENTS, sum(tensor.numel() for tensor in x.tensors()) + math.prod(leading))
    if sum(growth) <= allowed:
        return None
    worst = growth.index(max(growth))
    copied = [index for index, size in enumerate(padded[worst]) if size != forms[worst].shape[index]]
    axis = max(copied, key=leading.__getitem__)
    size = max(1, leading[axis] * allowed // (2 * sum(growth)))
    return Chunks(axis - len(leading), size, math.ceil(leading[axis] / size))
