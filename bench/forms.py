"""Other ways to compute the likelihood in PyTorch. Each takes the op's tensors for one snapshot, and a radio."""

import math

import torch

from aislam.radio import array_response, frequency_response


def _woodbury(gram, correlation, z, noise):
    """For the Gram matrix and correlations of columns that already carry their amplitudes."""
    eye = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    factor = torch.linalg.cholesky(eye + gram / noise[:, None, None])
    white = torch.linalg.solve_triangular(factor, correlation[..., None], upper=False)
    explained = white.abs().square().sum((1, 2)) / noise
    log_determinant = 2 * factor.diagonal(dim1=1, dim2=2).real.log().sum(1) + z.numel() * (math.pi * noise).log()
    return (explained - z.abs().square().sum()) / noise - log_determinant


def _both(gram, correlation, z, noise):
    return torch.stack([_woodbury(gram[:, n:, n:], correlation[:, n:], z, noise) for n in (1, 0)], 1)


def _columns(delays, directions, variances, radio):
    responses = frequency_response(radio, delays)[..., :, None] * array_response(radio, directions)[..., None, :]
    return (responses.flatten(2) * variances.sqrt()[..., None]).mT


def published(z, delays, directions, variances, noise, radio):
    """As the paper has it: the M×R factor U, its Gram matrix, and a solve for each hypothesis. No LOS projection."""
    u = _columns(delays, directions, variances, radio)
    return _both(u.mH @ u, u.mH @ z.flatten(), z, noise)


def kronecker(z, delays, directions, variances, noise, radio):
    """The same, with inner products taken over frequencies and antennas apart."""
    over_f, over_a = frequency_response(radio, delays), array_response(radio, directions) * variances.sqrt()[..., None]
    gram = (over_f.conj() @ over_f.mT) * (over_a.conj() @ over_a.mT)
    correlation = ((over_f.conj() @ z) * over_a.conj()).sum(-1)
    return _both(gram, correlation, z, noise)


def low_rank_normal(z, delays, directions, variances, noise, radio):
    """torch.distributions on the real embedding."""
    u, sample, values = _columns(delays, directions, variances, radio), torch.cat([z.real, z.imag]).flatten(), []
    for v in (u[..., 1:], u):
        factor = torch.cat([torch.cat([v.real, -v.imag], 2), torch.cat([v.imag, v.real], 2)], 1) / math.sqrt(2)
        diagonal = noise[:, None].expand(-1, len(sample)) / 2
        normal = torch.distributions.LowRankMultivariateNormal(0 * sample, factor, diagonal, validate_args=False)
        values.append(normal.log_prob(sample))
    return torch.stack(values, 1)
