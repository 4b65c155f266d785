"""Checks of tensor arguments. Each error starts with the name of the argument at fault."""

import inspect
import warnings
from typing import Any

import torch
from torch import Tensor


def check_real(name: str, x: Any, form: str, rank: int, device: torch.device, tail: tuple[int, ...] = ()) -> None:
    """Raises unless x is a real tensor on the device, with at least `rank` axes that end in `tail`."""
    if not isinstance(x, Tensor) or not x.is_floating_point():
        raise TypeError(f"{name} must be a real floating-point tensor, not {describe(x)}")
    _check_form(name, x, form, rank, device, tail)
    if x.itemsize < 4:
        check_16_bits(name, x.dtype)


def check_responses(name: str, x: Any, form: str, rank: int, device: torch.device, tail: tuple[int, ...]) -> None:
    """`check_real`, for a tensor that may also be complex."""
    if not isinstance(x, Tensor) or not (x.is_complex() or x.is_floating_point()):
        raise TypeError(f"{name} must be a complex or real floating-point tensor, not {describe(x)}")
    _check_form(name, x, form, rank, device, tail)
    if x.itemsize < (8 if x.is_complex() else 4):
        check_16_bits(name, x.dtype)


def check_16_bits(name: str, dtype: torch.dtype) -> None:
    """Refuses or warns of a tensor of 16 bits or fewer, unless they are enough for it."""
    if name == "delays" and dtype == torch.float16:
        raise TypeError("delays is float16, which holds no delay between 0 and 60 ns; compute it in float32 or float64")
    if name.endswith(("variance", "variances")) and dtype == torch.bfloat16:
        return  # it has the range of float32, and 0.4% of a variance costs under 0.01 nats
    message = f"{name} is {dtype}, which is too coarse for a radio likelihood; compute it in float32, outside autocast"
    warn_the_caller(message)


# Under torch.compile it then runs once, while tracing, and breaks no graph.
check_16_bits._dynamo_marked_constant = True  # type: ignore[attr-defined]


def broadcast(**shapes: tuple[int, ...]) -> list[int]:
    """The common shape, or an error that names the argument that does not fit."""
    common: list[int] = []
    for name, shape in shapes.items():
        common = [1] * (len(shape) - len(common)) + common
        for axis in range(-len(shape), 0):
            if common[axis] == 1:
                common[axis] = shape[axis]
            elif shape[axis] != common[axis] and shape[axis] != 1:
                raise ValueError(f"{name} has leading axes {list(shape)}, which do not broadcast with {common}")
    return common


def warn_the_caller(message: str) -> None:
    """Points at the first line outside aislam and torch, so that each line at fault is named once."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("aislam", "torch"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def _check_form(name: str, x: Tensor, form: str, rank: int, device: torch.device, tail: tuple[int, ...]) -> None:
    shape = x.shape
    if len(shape) < rank or (tail and shape[-len(tail) :] != tail):
        ending = f" ending in {list(tail)}" if tail else ""
        raise ValueError(f"{name} must have shape {form}{ending}, not {list(shape)}")
    if x.device != device:
        raise ValueError(f"{name} is on {x.device}, but the call's other tensors are on {device}")


def describe(x: object) -> str:
    """The type of an argument, for an error."""
    return str(x.dtype) if isinstance(x, Tensor) else type(x).__name__
