"""The `torch` backend: plain PyTorch on any device, and the twin that every kernel is tested against."""

import math

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..radio import phasor
from .inputs import Inputs

CHUNK_ELEMENTS = 1 << 20  # of the largest intermediate on a CPU; other devices take 16 times as many


def log_likelihood(x: Inputs, project_los: bool) -> Tensor:
    """[B, P, 2], in chunks that the backward pass recomputes, so that memory stays bounded."""
    batch, particles, paths = x.delays.shape
    budget = CHUNK_ELEMENTS * (1 if x.z.is_cpu else 16)
    size = max(1, budget // (paths * max(paths, *x.z.shape[1:])))
    if batch * particles <= size:
        return _evaluate(project_los, *x)
    # torch.func has no checkpointing.
    recompute = torch.is_grad_enabled() and not torch._C._are_functorch_transforms_active()

    def chunk(*tensors: Tensor) -> Tensor:
        if recompute:
            return checkpoint(_evaluate, project_los, *tensors, *x[5:], use_reentrant=False, preserve_rng_state=False)
        return _evaluate(project_los, *tensors, *x[5:])

    rows = zip(*(tensor.split(max(1, size // particles)) for tensor in x[:5]), strict=True)
    return torch.cat(
        [
            torch.cat([chunk(z, *parts) for parts in zip(*(t.split(size, 1) for t in rest), strict=True)], 1)
            for z, *rest in rows
        ]
    )


def _evaluate(project_los: bool, *tensors: Tensor) -> Tensor:
    x = Inputs(*tensors)
    real = x.frequencies.dtype  # double wherever the device has it
    heard = x.z.isfinite().flatten(1).all(1)
    good = (x.delays.isfinite() & x.directions.isfinite().all(-1) & x.variances.isfinite() & (x.variances >= 0)).all(-1)
    good = good & x.noise.isfinite() & (x.noise > 0) & heard[:, None]
    z = torch.where(heard[:, None, None], x.z, 0).to(x.spectrum.dtype)
    noise = torch.where(good, x.noise, 1).to(real)
    delays, variances = (torch.where(good[..., None], t, 0).to(real) for t in (x.delays, x.variances))
    directions = torch.where(good[..., None, None], x.directions, 0).to(real)

    # A response is the Kronecker product of these two, so its inner products factorise.
    over_f = x.spectrum / x.spectrum.norm() * phasor(-x.frequencies * delays[..., None])
    over_a = x.gains / x.gains.norm() * phasor((directions[..., None, :] * x.positions).sum(-1))
    gram = (over_f.conj() @ over_f.mT) * (over_a.conj() @ over_a.mT)
    correlation = ((over_f.conj() @ z[:, None]) * over_a.conj()).sum(-1) / noise.sqrt()[..., None]
    snr = variances / noise[..., None] * (x.spectrum.norm() * x.gains.norm()).square()

    # Woodbury over paths 1 and up. I + K diag(snr) needs no square root, so zero variance has a gradient.
    eye = torch.eye(gram.shape[-1] - 1, dtype=real, device=z.device)
    factor, pivots, _ = torch.linalg.lu_factor_ex(eye + gram[..., 1:, 1:] * snr[..., None, 1:])
    sides = torch.stack([correlation[..., 1:], gram[..., 1:, 0]], -1)
    forms = sides.mH @ (snr[..., 1:, None] * torch.linalg.lu_solve(factor, pivots, sides))
    blocked = (
        forms[..., 0, 0].real
        - _square(z).sum((1, 2))[:, None] / noise
        - factor.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)
        - z.shape[1] * z.shape[2] * (math.pi * noise).log()
    )

    # What those paths leave of the line of sight, and of its correlation.
    pivot = (1 - forms[..., 1, 1].real).clamp(min=torch.finfo(real).eps)
    power = _square(correlation[..., 0] - forms[..., 1, 0])
    if project_los:  # the same as giving it infinite variance, then taking it back out
        blocked = blocked + power / pivot - pivot.log() - _square(correlation[..., 0])
        pivot, power = torch.ones_like(pivot), _square(correlation[..., 0])
    los = snr[..., 0]
    visible = blocked + los * power / (1 + los * pivot) - (los * pivot).log1p()
    return torch.where(good[..., None], torch.stack([blocked, visible], -1), math.nan).to(x.noise.dtype)


def _square(x: Tensor) -> Tensor:
    return x.real.square() + x.imag.square()
