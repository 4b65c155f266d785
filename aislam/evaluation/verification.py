"""Each backend against the dense covariance."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..ops import backends, path_log_likelihood
from ..radio import SPEED_OF_LIGHT, Radio
from ..simulation.scenarios import paper_radio

TOLERANCES = {torch.complex64: 2e-4, torch.complex128: 1e-9}  # of the largest value, or of the largest gradient


def dense_log_likelihood(
    z: Tensor,
    delays: Tensor,
    directions: Tensor,
    variances: Tensor,
    noise: Tensor,
    radio: Radio,
    project_los: bool = True,
) -> Tensor:
    """`path_log_likelihood` by its definition, with every covariance formed, in double precision."""
    h = radio.response(delays.double(), directions.double()).flatten(-2).mT
    los, others, eye = h[..., :1], h[..., 1:], torch.eye(h.shape[-2], dtype=torch.float64, device=z.device)
    if project_los:
        others = others - los @ (los.mH @ others) / (los.mH @ los)
    blocked = noise[..., None, None] * eye + (others * variances[..., None, 1:]) @ others.mH
    covariances = torch.stack([blocked, blocked + variances[..., None, :1] * los @ los.mH], -3)
    factor = torch.linalg.cholesky(covariances)
    white = torch.linalg.solve_triangular(
        factor, z.flatten(-2)[..., None, None, :, None].to(torch.cdouble), upper=False
    )
    logs = (math.pi * factor.diagonal(dim1=-2, dim2=-1).real.square()).log()
    return -torch.view_as_real(white).square().sum((-1, -2, -3)) - logs.sum(-1)


def example(particles: int, paths: int, dtype: torch.dtype, radio: Radio, spread: float = 0.1) -> list[Tensor]:
    """The op's tensors on the CPU, for a cloud `spread` metres wide about paths that are in z, at 42 dB at 1 m."""
    generator = torch.Generator().manual_seed(0)
    lengths = 4 + 20 * torch.rand(paths, generator=generator, dtype=torch.float64).sort().values
    angles = 2 * math.pi * torch.rand(paths, generator=generator, dtype=torch.float64)
    toward = torch.stack([angles.cos(), angles.sin()], -1)
    amplitudes = torch.randn(paths, generator=generator, dtype=torch.complex128) / lengths
    z = torch.einsum("n,nfa->fa", amplitudes, radio.response(lengths / SPEED_OF_LIGHT, toward))
    noise = z.shape[1] * 10**-4.2
    z += noise**0.5 * torch.randn(z.shape, generator=generator, dtype=z.dtype)
    offsets = lengths[:, None] * toward + spread * torch.randn((particles, 1, 2), generator=generator)
    distances = offsets.norm(dim=-1)
    noises = noise * (1 + 0.1 * torch.rand(particles, generator=generator, dtype=torch.float64))
    rest = distances / SPEED_OF_LIGHT, offsets / distances[..., None], distances**-2, noises
    return [z.to(dtype), *(x.to(dtype.to_real()) for x in rest)]


@dataclass(frozen=True)
class Report:
    """One backend on one device."""

    backend: str
    device: torch.device
    problem: str | None = None  # why it is unavailable, or what it raised
    failed: bool = False
    errors: tuple[float, ...] = ()  # in single and in double precision
    seconds: float | None = None  # of 5,000 particles and 31 paths; None if the backend is interpreted


def check_backends() -> Iterator[Report]:
    """Tries every backend, on the CPU and on the current CUDA device if there is one."""
    cpu = torch.device("cpu")
    gpu = torch.device("cuda", torch.cuda.current_device()) if torch.cuda.is_available() else cpu
    for name, device in dict.fromkeys([("cpu", cpu), ("torch", cpu), ("triton", gpu), ("cuda", gpu), ("torch", gpu)]):
        if name != "torch" and (reason := backends.unavailable(name, device)):
            yield Report(name, device, reason)
            continue
        try:
            errors = tuple(_error(name, device, dtype) for dtype in TOLERANCES)
            seconds = None if name in ("triton", "cuda") and device == cpu else _seconds(name, device)
        except Exception as failure:  # whatever a compiler or driver raises belongs in the report
            yield Report(name, device, f"{type(failure).__name__}: {failure}", True)
        else:
            holds = all(error <= limit for error, limit in zip(errors, TOLERANCES.values(), strict=True))
            yield Report(name, device, None, not holds, errors, seconds)


def _error(name: str, device: torch.device, dtype: torch.dtype) -> float:
    """The worst of the value and the gradients. The longer call takes the kernels' route for many particles."""
    radio = paper_radio()
    given = [x.requires_grad_() for x in example(1024 if device.type == "cuda" else 16, 31, dtype, radio)]
    dense = dense_log_likelihood(given[0], *(x[:4].double() for x in given[1:]), radio)  # type: ignore[call-arg, arg-type]
    wanted, errors = [dense, *torch.autograd.grad(dense.sum(), given)], []
    for count in (4, None):
        moved = [given[0].to(device), *(x[:count].to(device) for x in given[1:])]
        value = path_log_likelihood(*moved, radio.to(device), backend=name)[:4].cpu()  # type: ignore[call-arg, arg-type]
        found = [value, *torch.autograd.grad(value.sum(), given)]
        errors += [(a - b).abs().max() / b.abs().max() for a, b in zip(found, wanted, strict=True)]
    return float(torch.stack([error.detach().double() for error in errors]).max())


def _seconds(name: str, device: torch.device) -> float:
    radio, times = paper_radio(), []
    z, delays, directions, variances, noise = (x.to(device) for x in example(5000, 31, torch.complex64, radio))
    radio = radio.to(device)
    for _ in range(3 if name == "torch" else 20):
        start = time.perf_counter()
        path_log_likelihood(z, delays, directions, variances, noise, radio, backend=name)
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - start)
    return min(times)
