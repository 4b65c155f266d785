"""Each backend's error against the dense covariance, and its speed."""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..ops import backends, path_log_likelihood
from ..simulation.scenarios import paper_radio
from .probes import DISTINCT, Probe, probes
from .verification import example

CPU = torch.device("cpu")
TOLERANCES = {torch.complex64: 2e-4, torch.complex128: 1e-9}  # of the largest value, or of the largest gradient
CROWD = 10_000  # particles, so many that each of a GPU kernel's programs works through several
SMALL_CROWD = 16  # in its place for plain PyTorch, and for an interpreted kernel


@dataclass(frozen=True)
class Report:
    """One backend on one device."""

    backend: str
    device: torch.device
    problem: str | None = None  # why it is unavailable, or what it raised
    failed: bool = False
    errors: tuple[dict[str, float], ...] = ()  # of each probe, in single and in double precision
    seconds: float | None = None  # of 5,000 particles and 31 paths; None if the backend is interpreted


def pairings(gpu: torch.device | None) -> list[tuple[str, torch.device]]:
    """Every backend with each device that it is tried on. With no GPU, the CPU stands in for it."""
    other = gpu or CPU
    return list(dict.fromkeys([("cpu", CPU), ("torch", CPU), ("triton", other), ("cuda", other), ("torch", other)]))


def check_backend(name: str, device: torch.device) -> Report:
    """Tries the backend on every probe, and times it. It raises nothing."""
    if name != "torch" and (reason := backends.unavailable(name, device)):
        return Report(name, device, reason)
    is_interpreted = name in backends.PREFERENCE["cuda"] and device == CPU
    crowd = SMALL_CROWD if is_interpreted or name == "torch" else CROWD
    try:
        errors = [{probe.name: _error(probe, name, device, crowd) for probe in probes(dtype)} for dtype in TOLERANCES]
        seconds = None if is_interpreted else _seconds(name, device)
    except Exception as failure:  # whatever a compiler or driver raises belongs in the report
        return Report(name, device, f"{type(failure).__name__}: {failure}", failed=True)
    holds = all(worst(own.values()) <= limit for own, limit in zip(errors, TOLERANCES.values(), strict=True))
    return Report(name, device, None, not holds, tuple(errors), seconds)


def worst(errors: Iterable[float]) -> float:
    """The largest, or NaN if any is."""
    return float(np.max(list(errors)))


def relative_error(found: Sequence[Tensor], wanted: Sequence[Tensor]) -> float:
    """The worst of any tensor, relative to its largest entry."""
    pairs = zip(found, wanted, strict=True)
    return worst(float((own - right).detach().abs().max() / right.detach().abs().max()) for own, right in pairs)


def _error(probe: Probe, backend: str, device: torch.device, crowd: int) -> float:
    """Of the value and the gradients, for the probe's particles alone and for a crowd of their copies."""
    leaves = probe.leaves()
    defined = probe.defined_value()
    generator = torch.Generator().manual_seed(0)
    errors = []
    for count in (DISTINCT, crowd):
        particles = torch.arange(count) % DISTINCT
        wanted = defined[particles]
        found = probe.picked(particles).to(device).value(backend).cpu()
        weights = 0.5 + torch.rand(found.shape, generator=generator, dtype=found.dtype)
        wanted_gradients = torch.autograd.grad(wanted, leaves, weights.double(), retain_graph=True)
        found_gradients = torch.autograd.grad(found, leaves, weights)
        with torch.no_grad():  # which may take another kernel
            alone = probe.picked(particles).to(device).value(backend).cpu()
        errors.append(relative_error([alone, found, *found_gradients], [wanted, wanted, *wanted_gradients]))
    return worst(errors)


def _seconds(name: str, device: torch.device) -> float:
    radio = paper_radio()
    z, delays, directions, variances, noise = (x.to(device) for x in example(5000, 31, torch.complex64, radio))
    radio = radio.to(device)

    def call() -> None:
        path_log_likelihood(z, delays, directions, variances, noise, radio, backend=name)

    return least_seconds(call, device, repeats=3 if name == "torch" else 20)


def least_seconds(work: Callable[[], object], device: torch.device, repeats: int = 20) -> float:
    """The shortest time that the work takes, until the device has finished it."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - start)
    return min(times)
