"""The `torch` backend: plain PyTorch on any device, and the twin that every kernel is tested against.

It works in float64. Samples are in units of the noise, so C = I + Σ s h hᴴ with s = γ/η.
With a LOS, C leaves path 0 out, and `add_los` puts it back.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..axes import kronecker
from .inputs import NO_LOS, PROJECTED, Inputs
from .legality import screen_paths
from .precision import precision
from .recomputing import recomputed
from .shapes import common_shape, leading_shapes, split

CHUNK_ELEMENTS = 1 << 20  # of the largest intermediate on a CPU; other devices take 16 times as many


def value(x: Inputs, los: str) -> Tensor:
    """The log-likelihood, with the two hypotheses last if there is a LOS."""
    return _in_chunks(_value, x, los)


def amplitudes(x: Inputs, los: str) -> Tensor:
    """[..., 2, R] the paths' posterior mean amplitudes."""
    return _in_chunks(_amplitudes, x, los)


def _in_chunks(compute: Callable[[Inputs, str], Tensor], x: Inputs, los: str, whole: bool = True) -> Tensor:
    """Splits a call until its intermediates are small. The backward pass recomputes them, so memory stays bounded."""
    shapes = leading_shapes(x)
    leading = common_shape(shapes)
    models = common_shape(shapes[1:])
    paths = x.variances.shape[-1]
    lengths = x.z.shape[x.z.dim() - len(x.axes) :]
    samples = math.prod(lengths)
    of_models = math.prod(models) * paths * max(min(paths, samples), sum(lengths))
    of_pairs = math.prod(leading) * max(paths * math.prod(lengths[1:]), min(paths, samples))
    budget = CHUNK_ELEMENTS * (1 if x.z.is_cpu else 16)
    sizes = models if of_models >= of_pairs else leading
    if max(of_models, of_pairs) <= budget or math.prod(sizes) == 1:
        return compute(x, los) if whole else recomputed(compute, x, los)
    axis = next(index - len(sizes) for index, size in enumerate(sizes) if size > 1)
    size = max(1, sizes[axis] * budget // max(of_models, of_pairs))
    pieces = split(x, axis, size, (sizes[axis] + size - 1) // size)
    return torch.cat([_in_chunks(compute, piece, los, whole=False) for piece in pieces], len(leading) + axis)


class Loaded(NamedTuple):
    """A call with harmless numbers in place of illegal ones."""

    legal: Tensor  # [...]
    z: Tensor  # [..., M], not yet in units of the noise, since many models may share it
    noise: Tensor  # [...]
    snr: Tensor  # [..., R] γ/η
    factors: list[Tensor]  # [..., R, N] for each axis


def load_paths(x: Inputs) -> Loaded:
    real = torch.float64
    z = x.z.flatten(-len(x.axes))
    heard = z.isfinite()
    paths = screen_paths(x.axes, x.variances)
    has_noise = x.noise.isfinite() & (x.noise > 0)
    legal = heard.all(-1) & paths.legal & has_noise
    factors = [axis.factor(real) for axis in paths.axes]
    noise = torch.where(has_noise, x.noise, 1).to(real)
    snr = paths.variances.to(real) / noise[..., None]
    return Loaded(legal, torch.where(heard, z, 0).to(factors[0].dtype), noise, snr, factors)


def gram(factors: list[Tensor]) -> Tensor:
    """[..., R, R] K = HᴴH, the elementwise product of each axis's overlaps."""
    matrix = factors[0].conj() @ factors[0].mT
    for factor in factors[1:]:
        matrix = matrix * (factor.conj() @ factor.mT)
    return matrix


def project(factors: list[Tensor], z: Tensor) -> Tensor:
    """[..., R] Hᴴz, one axis at a time. `einsum` copies neither side where it is broadcast."""
    left = torch.einsum("...nf,...fe->...ne", factors[0].conj(), z.unflatten(-1, (factors[0].shape[-1], -1)))
    for factor in factors[1:]:
        left = (left.unflatten(-1, (factor.shape[-1], -1)) * factor.conj()[..., None]).sum(-2)
    return left[..., 0]


class Factorised:
    """LU factors of matrices [..., N, N]."""

    def __init__(self, matrix: Tensor) -> None:
        self.factor, self.pivots, _ = torch.linalg.lu_factor_ex(matrix)

    def log_determinant(self) -> Tensor:
        return self.factor.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)

    def solve(self, sides: Tensor) -> Tensor:
        """matrix⁻¹ sides, for sides [..., N]. Those that share a matrix become columns of one system."""
        batch = self.factor.shape[:-2]
        leading = common_shape([tuple(batch), tuple(sides.shape[:-1])])
        padded = [1] * (len(leading) - len(batch)) + list(batch)
        shared = [axis for axis, size in enumerate(padded) if size == 1]
        last = [axis - len(shared) for axis in range(len(shared))]
        moved = sides.expand(*leading, sides.shape[-1]).movedim(shared, last)
        columns = moved.reshape(*batch, sides.shape[-1], math.prod([leading[axis] for axis in shared]))
        solved = torch.linalg.lu_solve(self.factor, self.pivots, columns)
        return solved.reshape(moved.shape).movedim(last, shared)


class Solved(NamedTuple):
    """What C does to z, and to the LOS. The last is None without one."""

    base: Tensor  # [...] log CN(z; 0, ηC)
    correlation: Tensor  # [..., R] c = Hᴴz
    remainder: Tensor  # [..., R] q = HᴴC⁻¹z
    overlap: Tensor | None  # [..., R] HᴴC⁻¹h₀


def solve(loaded: Loaded, los: str) -> Solved:
    """By Woodbury's identity, or from C itself where paths outnumber samples."""
    factors = loaded.factors
    paths = loaded.snr.shape[-1]
    samples = loaded.z.shape[-1]
    snr = loaded.snr if los == NO_LOS else torch.nn.functional.pad(loaded.snr[..., 1:], (1, 0))
    root = loaded.noise.sqrt()[..., None]
    correlation = project(factors, loaded.z) / root
    eye = torch.eye(min(paths, samples), dtype=snr.dtype, device=snr.device)
    overlap = None
    if paths <= samples:
        # HᴴC⁻¹ = (I + K diag(s))⁻¹Hᴴ. That needs no square root, so zero variance has a gradient.
        matrix = gram(factors)
        factorised = Factorised(eye + matrix * snr[..., None, :])
        remainder = factorised.solve(correlation)
        explained = (correlation.conj() * remainder).real * snr
        quadratic = _square(loaded.z).sum(-1) / loaded.noise - explained.sum(-1)
        if los != NO_LOS:
            overlap = factorised.solve(matrix[..., 0])
    else:
        responses = kronecker(factors)
        factorised = Factorised(eye + (responses.mT * snr[..., None, :]) @ responses.conj())
        whitened = factorised.solve(loaded.z / root)
        remainder = project([responses], whitened)
        quadratic = (loaded.z.conj() * whitened / root).real.sum(-1)
        if los != NO_LOS:
            overlap = project([responses], factorised.solve(responses[..., 0, :]))
    base = -quadratic - factorised.log_determinant() - samples * (math.pi * loaded.noise).log()
    return Solved(base, correlation, remainder, overlap)


class Los(NamedTuple):
    """The LOS, as it is seen when it is visible, and as C leaves it. All are [...]."""

    correlation: Tensor
    energy: Tensor
    remainder: Tensor  # q₀ = h₀ᴴC⁻¹z
    pivot: Tensor  # k₀ = h₀ᴴC⁻¹h₀


def add_los(loaded: Loaded, solved: Solved, los: str) -> Los:
    """Under the projection no other path takes anything from it. One with no response projects nothing."""
    assert solved.overlap is not None
    energy = _square(loaded.factors[0][..., 0, :]).sum(-1)
    for factor in loaded.factors[1:]:
        energy = energy * _square(factor[..., 0, :]).sum(-1)
    silent = energy == 0
    # Rounding can take the pivot to zero or below.
    pivot = torch.maximum(solved.overlap[..., 0].real, torch.finfo(energy.dtype).eps * energy)
    remainder = solved.remainder[..., 0]
    if los == PROJECTED:
        return Los(solved.correlation[..., 0], energy, remainder, torch.where(silent, 1, pivot))
    return Los(remainder, pivot, remainder, pivot)


def _value(x: Inputs, los: str) -> Tensor:
    loaded = load_paths(x)
    solved = solve(loaded, los)
    if los == NO_LOS:
        return torch.where(loaded.legal, solved.base, math.nan).to(precision(x.z))
    own = add_los(loaded, solved, los)
    blocked = solved.base
    if los == PROJECTED:
        # The same as giving the LOS infinite variance, then taking it back out.
        energy = torch.where(own.energy == 0, 1, own.energy)
        taken = _square(own.remainder) / own.pivot - own.pivot.log()
        blocked = blocked + taken - (_square(own.correlation) / energy - energy.log())
    # A path with energy k and correlation q adds s|q|²/(1 + sk) - log(1 + sk).
    snr = loaded.snr[..., 0]
    visible = blocked + snr * _square(own.correlation) / (1 + snr * own.energy) - (snr * own.energy).log1p()
    return torch.where(loaded.legal[..., None], torch.stack([blocked, visible], -1), math.nan).to(precision(x.z))


def _amplitudes(x: Inputs, los: str) -> Tensor:
    loaded = load_paths(x)
    solved = solve(loaded, los)
    own = add_los(loaded, solved, los)
    assert solved.overlap is not None
    snr = loaded.snr[..., 0]
    visible = snr * own.correlation / (1 + snr * own.energy)
    of_los = torch.stack([torch.zeros_like(visible), visible], -1)[..., None]
    # The others explain what the LOS leaves. Under the projection it takes all that it can, even when it is blocked.
    taken = (own.remainder / own.pivot)[..., None, None].expand_as(of_los) if los == PROJECTED else of_los
    of_others = loaded.snr[..., None, 1:] * (solved.remainder[..., None, 1:] - solved.overlap[..., None, 1:] * taken)
    means = torch.cat([of_los, of_others], -1) * loaded.noise.sqrt()[..., None, None]
    return torch.where(loaded.legal[..., None, None], means, complex(math.nan, math.nan)).to(x.z.dtype)


def _square(x: Tensor) -> Tensor:
    return x.real.square() + x.imag.square()
