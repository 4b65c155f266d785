"""Pieces of plain PyTorch code whose intermediates are not kept for the backward pass."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint


def transformed() -> bool:
    """Whether torch.func or forward-mode differentiation is watching."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def recomputed(compute: Callable[..., Tensor], *arguments: Any) -> Tensor:
    """compute(*arguments), which the backward pass does again. Transforms cannot, so they keep everything."""
    if not torch.is_grad_enabled() or transformed():
        return compute(*arguments)
    return checkpoint(compute, *arguments, use_reentrant=False, preserve_rng_state=False)
