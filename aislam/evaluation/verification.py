"""Each backend against the dense covariance."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..ops import backends, low_rank_log_likelihood, path_log_likelihood
from ..radio import SPEED_OF_LIGHT, Radio
from ..simulation.scenarios import paper_radio

TOLERANCES = {torch.complex64: 2e-4, torch.complex128: 1e-9}  # of the largest value, or of the largest gradient


def dense_log_likelihood(
    z: Tensor,
    delays: Tensor,
    directions: Tensor | None,
    variances: Tensor,
    noise_variance: Tensor,
    radio: Radio,
    project_los: bool = True,
    **further: Tensor,
) -> Tensor:
    """`path_log_likelihood` by its definition, with every covariance formed, in double precision."""
    axes = len(radio.snapshot_shape)
    doubled = None if directions is None else directions.double()
    responses = radio.response(delays.double(), doubled, **further, station_axis=-3).flatten(-axes)
    los = responses[..., :1, :]
    others = responses[..., 1:, :]
    if project_los:
        others = others - (others @ los.mH) / (los @ los.mH) * los
    samples = z.flatten(-axes)[..., None, :]
    blocked = dense_low_rank(samples, others, variances[..., 1:], noise_variance)
    visible = dense_low_rank(samples, torch.cat([los, others], -2), variances, noise_variance)
    return torch.stack([blocked, visible], -1)


def dense_low_rank(z: Tensor, responses: Tensor, variances: Tensor, noise_variance: Tensor) -> Tensor:
    """`low_rank_log_likelihood` by its definition, in double precision."""
    responses = responses.to(torch.cdouble)
    eye = torch.eye(z.shape[-1], dtype=torch.float64, device=z.device)
    covariance = noise_variance[..., None, None] * eye + (responses.mT * variances[..., None, :]) @ responses.conj()
    factor = torch.linalg.cholesky(covariance)
    white = torch.linalg.solve_triangular(factor, z[..., None].to(torch.cdouble), upper=False)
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
    """The worst error of a value or a gradient, over each kind of kernel."""
    particles = 1024 if device.type == "cuda" else 16
    errors = [
        *_paper_errors(name, device, dtype, particles),
        *_further_axes_errors(name, device, dtype),
        *_low_rank_errors(name, device, dtype, paths=5, samples=24),
        *_low_rank_errors(name, device, dtype, paths=24, samples=5),
    ]
    return float(torch.stack([error.detach().double() for error in errors]).max())


def _differences(found: Tensor, wanted: Tensor, leaves: list[Tensor]) -> list[Tensor]:
    """The relative errors of a value and of its gradients."""
    own = [found.cpu(), *torch.autograd.grad(found.sum(), leaves)]
    reference = [wanted, *torch.autograd.grad(wanted.sum(), leaves, retain_graph=True)]
    return [(a - b).abs().max() / b.abs().max() for a, b in zip(own, reference, strict=True)]


def _paper_errors(name: str, device: torch.device, dtype: torch.dtype, particles: int) -> list[Tensor]:
    """Of four particles: alone, and among more, which takes the kernels' route for many."""
    radio = paper_radio()
    leaves = [x.requires_grad_() for x in example(particles, 31, dtype, radio)]
    z, *of_particles = leaves
    delays, directions, variances, noise = (x[:4].double() for x in of_particles)
    wanted = dense_log_likelihood(z, delays, directions, variances, noise, radio)
    errors = []
    for count in (4, particles):
        delays, directions, variances, noise = (x[:count].to(device) for x in of_particles)
        found = path_log_likelihood(z.to(device), delays, directions, variances, noise, radio.to(device), backend=name)
        errors += _differences(found[:4], wanted, leaves)
    return errors


def _drawn(dtype: torch.dtype, **shapes: tuple[int, ...]) -> dict[str, Tensor]:
    """Seeded tensors from 0 to 1 that need gradients. Samples and responses are complex, about 0."""
    generator = torch.Generator().manual_seed(0)
    drawn = {}
    for name, shape in shapes.items():
        if name == "z" or name.endswith("responses"):
            drawn[name] = torch.randn(shape, generator=generator, dtype=dtype).requires_grad_()
        else:
            drawn[name] = torch.rand(shape, generator=generator, dtype=dtype.to_real()).requires_grad_()
    return drawn


def _further_axes_errors(name: str, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    """With given array responses, an array at the station, and Doppler, in units that make every phase about a turn."""
    line = torch.tensor([[0.0, 0.0], [0.5, 0.0], [1.0, 0.3]])
    radio = Radio(torch.arange(5.0), SPEED_OF_LIGHT, line[:2], station_antenna_positions=line, symbol_times=[0.0, 0.7])
    of_paths = {"delays": (3, 4), "array_responses": (3, 4, 2), "departures": (3, 4, 2), "dopplers": (3, 4)}
    x = _drawn(dtype, z=radio.snapshot_shape, **of_paths, variances=(3, 4), noise_variance=(3,))
    moved: dict[str, Any] = {key: tensor.to(device) for key, tensor in x.items()}
    found = path_log_likelihood(**moved, directions=None, radio=radio.to(device), backend=name)
    doubled: dict[str, Any] = {key: t.to(torch.promote_types(t.dtype, torch.float64)) for key, t in x.items()}
    return _differences(found, dense_log_likelihood(**doubled, directions=None, radio=radio), list(x.values()))


def _low_rank_errors(name: str, device: torch.device, dtype: torch.dtype, paths: int, samples: int) -> list[Tensor]:
    x = _drawn(dtype, z=(3, 1, samples), responses=(2, paths, samples), variances=(2, paths), noise_variance=(2,))
    found = low_rank_log_likelihood(**{key: tensor.to(device) for key, tensor in x.items()}, backend=name)
    return _differences(found, dense_low_rank(**x), list(x.values()))


def _seconds(name: str, device: torch.device) -> float:
    radio = paper_radio()
    times = []
    z, delays, directions, variances, noise = (x.to(device) for x in example(5000, 31, torch.complex64, radio))
    radio = radio.to(device)
    for _ in range(3 if name == "torch" else 20):
        start = time.perf_counter()
        path_log_likelihood(z, delays, directions, variances, noise, radio, backend=name)
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - start)
    return min(times)
