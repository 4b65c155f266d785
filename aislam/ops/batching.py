"""Runs a fused backend on tensors as the caller gave them: broadcast, strided and of mixed precision."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from . import backends
from .inputs import FIRST_OF_AXES, Inputs, Outputs
from .plan import Form, Plan, make_plan
from .precision import precision, single_is_enough
from .shapes import split, value_shape


class Options(NamedTuple):
    """What a call has besides its tensors, which are those of `Inputs.tensors`."""

    scales: tuple[float, ...]
    los: str
    backend: str


def room_to_save(tensors: Sequence[Tensor], options: Options, wanted: Sequence[bool]) -> Tensor | None:
    """For each model's Gram matrix and correlations, if they are small beside the inputs, and all that the wanted
    gradients depend on. Pass it to `value` and then to `gradients`, which need not make them again.
    """
    z, *_ = tensors
    wants_z, *_ = wanted
    if options.backend != "cpu" or wants_z or any(wanted[FIRST_OF_AXES:]):
        return None
    sizes = _plan(tensors, options).sizes
    size = sizes.batch * sizes.particles * (sizes.paths**2 + (sizes.paths + 1) * sizes.snapshots)
    return z.new_zeros(1 + size) if 2 * size < sum(map(Tensor.numel, tensors)) else None


def value(tensors: Sequence[Tensor], options: Options, saved: Tensor | None = None) -> Tensor:
    """The log-likelihood, with the two hypotheses last if there is a LOS."""
    return _forward(tensors, options, "value", saved)


def amplitudes(tensors: Sequence[Tensor], options: Options) -> Tensor:
    """[..., 2, R] the paths' posterior mean amplitudes."""
    return _forward(tensors, options, "amplitudes")


def _forward(tensors: Sequence[Tensor], options: Options, output: str, saved: Tensor | None = None) -> Tensor:
    z, *of_models = tensors
    plan = _plan(tensors, options)
    if output == "value":
        dtype = precision(z)
        shape = value_shape(plan.leading, options.los)
    else:
        dtype = z.dtype
        shape = (*plan.leading, 2, plan.sizes.paths)
    if _needs_double(tensors, plan, options):
        return _forward([z.to(torch.complex128), *of_models], options, output).to(dtype)
    if plan.chunks:
        pieces = split(Inputs.from_row(tensors, options.scales), *plan.chunks)
        results = [_forward(piece.tensors(), options, output) for piece in pieces]
        return torch.cat(results, len(plan.leading) + plan.chunks.axis)

    result = z.new_empty(shape, dtype=dtype)
    if 0 in plan.leading:
        return result
    x = Inputs.from_row(_arranged(tensors, plan), options.scales)
    filled = result if plan.order is None else z.new_empty(_permuted(result, plan.order).shape, dtype=dtype)
    outputs = Outputs(value=filled, saved=saved) if output == "value" else Outputs(amplitudes=filled)
    backends.load(options.backend).run(x, plan.sizes, outputs)
    if plan.order is not None:
        _permuted(result, plan.order).copy_(filled)
    return result


def gradients(
    d_value: Tensor, tensors: Sequence[Tensor], options: Options, wanted: Sequence[bool], saved: Tensor | None = None
) -> list[Tensor]:
    """Those of the wanted tensors, each in that tensor's shape and type."""
    z, *of_models = tensors
    plan = _plan(tensors, options)
    if 0 in plan.leading:
        return [tensor.new_zeros(tensor.shape) for tensor, needed in zip(tensors, wanted, strict=True) if needed]
    if _needs_double(tensors, plan, options):
        found = gradients(d_value, [z.to(torch.complex128), *of_models], options, wanted)
        types = [tensor.dtype for tensor, needed in zip(tensors, wanted, strict=True) if needed]
        return [gradient.to(dtype) for gradient, dtype in zip(found, types, strict=True)]
    shape = value_shape(plan.leading, options.los)
    if d_value.shape != shape or d_value.device != z.device:
        raise ValueError(f"d_value must have shape {list(shape)}, and be on {z.device}")
    if plan.chunks:
        return _gradients_in_chunks(d_value, tensors, options, wanted, plan)

    if plan.order is not None:
        d_value = _permuted(d_value, plan.order)
    d_value = d_value.to(precision(z)).contiguous()
    arranged = _arranged(tensors, plan)
    outputs = [_room(*each) for each in zip(arranged, plan.forms, wanted, strict=True)]
    if options.backend == "cpu" and not any(wanted[FIRST_OF_AXES:]):
        outputs[FIRST_OF_AXES:] = [None] * (len(outputs) - FIRST_OF_AXES)
    request = Outputs(d_value=d_value, gradients=Inputs.from_row(outputs, options.scales), saved=saved)
    backends.load(options.backend).run(Inputs.from_row(arranged, options.scales), plan.sizes, request)
    rows = zip(outputs, tensors, plan.forms, wanted, strict=True)
    return [_restored(gradient, tensor, form) for gradient, tensor, form, needed in rows if needed]  # type: ignore[arg-type]


def _gradients_in_chunks(
    d_value: Tensor, tensors: Sequence[Tensor], options: Options, wanted: Sequence[bool], plan: Plan
) -> list[Tensor]:
    """Each piece adds to its part of a gradient, which is all of it where the tensor is broadcast."""
    assert plan.chunks is not None
    x = Inputs.from_row(tensors, options.scales)
    totals = [
        tensor.new_zeros(tensor.shape) if needed else tensor for tensor, needed in zip(tensors, wanted, strict=True)
    ]
    d_values = d_value.split(plan.chunks.size, len(plan.leading) + plan.chunks.axis)
    parts = split(Inputs.from_row(totals, options.scales), *plan.chunks)
    for own_d_value, piece, part in zip(d_values, split(x, *plan.chunks), parts, strict=True):
        targets = [target for target, needed in zip(part.tensors(), wanted, strict=True) if needed]
        for target, gradient in zip(targets, gradients(own_d_value, piece.tensors(), options, wanted), strict=True):
            target += gradient
    return [total for total, needed in zip(totals, wanted, strict=True) if needed]


def _plan(tensors: Sequence[Tensor], options: Options) -> Plan:
    signature = tuple([(tensor.shape, tensor.dtype) for tensor in tensors])
    return make_plan(signature, options.scales, options.los, options.backend == "cpu")


def _needs_double(tensors: Sequence[Tensor], plan: Plan, options: Options) -> bool:
    return plan.narrows and not single_is_enough(Inputs.from_row(tensors, options.scales))


def _permuted(tensor: Tensor, order: tuple[int, ...]) -> Tensor:
    """With its first axes in this order."""
    return tensor.permute(*order, *range(len(order), tensor.dim()))


def _arranged(tensors: Sequence[Tensor], plan: Plan) -> Sequence[Tensor]:
    """The tensors as `Inputs` says that a backend gets them."""
    if plan.ready and all(map(Tensor.is_contiguous, tensors)):
        return tensors
    arranged = []
    for tensor, form in zip(tensors, plan.forms, strict=True):
        if tensor.dtype != form.dtype:
            tensor = tensor.to(form.dtype)
        if form.order is not None:
            tensor = tensor.expand(form.shape).permute(form.order)
        arranged.append(tensor.contiguous())
    return arranged


def _room(arranged: Tensor, form: Form, needed: bool) -> Tensor | None:
    """Where a backend writes this tensor's gradient."""
    if form.optional and not needed:
        return None
    if form.summed:
        return arranged.new_zeros(arranged.shape, dtype=form.gradient_dtype)
    return torch.empty_like(arranged)


def _restored(gradient: Tensor, tensor: Tensor, form: Form) -> Tensor:
    """Undoes `_arranged`."""
    if form.order is not None:
        undone = sorted(range(len(form.order)), key=form.order.__getitem__)
        gradient = gradient.permute(undone).sum_to_size(tensor.shape).contiguous()
    if gradient.dtype == tensor.dtype:
        return gradient
    if gradient.is_complex() and not tensor.is_complex():
        gradient = gradient.real
    return gradient.to(tensor.dtype, memory_format=torch.contiguous_format, copy=True)
