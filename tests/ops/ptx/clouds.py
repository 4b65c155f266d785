"""Particles about paths that are in z, at the paper's SNR, and how far a backend is from the dense covariance there."""

import math
from dataclasses import dataclass
from unittest import mock

import torch
from torch import Tensor

from aislam.evaluation.verification import dense_log_likelihood
from aislam.ops import gpu
from aislam.radio import SPEED_OF_LIGHT, TENSORS

from ..cases import PARTICLE, at_precision, call, radio_of

EVERYTHING = (*PARTICLE, "z", "spectrum", "antenna_gains", "antenna_positions")
VALUE_TOLERANCE = {torch.cfloat: 1e-5, torch.cdouble: 1e-13}  # for a unit of F A + |z|² / η
GRADIENT_TOLERANCE = {torch.cfloat: 5e-3, torch.cdouble: 1e-9}  # for a unit of its norm


@dataclass(frozen=True)
class Cloud:
    paths: int
    antennas: int = 4
    dims: int = 2
    dtype: torch.dtype = torch.cfloat
    project_los: bool = True
    bins: int = 20
    stations: int = 1
    particles: int = 3
    calibrated: bool = True  # whether the spectrum and the gains are rough
    even: bool = True  # whether the bins are evenly spaced, and so symmetric
    wide: bool = False  # the last particle has a delay beyond the pulse's table
    illegal: bool = False  # the first particle has a NaN
    rows: int = gpu.ROWS  # with few, a program takes several particles in turn
    gradients: tuple[str, ...] = EVERYTHING


def _radio(cloud: Cloud) -> dict[str, Tensor]:
    roughness = 0.2 * cloud.calibrated
    steps = torch.arange(cloud.bins) - (cloud.bins - 1) / 2
    if not cloud.even:
        steps += 0.5 * torch.rand(cloud.bins)
    frequencies = steps * 8e8 / (cloud.bins - 1)
    roll_off = ((frequencies.abs() - 1e8) / 3e8).clamp(0, 1)
    spectrum = torch.cos(torch.pi / 2 * roll_off) / cloud.bins**0.5
    return {
        "frequencies": frequencies,
        "spectrum": spectrum * (1 + roughness * torch.randn(cloud.bins, dtype=torch.cfloat)),
        "antenna_positions": 0.02 * torch.randn(cloud.antennas, cloud.dims),
        "antenna_gains": 1 + roughness * torch.randn(cloud.antennas, dtype=torch.cfloat),
    }


def make(cloud: Cloud) -> dict[str, Tensor]:
    """A cloud 10 cm wide, at 42 dB at 1 m. It is in double precision, but exact in single."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        x = _radio(cloud)
        sources = 36 * torch.rand(cloud.stations, 1, cloud.paths, cloud.dims) - 18
        sources[:, :, 0] *= 3 / sources[:, :, 0].norm(dim=-1, keepdim=True)
        offsets = sources - 0.1 * torch.randn(cloud.particles, 1, cloud.dims)
        distances = offsets.norm(dim=-1)
        noise = cloud.antennas * 10**-4.2
        x["delays"] = distances / SPEED_OF_LIGHT
        x["directions"] = offsets / distances[..., None]
        x["variances"] = 0.3 / distances**2
        x["noise_variance"] = noise * (0.8 + 0.4 * torch.rand(cloud.stations, cloud.particles))
        amplitudes = x["variances"][:, 0].sqrt() * torch.randn(cloud.stations, cloud.paths, dtype=torch.cfloat)
        responses = radio_of(x).response(x["delays"][:, 0], x["directions"][:, 0]).to(torch.cfloat)
        signal = torch.einsum("jn,jnfa->jfa", amplitudes, responses)
        x["z"] = signal + noise**0.5 * torch.randn_like(signal)
    if cloud.wide:
        x["delays"][-1, -1, -1] += 3e-6
    return at_precision(x, torch.cdouble)


def _evaluate(x: dict[str, Tensor], cloud: Cloud, weights: Tensor, **options) -> dict[str, Tensor]:
    """The value, and the gradients of its weighted sum."""
    leaves = {name: tensor.clone().requires_grad_(name in cloud.gradients) for name, tensor in x.items()}
    value = call(leaves, project_los=cloud.project_los, **options)
    gradients = torch.autograd.grad(value, [leaves[name] for name in cloud.gradients], weights.to(value.dtype))
    return {"value": value.detach()} | dict(zip(cloud.gradients, gradients, strict=True))


def assert_matches_dense(cloud: Cloud, backend: str) -> None:
    exact = make(cloud)
    given = exact | at_precision({name: x.clone() for name, x in exact.items() if name not in TENSORS}, cloud.dtype)
    weights = torch.linspace(0.5, 1.5, 2 * cloud.stations * cloud.particles).view(cloud.stations, cloud.particles, 2)
    legal = torch.ones_like(weights, dtype=torch.bool)
    if cloud.illegal:
        given["delays"][0, 0, -1] = math.nan
        legal[0, 0] = False
    wanted = _evaluate(exact, cloud, weights * legal, function=dense_log_likelihood)
    with mock.patch.object(gpu, "ROWS", cloud.rows):
        found = _evaluate(given, cloud, weights, backend=backend)

    energy = exact["z"].abs().square().sum((1, 2))
    scale = exact["z"][0].numel() + energy[:, None] / exact["noise_variance"]
    assert found["value"][~legal].isnan().all()
    errors = (found["value"] - wanted["value"]).abs() / scale[..., None]
    assert errors[legal].max() <= VALUE_TOLERANCE[cloud.dtype]
    for name in cloud.gradients:
        # One antenna's phase changes no covariance, so these are zero. The value's scale stands in for their norm.
        vanishes = cloud.antennas == 1 and name in ("directions", "antenna_positions")
        norm = scale.norm() if vanishes else wanted[name].norm()
        assert (found[name] - wanted[name]).norm() / norm <= GRADIENT_TOLERANCE[cloud.dtype], name
