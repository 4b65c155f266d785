"""Which backend runs."""

import functools
import importlib
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

from . import twin
from .inputs import Inputs
from .partials import shared_gradients

FUSED = ("cpu", "triton", "cuda")
NAMES = ("auto", "torch", *FUSED)
PREFERENCE = {"cpu": ("cpu",), "cuda": ("triton", "cuda")}
GPU_LIMIT = 64  # paths, and antennas


@functools.cache
def _load(name: str) -> Any:
    return importlib.import_module(f"{__package__}.{name}")


@functools.cache
def unavailable(name: str, device: torch.device) -> str | None:
    """Why a fused backend cannot run on the device, or None."""
    return _load(name).unavailable(device)


def within_limits(paths: int, antennas: int) -> bool:
    """Whether the GPU kernels cover this size. The branch makes a plain bool of symbolic sizes."""
    if paths > GPU_LIMIT or antennas > GPU_LIMIT:  # noqa: SIM103
        return False
    return True


def _require(name: str, device: torch.device, fits: bool) -> None:
    if name not in FUSED:
        raise ValueError(f"backend must be one of {', '.join(NAMES)}, not {name!r}")
    if name != "cpu" and not fits:
        raise ValueError(f"backend {name!r} takes at most {GPU_LIMIT} paths and {GPU_LIMIT} antennas; use 'torch'")
    if reason := unavailable(name, device):
        raise RuntimeError(f"backend {name!r} cannot run: {reason}")


def module(name: str, x: Inputs) -> Any:
    """The fused backend's `forward` and `backward`."""
    _require(name, x.z.device, within_limits(x.delays.shape[-1], x.z.shape[-1]))
    return _load(name)


def choose(name: str, device: torch.device, fits: bool) -> str:
    """The backend to run. One that is asked for by name runs or raises."""
    if name == "auto":
        return _best(device) if fits or device.type == "cpu" else "torch"
    if name != "torch":
        _require(name, device, fits)
    return name


# What torch.compiler.assume_constant_result does, without the second that importing the compiler takes.
choose._dynamo_marked_constant = True  # type: ignore[attr-defined]


@functools.cache
def _best(device: torch.device) -> str:
    problems = []
    for name in PREFERENCE.get(device.type, ()):
        reason = unavailable(name, device) or (None if name == "cpu" else failed_trial(name, device))
        if reason is None:
            break
        problems.append(f"backend {name!r} cannot run: {reason}")
    else:
        name = "torch"
    if problems:
        using = "the slow 'torch' backend" if name == "torch" else f"backend {name!r}"
        warnings.warn(f"aislam is using {using}, because {'; '.join(problems)}", RuntimeWarning, stacklevel=4)
    return name


def failed_trial(name: str, device: torch.device) -> str | None:
    """How the backend fails to match the twin on a tiny input, or None."""
    # A new thread is free of the caller's inference mode, autocast and torch.func transforms.
    with ThreadPoolExecutor(1) as thread:
        try:
            error = thread.submit(_trial, name, device).result()
        except Exception as failure:  # whatever a compiler or driver raises, the next backend may work
            return f"its trial run raised {type(failure).__name__}: {failure}"
    return None if error < 1e-3 else f"its trial run differs from the 'torch' backend by {error:.1e}"


def _trial(name: str, device: torch.device) -> float:
    generator = torch.Generator("cpu").manual_seed(0)

    def draw(*shape: int, dtype: torch.dtype = torch.float32) -> torch.Tensor:
        return torch.rand(shape, generator=generator, dtype=dtype, device="cpu").to(device)

    paths = draw(2, 3, 19), draw(2, 3, 19, 2), draw(2, 3, 19), 1 + draw(2, 3)
    radio = draw(7, dtype=torch.cdouble), draw(3, dtype=torch.cdouble), draw(3, 2).double(), 5 * draw(7).double()
    x, d_value = Inputs(draw(2, 7, 3, dtype=torch.cfloat), *paths, *radio), draw(2, 3, 2)
    value = _load(name).forward(x, True)
    partials = _load(name).backward(x, True, d_value, True, True)
    found = [value, *partials[:4], *shared_gradients(x, d_value, value, partials)]
    leaves = [tensor.requires_grad_() for tensor in (*paths, x.z, *radio[:3])]
    expected = twin.log_likelihood(x, True)
    wanted = [expected.detach(), *torch.autograd.grad(expected, leaves, d_value)]
    return float(torch.stack([(a - b).norm() / b.norm() for a, b in zip(found, wanted, strict=True)]).max())
