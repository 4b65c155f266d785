"""The likelihood by its definition, with dense covariances, and a typical input for it."""

import math

import torch
from torch import Tensor

from ..model.features import Features
from ..model.geometry import NEAR_FIELD
from ..radio import SPEED_OF_LIGHT, Radio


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


def dense_pose_log_likelihood(
    z: Tensor,
    positions: Tensor,
    orientations: Tensor,
    stations: Tensor,
    features: Features,
    los_variance: Tensor,
    noise_variance: Tensor,
    radio: Radio,
) -> Tensor:
    """`log_likelihood` by its definition, for one snapshot of each station. It shares no geometry with the model."""
    assert features.heights is not None and features.biases is not None
    of_los = torch.zeros_like(stations[:, :1])
    sources = torch.cat([stations[:, None], features.positions], 1)[:, None]  # [J, 1, R, 2]
    heights = torch.cat([of_los, features.heights], 1)[:, None]
    biases = torch.cat([of_los, features.biases], 1)[:, None]
    of_features = features.variances[:, None].expand(-1, len(positions), -1)
    variances = torch.cat([los_variance[..., None], of_features], -1)

    # Horizontal offsets are complex numbers here, so that a turn into the mobile's frame is a product.
    offsets = torch.view_as_complex(sources - positions[:, None]) * torch.exp(-1j * orientations)[:, None]
    distances = (offsets.abs().square() + heights.square()).sqrt()
    lengths = distances + biases
    directions = torch.view_as_real(offsets / distances)
    received = variances / lengths.clamp(min=NEAR_FIELD).square()
    return dense_log_likelihood(z, lengths / SPEED_OF_LIGHT, directions, received, noise_variance, radio)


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
