"""A model's snapshots and their power, summed over a few paths at a time so that memory stays bounded."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..axes import Axis, complex_type, kronecker
from .legality import screen_paths
from .recomputing import recomputed

CHUNK_ELEMENTS = 1 << 20  # that the factors of the paths in hand may hold, unless one path's are more


class Model(NamedTuple):
    """With harmless numbers in place of illegal ones, and real ones at the precision of the result."""

    legal: Tensor  # [...]
    axes: list[Axis]
    variances: Tensor  # [..., R] γ
    noise: Tensor  # [...] η


def load_paths(axes: tuple[Axis, ...], variances: Tensor, noise: Tensor, real: torch.dtype) -> Model:
    paths = screen_paths(axes, variances)
    has_noise = noise.isfinite() & (noise >= 0)
    return Model(
        legal=paths.legal & has_noise,
        axes=paths.axes,
        variances=paths.variances.to(real),
        noise=torch.where(has_noise, noise, 0),
    )


def draw(model: Model, leading: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
    """[*leading, N₀, N₁, ...] z = Σₙ √γₙ aₙ hₙ + √η w, for standard complex normal a and w."""
    real = model.variances.dtype
    complex_ = complex_type(real)

    def normal(*shape: int) -> Tensor:
        return torch.randn((*leading, *shape), dtype=complex_, device=model.variances.device, generator=generator)

    amplitudes = _root(model.variances) * normal(model.variances.shape[-1])
    signal = _sum_over_paths(model.axes, amplitudes, lambda axis: axis.precise_factor(real))
    noise = _root(model.noise).to(real)[..., None, None] * normal(*signal.shape[-2:])
    return _finished(model, signal + noise)


def power(model: Model) -> Tensor:
    """[..., N₀, N₁, ...] E|z|² = η + Σₙ γₙ |hₙ|² for each sample."""
    real = model.variances.dtype
    signal = _sum_over_paths(model.axes, model.variances, lambda axis: axis.precise_factor(real).abs().square())
    return _finished(model, signal + model.noise.to(real)[..., None, None])


def _root(variances: Tensor) -> Tensor:
    """√variances, with no gradient at zero."""
    silent = variances == 0
    return torch.where(silent, 0, torch.where(silent, 1, variances).sqrt())


def _sum_over_paths(axes: list[Axis], weights: Tensor, factor_of: Callable[[Axis], Tensor]) -> Tensor:
    """[..., N₀, E] Σₙ weights[n] first[n] ⊗ others[n], for the first axis's factor and the product of the others."""

    def part(paths: slice) -> Tensor:
        first, *others = (factor_of(axis.select(paths)) for axis in axes)
        return torch.einsum("...nf,...ne->...fe", first, weights[..., paths, None] * kronecker(others))

    count = weights.shape[-1]
    band, *arrays = axes
    of_band = math.prod(band.paths.shape[:-1]) * band.length()
    of_arrays = math.prod(weights.shape[:-1]) * math.prod([axis.length() for axis in arrays])
    at_once = max(1, CHUNK_ELEMENTS // max(1, of_band + of_arrays))
    if count <= at_once:
        return part(slice(None))
    total = recomputed(part, slice(at_once))
    for first in range(at_once, count, at_once):
        total = total + recomputed(part, slice(first, first + at_once))
    return total


def _finished(model: Model, snapshots: Tensor) -> Tensor:
    """[..., N₀, E] in the snapshot's shape, with NaN for the illegal models."""
    marked = torch.where(model.legal[..., None, None], snapshots, math.nan)
    return marked.unflatten(-1, [axis.length() for axis in model.axes[1:]])
