"""The fused backends as torch operators, with their fake, autograd and vmap rules.

The autograd rules are kernels of the operators, as those of torch's own are. So they hold wherever an operator is
called from: eager code, a compiled or exported graph, any `torch.func` transform, or a mix of them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._functorch.utils import enable_single_level_autograd_function
from torch.autograd import forward_ad
from torch.autograd.function import _SingleLevelFunction
from torch.overrides import _get_current_function_mode_stack
from torch.utils._device import DeviceContext

from . import backends, batching
from .batching import Options
from .inputs import Inputs
from .precision import precision
from .recomputing import transformed
from .shapes import common_shape, leading_shapes, matrix_rows, value_shape

_ARGUMENTS = "Tensor[] tensors, float[] scales, str los, str backend"
LIBRARY = torch.library.Library("aislam", "DEF")
LIBRARY.define(f"value({_ARGUMENTS}) -> Tensor")
LIBRARY.define(f"amplitudes({_ARGUMENTS}) -> Tensor")
LIBRARY.define(f"gradients(Tensor d_value, {_ARGUMENTS}, bool[] wanted) -> Tensor[]")
LIBRARY.define("no_derivative(Tensor incoming, Tensor like) -> Tensor")
VALUE = torch.ops.aislam.value.default
AMPLITUDES = torch.ops.aislam.amplitudes.default
GRADIENTS = torch.ops.aislam.gradients.default
NO_DERIVATIVE = torch.ops.aislam.no_derivative.default

_PLAIN_TYPES = frozenset({Tensor, torch.nn.Parameter})


def _has_function_mode() -> bool:
    """Whether a mode wants to see each call. The one behind `torch.set_default_device` does not."""
    if not torch._C._is_torch_function_mode_enabled():
        return False
    return not all(isinstance(mode, DeviceContext) for mode in _get_current_function_mode_stack())


def is_plain(tensors: Sequence[Tensor]) -> bool:
    """Whether the dispatcher has nothing to do: no tracer, transform, mode, subclass or lazy view."""
    if torch.compiler.is_compiling() or transformed():
        return False
    if torch._C._len_torch_dispatch_stack() or torch._C._is_tracing() or _has_function_mode():
        return False
    is_lazy = any(map(Tensor.is_conj, tensors)) or any(map(Tensor.is_neg, tensors))
    return not is_lazy and _PLAIN_TYPES.issuperset(map(type, tensors))


def is_batched(d_value: Tensor) -> bool:
    """Whether a gradient comes from `is_grads_batched` or `vectorize=True`."""
    return torch._C._functorch.is_legacy_batchedtensor(d_value)


def _any_requires_grad(tensors: Sequence[Tensor]) -> bool:
    return any(tensor.requires_grad for tensor in tensors)


def fused_value(x: Inputs, los: str, backend: str) -> Tensor:
    """The log-likelihood. Plain eager calls skip the dispatcher, which would cost a small call more than its kernel."""
    tensors = x.tensors()
    if not is_plain(tensors):
        return VALUE(tensors, x.scales(), los, backend)
    options = Options(x.scales(), los, backend)
    if torch.is_grad_enabled() and _any_requires_grad(tensors):
        return _Value.apply(None, options, *tensors)
    return batching.value(tensors, options)


def fused_amplitudes(x: Inputs, los: str, backend: str) -> Tensor:
    """The posterior mean amplitudes."""
    tensors = x.tensors()
    if is_plain(tensors) and not _any_requires_grad(tensors):
        return batching.amplitudes(tensors, Options(x.scales(), los, backend))
    return AMPLITUDES(tensors, x.scales(), los, backend)


# What the operators compute


def _checked(tensors: list[Tensor], scales: list[float], los: str, backend: str) -> Options:
    device = tensors[0].device
    if any(tensor.device != device for tensor in tensors):
        raise ValueError(f"the operator's tensors must all be on {device}")
    backends.require(backend, device, backends.within_limits(matrix_rows(Inputs.from_row(tensors, scales))))
    return Options(tuple(scales), los, backend)


def _value(tensors: list[Tensor], *rest: Any) -> Tensor:
    return batching.value(tensors, _checked(tensors, *rest))


def _amplitudes(tensors: list[Tensor], *rest: Any) -> Tensor:
    return batching.amplitudes(tensors, _checked(tensors, *rest))


def _gradients(d_value: Tensor, tensors: list[Tensor], *rest: Any) -> list[Tensor]:
    *options, wanted = rest
    return batching.gradients(d_value, tensors, _checked(tensors, *options), wanted)


def _refuse(*_: Any) -> Any:
    raise NotImplementedError(
        'the fused backends have first derivatives of the log-likelihood, in reverse mode only; use backend="torch"'
    )


def _value_fake(tensors: list[Tensor], scales: list[float], los: str, backend: str) -> Tensor:
    x = Inputs.from_row(tensors, scales)
    return x.z.new_empty(value_shape(common_shape(leading_shapes(x)), los), dtype=precision(x.z))


def _amplitudes_fake(tensors: list[Tensor], scales: list[float], los: str, backend: str) -> Tensor:
    x = Inputs.from_row(tensors, scales)
    return x.z.new_empty((*common_shape(leading_shapes(x)), 2, x.variances.shape[-1]))


def _gradients_fake(d_value: Tensor, tensors: list[Tensor], *rest: Any) -> list[Tensor]:
    *_, wanted = rest
    return [tensor.new_empty(tensor.shape) for tensor, needed in zip(tensors, wanted, strict=True) if needed]


# Autograd


class _Value(_SingleLevelFunction):
    """`compute` is the operator's next kernel, or None in a plain call. The result is not saved, so it may change."""

    apply: Callable[..., Any]
    jvp = staticmethod(_refuse)  # type: ignore[assignment]

    @staticmethod
    def forward(ctx: Any, compute: Callable[[], Tensor] | None, options: Options, *tensors: Tensor) -> Tensor:
        ctx.save_for_backward(*tensors)
        ctx.options = options
        ctx.products = None
        if compute is not None:
            return compute()
        ctx.products = batching.room_to_save(tensors, options, ctx.needs_input_grad[2:])
        return batching.value(tensors, options, ctx.products)

    @staticmethod
    def backward(ctx: Any, d_value: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        tensors = ctx.saved_tensors
        wanted = ctx.needs_input_grad[2:]
        if Inputs.from_row(wanted, ctx.options.scales).axes[0].positions:
            raise NotImplementedError('the fused backends have no gradient for frequencies; use backend="torch"')
        if is_batched(d_value):
            raise NotImplementedError(
                'the fused backends take no is_grads_batched or vectorize=True; use torch.func, or backend="torch"'
            )
        if not torch.is_grad_enabled() and is_plain((d_value, *tensors)):
            found = iter(batching.gradients(d_value, tensors, ctx.options, wanted, ctx.products))
        else:
            found = iter(GRADIENTS(d_value, list(tensors), *ctx.options, list(wanted)))
        return None, None, *[next(found) if needed else None for needed in wanted]


class _WithoutDerivative(_SingleLevelFunction):
    """A result whose derivative raises when it is computed. A compiler may trace it, and never need it."""

    apply: Callable[..., Any]
    jvp = staticmethod(_refuse)  # type: ignore[assignment]

    @staticmethod
    def forward(ctx: Any, compute: Callable[[], Sequence[Tensor]], *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.save_for_backward(*tensors)
        return tuple(compute())

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
        pairs = zip(ctx.saved_tensors, ctx.needs_input_grad[1:], strict=True)
        return None, *[NO_DERIVATIVE(incoming[0].detach(), like.detach()) if needed else None for like, needed in pairs]


def _below_autograd(op: Any, *arguments: Any) -> Callable[..., Any]:
    """A call of the operator's next kernel. Outer `torch.func` transforms see the gradient modes that they had."""
    reverse_mode = torch.is_grad_enabled()
    forward_mode = torch._C._is_fwd_grad_enabled()

    def compute() -> Any:
        with (
            torch.set_grad_enabled(reverse_mode),
            forward_ad._set_fwd_grad_enabled(forward_mode),
            torch._C._AutoDispatchBelowAutograd(),
        ):
            return op(*arguments)

    return compute


def _value_autograd(tensors: list[Tensor], scales: list[float], los: str, backend: str) -> Tensor:
    compute = _below_autograd(VALUE, tensors, scales, los, backend)
    with enable_single_level_autograd_function():
        return _Value.apply(compute, Options(tuple(scales), los, backend), *tensors)


def _amplitudes_autograd(tensors: list[Tensor], *rest: Any) -> Tensor:
    compute = _below_autograd(AMPLITUDES, tensors, *rest)
    with enable_single_level_autograd_function():
        return _WithoutDerivative.apply(lambda: [compute()], *tensors)[0]


def _gradients_autograd(d_value: Tensor, tensors: list[Tensor], *rest: Any) -> list[Tensor]:
    compute = _below_autograd(GRADIENTS, d_value, tensors, *rest)
    with enable_single_level_autograd_function():
        return list(_WithoutDerivative.apply(compute, d_value, *tensors))


# vmap


def _mapped_first(x: Inputs, dims: list[int | None], size: int, expanded: Sequence[bool]) -> list[Tensor]:
    """The tensors with the mapped axis as the first leading one. An unmapped tensor gets it only if `expanded`."""
    moved = [tensor if dim is None else tensor.movedim(dim, 0) for tensor, dim in zip(x.tensors(), dims, strict=True)]
    one = [
        tensor if dim is None else tensor.new_empty(tensor.shape[1:]) for tensor, dim in zip(moved, dims, strict=True)
    ]
    shapes = leading_shapes(Inputs.from_row(one, x.scales()))
    longest = max(len(shape) for shape in shapes)
    result = []
    for tensor, dim, shape, expand in zip(moved, dims, shapes, expanded, strict=True):
        if dim is None and expand:
            tensor = tensor.expand(size, *tensor.shape)
        if dim is not None or expand:
            tensor = tensor[(slice(None), *[None] * (longest - len(shape)))]
        result.append(tensor)
    return result


def _of_radio(x: Inputs, flags: Sequence[bool]) -> bool:
    """Whether any positions or gains are flagged. A launch has one radio, so these take a call for each."""
    return any(axis.positions or axis.gains for axis in Inputs.from_row(flags, x.scales()).axes)


def _selected(tensors: Sequence[Tensor], dims: Sequence[int | None], index: int) -> list[Tensor]:
    return [tensor if dim is None else tensor.select(dim, index) for tensor, dim in zip(tensors, dims, strict=True)]


def _forward_vmap(op: Any, info: Any, in_dims: Any, tensors: list[Tensor], scales: list[float], *rest: Any) -> Any:
    x = Inputs.from_row(tensors, scales)
    dims = in_dims[0]
    if _of_radio(x, [dim is not None for dim in dims]):
        return torch.stack([op(_selected(tensors, dims, i), scales, *rest) for i in range(info.batch_size)]), 0
    return op(_mapped_first(x, dims, info.batch_size, [False] * len(dims)), scales, *rest), 0


def _gradients_vmap(info: Any, in_dims: Any, d_value: Tensor, tensors: list[Tensor], *rest: Any) -> Any:
    scales, *_, wanted = rest
    x = Inputs.from_row(tensors, scales)
    size = info.batch_size
    dims = in_dims[1]
    d_value = d_value.expand(size, *d_value.shape) if in_dims[0] is None else d_value.movedim(in_dims[0], 0)
    if _of_radio(x, [dim is not None or needed for dim, needed in zip(dims, wanted, strict=True)]):
        calls = [GRADIENTS(d_value[i], _selected(tensors, dims, i), *rest) for i in range(size)]
        found = [torch.stack(parts) for parts in zip(*calls, strict=True)]
    else:
        # Each index along the mapped axis has gradients of its own, even of a tensor that they all share.
        mapped = GRADIENTS(d_value, _mapped_first(x, dims, size, wanted), *rest)
        shapes = [
            tensor.shape if dim is None else tensor.movedim(dim, 0).shape[1:]
            for tensor, dim, needed in zip(tensors, dims, wanted, strict=True)
            if needed
        ]
        found = [gradient.reshape(size, *shape) for gradient, shape in zip(mapped, shapes, strict=True)]
    return found, [0] * len(found)


def _register(op: Any, compute: Any, fake: Any, autograd: Any, vmap: Any) -> None:
    # Where torch.compile falls back to eager code, it would go on to trace whatever that code calls.
    LIBRARY.impl(op, torch._disable_dynamo(compute), "CompositeExplicitAutograd")
    LIBRARY.impl(op, torch._disable_dynamo(autograd), "Autograd")
    torch.library.register_fake(op, fake, lib=LIBRARY)
    torch.library.register_vmap(op, torch._disable_dynamo(vmap), lib=LIBRARY)


_register(VALUE, _value, _value_fake, _value_autograd, functools.partial(_forward_vmap, VALUE))
_register(AMPLITUDES, _amplitudes, _amplitudes_fake, _amplitudes_autograd, functools.partial(_forward_vmap, AMPLITUDES))
_register(GRADIENTS, _gradients, _gradients_fake, _gradients_autograd, _gradients_vmap)
LIBRARY.impl(NO_DERIVATIVE, _refuse, "CompositeExplicitAutograd")
torch.library.register_fake(NO_DERIVATIVE, lambda incoming, like: torch.empty_like(like), lib=LIBRARY)
torch.library.register_vmap(NO_DERIVATIVE, _refuse, lib=LIBRARY)
