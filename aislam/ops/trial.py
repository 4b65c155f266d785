"""The tiny call on which a GPU backend must match the twin before `auto` takes it.

It has the form of the call that is about to be made, so Triton compiles nothing for it that the call does not need.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..axes import Axis
from . import batching, twin
from .backends import GPU_LIMIT, Call
from .inputs import NO_LOS, PROJECTED, Inputs

ITEMS = 2
MODELS = 3  # of each item
BINS = 7  # no kernel is compiled for their number
PATH_SNR = 20  # about the most that a path has, at any number of samples
SMALLEST_NORM = 0.1  # against which a gradient is measured, since one may vanish, as that of a lone antenna's direction


class AxisForm(NamedTuple):
    """What a kernel may be compiled for, of one axis."""

    length: int
    point: tuple[int, ...] | None  # the shape of one position, or None where the responses are given
    per_item: bool = False


class Form(NamedTuple):
    """What a kernel may be compiled for. `types` and `wanted` follow `Inputs.tensors`."""

    paths: int
    axes: tuple[AxisForm, ...]
    types: tuple[torch.dtype, ...]
    wanted: tuple[bool, ...]  # which gradients
    los: str
    amplitudes: bool = False  # in place of the value


def form_of(call: Call) -> Form:
    """From shapes and types alone, so the call's tensors may be those of any transform."""
    x = call.x
    paths = int(x.variances.shape[-1])
    first, *further = map(_axis_form, x.axes)
    if further:
        first = first._replace(length=BINS)
    else:  # past the limit, it only counts whether there are more paths or more samples
        paths = min(paths, GPU_LIMIT + 1)
        first = first._replace(length=min(first.length, GPU_LIMIT + 1))
    types = [torch.promote_types(tensor.dtype, torch.float32) for tensor in x.tensors()]
    frequencies = x.axes[0].positions
    is_derived = call.output() == "gradients"
    wanted = [is_derived and tensor.requires_grad and tensor is not frequencies for tensor in x.tensors()]
    return Form(paths, (first, *further), tuple(types), tuple(wanted), call.los, call.amplitudes)


def _axis_form(axis: Axis) -> AxisForm:
    length = int(axis.length())
    if axis.positions is None:
        return AxisForm(length, None)
    point = () if axis.is_scalar() else (int(axis.positions.shape[-1]),)
    return AxisForm(length, point, per_item=int(axis.positions.numel()) != length * math.prod(point))


def smallest_form(low_rank: bool) -> Form:
    """The quickest to compile, with the gradients of the paths. It stands in for a call that is not known."""
    real = torch.float32
    complex_ = torch.complex64
    types = (complex_, real, real)  # of z, the variances and the noise
    wanted = (False, True, True)
    if low_rank:
        return Form(3, (AxisForm(5, None),), (*types, complex_), (*wanted, True), NO_LOS)
    wave_types = (real, real, complex_)  # of an axis's paths, positions and gains
    wave_wanted = (True, False, False)
    axes = (AxisForm(BINS, ()), AxisForm(2, (2,)))
    return Form(3, axes, types + 2 * wave_types, wanted + 2 * wave_wanted, PROJECTED)


def worst_error(backend: str, device: torch.device, form: Form) -> float:
    """The largest relative error of the result and of the wanted gradients.

    Autograd runs on the CPU alone. On a GPU it has one thread, which a first call inside a backward pass is holding.
    """
    generator = torch.Generator("cpu").manual_seed(0)
    x = _drawn(form, generator)
    on_device = [tensor.to(device, copy=True) for tensor in x.tensors()]
    options = batching.Options(x.scales(), form.los, backend)
    if form.amplitudes:
        return _error([batching.amplitudes(on_device, options)], [twin.amplitudes(x, form.los)])

    leaves = [tensor.requires_grad_() for tensor, needed in zip(x.tensors(), form.wanted, strict=True) if needed]
    reference = twin.value(x, form.los)
    expected = [reference.detach()]
    found = [batching.value(on_device, options)]
    if leaves:
        d_value = torch.rand(reference.shape, generator=generator, dtype=reference.dtype)
        expected += torch.autograd.grad(reference, leaves, d_value)
        found += batching.gradients(d_value.to(device), on_device, options, form.wanted)
    return _error(found, expected)


def _error(found: list[Tensor], expected: list[Tensor]) -> float:
    """NaN if anything is."""
    pairs = zip(found, expected, strict=True)
    errors = [(own.cpu() - right).norm() / right.norm().clamp(min=SMALLEST_NORM) for own, right in pairs]
    return float(torch.stack([error.double() for error in errors]).max())


def _drawn(form: Form, generator: torch.Generator) -> Inputs:
    """A call of this form on the CPU, in units that make every phase about a turn."""

    def uniform(*shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=dtype)

    def centred(*shape: int) -> Tensor:
        return 2 * uniform(*shape, dtype=torch.complex128) - (1 + 1j)

    of_paths = (ITEMS, MODELS, form.paths)
    axes = []
    for axis in form.axes:
        if axis.point is None:
            axes.append(Axis(centred(*of_paths, axis.length)))
            continue
        positions = uniform(*((ITEMS, 1) if axis.per_item else ()), axis.length, *axis.point)
        gains = 1 + centred(axis.length) / 4
        is_band = not axes
        reach = 5 if is_band else 1
        axes.append(Axis(reach * uniform(*of_paths, *axis.point), positions, gains, -1.0 if is_band else 1.0))
    lengths = [axis.length for axis in form.axes]
    variances = PATH_SNR / math.prod(lengths) * uniform(*of_paths)
    x = Inputs(centred(ITEMS, 1, *lengths), variances, 1 + uniform(ITEMS, MODELS), tuple(axes))
    pairs = zip(x.tensors(), form.types, strict=True)
    typed = [(tensor if dtype.is_complex else tensor.real).to(dtype).contiguous() for tensor, dtype in pairs]
    return Inputs.from_row(typed, x.scales())
