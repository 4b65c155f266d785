"""Which backend runs. A fused one is a module with `unavailable(device)` and `run(x, sizes, outputs)`."""

import functools
import importlib
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

from ..tensor_checks import warn_the_caller

FUSED = ("cpu", "triton", "cuda")
NAMES = ("auto", "torch", *FUSED)
PREFERENCE = {"cpu": ("cpu",), "cuda": ("triton", "cuda")}
GPU_LIMIT = 64  # rows of the matrix that is factorised


@functools.cache
def load(name: str) -> Any:
    """The fused backend's module."""
    return importlib.import_module(f"{__package__}.{name}")


@functools.cache
def unavailable(name: str, device: torch.device) -> str | None:
    """Why a fused backend cannot run on the device, or None."""
    return load(name).unavailable(device)


def within_limits(rows: int) -> bool:
    """Whether the GPU kernels factorise a matrix of this size. The branch makes a plain bool of a symbolic size."""
    if rows > GPU_LIMIT:  # noqa: SIM103
        return False
    return True


def check_name(name: str, allowed: tuple[str, ...] = NAMES) -> None:
    if name not in allowed:
        raise ValueError(f"backend must be one of {', '.join(NAMES)}, not {name!r}")


def require(name: str, device: torch.device, fits: bool) -> None:
    """Raises unless this fused backend can run."""
    check_name(name, FUSED)
    if name != "cpu" and not fits:
        limits = f"at most {GPU_LIMIT} paths, or in low_rank_log_likelihood that many samples"
        raise ValueError(f"backend {name!r} takes {limits}; use 'torch'")
    if reason := unavailable(name, device):
        raise RuntimeError(f"backend {name!r} cannot run: {reason}")


def choose(name: str, device: torch.device, fits: bool, low_rank: bool = False) -> str:
    """The backend for a band call, or a low-rank one. One that is asked for by name runs or raises."""
    if name == "auto":
        return _best(device, low_rank) if fits or device.type == "cpu" else "torch"
    if name != "torch":
        require(name, device, fits)
    return name


# What torch.compiler.assume_constant_result does, without the second that importing the compiler takes.
choose._dynamo_marked_constant = True  # type: ignore[attr-defined]


@functools.cache
def _best(device: torch.device, low_rank: bool) -> str:
    problems = []
    for name in PREFERENCE.get(device.type, ()):
        reason = unavailable(name, device) or (None if name == "cpu" else failed_trial(name, device, low_rank))
        if reason is None:
            break
        problems.append(f"backend {name!r} cannot run: {reason}")
    else:
        name = "torch"
    if problems:
        using = "the slow 'torch' backend" if name == "torch" else f"backend {name!r}"
        warn_the_caller(f"aislam is using {using}, because {'; '.join(problems)}")
    return name


def failed_trial(name: str, device: torch.device, low_rank: bool) -> str | None:
    """How the backend fails to match the twin on a tiny call, or None."""
    from .trial import worst_error

    # A new thread is free of the caller's inference mode, autocast and torch.func transforms.
    with ThreadPoolExecutor(1) as thread:
        try:
            error = thread.submit(worst_error, name, device, low_rank).result()
        except Exception as failure:  # whatever a compiler or driver raises, the next backend may work
            return f"its trial run raised {type(failure).__name__}: {failure}"
    return None if error < 1e-3 else f"its trial run differs from the 'torch' backend by {error:.1e}"
