"""The fused backends as torch operators, with fake, autograd and vmap rules."""

from typing import Any

import torch
from torch import Tensor

from .backends import module
from .inputs import Inputs
from .partials import shared_gradients

_TENSORS = ", ".join(f"Tensor {name}" for name in Inputs._fields)
_COUNT = len(Inputs._fields)
LIBRARY = torch.library.Library("aislam", "DEF")
LIBRARY.define(f"path_log_likelihood({_TENSORS}, bool project_los, str backend) -> Tensor")
LIBRARY.define(
    f"path_log_likelihood_backward(Tensor d_value, Tensor value, {_TENSORS}, bool project_los, str backend,"
    " bool for_z, bool for_radio) -> Tensor[]"
)
FORWARD = torch.ops.aislam.path_log_likelihood.default
BACKWARD = torch.ops.aislam.path_log_likelihood_backward.default


def _inputs(tensors: tuple[Tensor, ...]) -> Inputs:
    """Kernels trust these shapes, and the operators can be called directly."""
    x = Inputs(*(tensor.contiguous() for tensor in tensors))
    (b, p, r, d), (f, a), real = x.directions.shape, x.z.shape[1:], x.z.dtype.to_real()
    shapes = [(b, f, a), (b, p, r), (b, p, r, d), (b, p, r), (b, p), (f,), (a,), (a, d), (f,)]
    dtypes = [real.to_complex(), real, real, real, real, torch.complex128, torch.complex128, torch.double, torch.double]
    for name, tensor, shape, dtype in zip(x._fields, x, shapes, dtypes, strict=True):
        if tensor.shape != shape or tensor.dtype != dtype or tensor.device != x.z.device:
            raise ValueError(f"{name} must be {dtype} of shape {list(shape)} on {x.z.device}")
    if real not in (torch.float32, torch.float64) or d not in (2, 3) or 0 in (r, f, a):
        raise ValueError("the operator needs float32 or float64, d = 2 or 3, and at least one path, bin and antenna")
    return x


def _forward(*args: Any) -> Tensor:
    x, (project_los, backend) = _inputs(args[:_COUNT]), args[_COUNT:]
    return module(backend, x).forward(x, project_los)


def _backward(d_value: Tensor, value: Tensor, *args: Any) -> list[Tensor]:
    """Gradients of delays, directions, variances and noise; then z's and the radio's, where wanted."""
    x, (project_los, backend, for_z, for_radio) = _inputs(args[:_COUNT]), args[_COUNT:]
    d_value = d_value.to(x.noise).expand(*x.noise.shape, 2).contiguous()
    partials = module(backend, x).backward(x, project_los, d_value, for_z, for_radio)
    return [*partials[:4], *(shared_gradients(x, d_value, value, partials) if for_z else [])]


def _forward_fake(*args: Any) -> Tensor:
    noise = args[4]
    return noise.new_empty((*noise.shape, 2))


def _backward_fake(d_value: Tensor, value: Tensor, *args: Any) -> list[Tensor]:
    for_z, for_radio = args[-2:]
    wanted = [*args[1:5], *(args[:1] if for_z else ()), *(args[5:8] if for_z and for_radio else ())]
    return [tensor.new_empty(tensor.shape) for tensor in wanted]


def _refuse(*_: Any) -> Any:
    raise NotImplementedError('the fused backends have first derivatives in reverse mode only; use backend="torch"')


class _Backward(torch.autograd.Function):
    """Gives the gradient a derivative that fails loudly, under torch.func too."""

    generate_vmap_rule = True
    backward = jvp = staticmethod(_refuse)  # type: ignore[assignment]

    @staticmethod
    def forward(*args: Any) -> tuple[Tensor, ...]:
        return tuple(BACKWARD(*args))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """There is nothing to save."""


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(output, *inputs[:_COUNT])
    ctx.options = inputs[_COUNT:]


def _differentiate(ctx: Any, d_value: Tensor) -> tuple[Tensor | None, ...]:
    wanted = ctx.needs_input_grad
    if wanted[_COUNT - 1]:
        raise NotImplementedError('the fused backends have no gradient for frequencies; use backend="torch"')
    for_radio = any(wanted[5:8])
    call = _Backward.apply if torch.is_grad_enabled() else BACKWARD
    found = [*call(d_value, *ctx.saved_tensors, *ctx.options, wanted[0] or for_radio, for_radio), *[None] * 7]
    return found[4], *found[:4], *found[5:11]


class _Forward(torch.autograd.Function):
    """The operator's autograd rule again, in the form that torch.func accepts."""

    generate_vmap_rule = True
    setup_context = staticmethod(_save)  # type: ignore[assignment]
    backward = staticmethod(_differentiate)  # type: ignore[assignment]
    jvp = staticmethod(_refuse)  # type: ignore[assignment]

    @staticmethod
    def forward(*args: Any) -> Tensor:
        return FORWARD(*args)


def _vmap(op: Any, radio_at: int, info: Any, dims: tuple[int | None, ...], *args: Any) -> tuple[Any, Any]:
    """Folds the mapped axis into the batch. A mapped radio, or one whose gradient is wanted, takes a call each."""
    size, single = info.batch_size, op is FORWARD
    if any(dim is not None for dim in dims[radio_at:]) or (not single and args[-1]):
        calls = [
            op(*(a if d is None else a.select(d, i) for a, d in zip(args, dims, strict=True))) for i in range(size)
        ]
        results = [torch.stack(calls)] if single else [torch.stack(parts) for parts in zip(*calls, strict=True)]
    else:
        front = [
            a.expand(size, *a.shape) if d is None else a.movedim(d, 0)
            for a, d in zip(args[:radio_at], dims, strict=False)
        ]
        folded = op(*(a.flatten(0, 1) for a in front), *args[radio_at:])
        results = [part.unflatten(0, front[0].shape[:2]) for part in ([folded] if single else folded)]
    return (results[0], 0) if single else (results, [0] * len(results))


LIBRARY.impl("path_log_likelihood", _forward, "CompositeExplicitAutograd")
LIBRARY.impl("path_log_likelihood_backward", _backward, "CompositeExplicitAutograd")
torch.library.register_fake(FORWARD, _forward_fake, lib=LIBRARY)
torch.library.register_fake(BACKWARD, _backward_fake, lib=LIBRARY)
torch.library.register_autograd(FORWARD, _differentiate, setup_context=_save, lib=LIBRARY)
torch.library.register_autograd(BACKWARD, _refuse, lib=LIBRARY)
torch.library.register_vmap(FORWARD, lambda *args: _vmap(FORWARD, 5, *args), lib=LIBRARY)
torch.library.register_vmap(BACKWARD, lambda *args: _vmap(BACKWARD, 7, *args), lib=LIBRARY)


def transformed() -> bool:
    """Whether torch.func or forward-mode differentiation is watching."""
    return torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0


def fused_log_likelihood(x: Inputs, project_los: bool, backend: str) -> Tensor:
    """[B, P, 2] from a fused backend."""
    call = _Forward.apply if not torch.compiler.is_compiling() and transformed() else FORWARD
    return call(*x, project_los, backend)
