"""Which backend runs. A fused one is a module with `unavailable(device)` and `run(x, sizes, outputs, geometry)`."""

import functools
import importlib
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import torch

from ..tensor_checks import warn_the_caller
from .inputs import Inputs

FUSED = ("cpu", "triton", "cuda")
NAMES = ("auto", "torch", *FUSED)
PREFERENCE = {"cpu": ("cpu",), "cuda": ("triton", "cuda")}
GPU_LIMIT = 64  # rows of the matrix that is factorised
TRIAL_TOLERANCE = 1e-3
PASSING_SIGNS = ("out of memory", "alloc_failed", "stream is capturing", "during capture")  # in a driver's message

Kernels = tuple[str, torch.device, bool]  # a backend's on a device, for band calls or low-rank ones
_PASSED: set[tuple[Kernels, str]] = set()  # with the output that was tried
_FAILED: dict[Kernels, str] = {}  # and how


class Call(NamedTuple):
    """What is about to be computed."""

    x: Inputs
    los: str
    amplitudes: bool = False  # in place of the value

    def output(self) -> str:
        """The most that it may ask of a backend: "value", "gradients" or "amplitudes"."""
        if self.amplitudes:
            return "amplitudes"
        is_derived = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in self.x.tensors())
        return "gradients" if is_derived else "value"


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


def choose(name: str, device: torch.device, fits: bool, low_rank: bool = False, call: Call | None = None) -> str:
    """The backend for a band call, or a low-rank one. One that is asked for by name runs or raises.

    Under "auto" a GPU backend must first pass a trial, in the form of `call` or else in the smallest form.
    """
    if name == "auto":
        return _best(device, low_rank, call) if fits or device.type == "cpu" else "torch"
    if name != "torch":
        require(name, device, fits)
    return name


# What torch.compiler.assume_constant_result does, without the second that importing the compiler takes.
choose._dynamo_marked_constant = True  # type: ignore[attr-defined]


def forget() -> None:
    """Forgets which backends are available, how their trials went, and what was said of them."""
    unavailable.cache_clear()
    _warn_once.cache_clear()
    _PASSED.clear()
    _FAILED.clear()


def _best(device: torch.device, low_rank: bool, call: Call | None) -> str:
    problems = []
    for name in PREFERENCE.get(device.type, ()):
        reason = unavailable(name, device)
        if reason is None and name != "cpu":
            reason = _failed_trial(name, device, low_rank, call)
        if reason is None:
            break
        problems.append(f"backend {name!r} cannot run: {reason}")
    else:
        name = "torch"
    if problems:
        using = "the slow 'torch' backend" if name == "torch" else f"backend {name!r}"
        _warn_once(f"aislam is using {using}, because {'; '.join(problems)}")
    return name


@functools.cache
def _warn_once(message: str) -> None:
    warn_the_caller(message)


def _failed_trial(name: str, device: torch.device, low_rank: bool, call: Call | None) -> str | None:
    """How the backend fails to match the twin on a tiny call, or None. Each kind of output is tried once."""
    kernels = (name, device, low_rank)
    output = "gradients" if call is None else call.output()
    if kernels in _FAILED or (kernels, output) in _PASSED:
        return _FAILED.get(kernels)

    from . import trial

    form = trial.smallest_form(low_rank) if call is None else trial.form_of(call)
    try:
        # A new thread is free of the caller's inference mode, autocast and torch.func transforms.
        with ThreadPoolExecutor(1) as thread:
            error = thread.submit(trial.worst_error, name, device, form).result()
    except Exception as failure:  # whatever a compiler or driver raises, the next backend may work
        if _may_pass(failure):
            return f"its trial run raised {type(failure).__name__}, and will be repeated in the next call"
        _FAILED[kernels] = f"its trial run raised {type(failure).__name__}: {failure}"
    else:
        if error < TRIAL_TOLERANCE:
            _PASSED.add((kernels, output))
        else:
            _FAILED[kernels] = f"its trial run differs from the 'torch' backend by {error:.1e}"
    return _FAILED.get(kernels)


def _may_pass(failure: Exception) -> bool:
    """Whether a failure tells of the moment, and not of the backend: memory was short, or a graph being captured."""
    if isinstance(failure, MemoryError | torch.OutOfMemoryError):
        return True
    return any(sign in str(failure).lower() for sign in PASSING_SIGNS)
