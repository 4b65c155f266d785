"""Checks what is given to `Slam`, and brings it to the device in double precision."""

from typing import Any

import torch
from torch import Tensor

from .radio import as_tensor


def usable_device(name: str) -> torch.device:
    """The device, or an error that says why not."""
    try:
        return torch.zeros(1, dtype=torch.float64, device=name).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ValueError(f"device {name!r} cannot be used: {str(error).splitlines()[0]}") from error


def numbers(name: str, value: Any, shape: tuple[int, ...], device: torch.device) -> Tensor:
    """Finite real numbers of a shape in which -1 stands for the count of stations."""
    x = as_tensor(name, value, device).detach().to(device)
    fits = x.dim() == len(shape) and all(n in (-1, m) and m for n, m in zip(shape, x.shape, strict=True))
    if not fits or x.is_complex() or not x.isfinite().all():
        form = str(list(shape)).replace("-1", "J")
        raise ValueError(f"{name} must be finite real numbers of shape {form}, not {x.dtype} {list(x.shape)}")
    return x.double()


def samples(value: Any, shape: tuple[int, int, int], device: torch.device) -> Tensor:
    """One step's z. It may hold NaN."""
    z = as_tensor("z", value, device).detach()
    if z.shape != shape or not z.is_complex():
        raise ValueError(f"z must be complex of shape [J, F, A] = {list(shape)}, not {z.dtype} {list(z.shape)}")
    return z.to(device, torch.complex128).resolve_conj()
