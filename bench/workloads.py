"""Calls of any size, through aislam and through the plain PyTorch forms that could be the fastest for them."""

import dataclasses
import math

import torch

import aislam
from aislam.axes import kronecker, phasor

CHUNK = 128  # models at a time, with which the plain forms stay in the cache


@dataclasses.dataclass(frozen=True)
class Workload:
    """Each of `items` has its models and its snapshots, and every model meets every snapshot of its item.

    With `samples` it is a call of `low_rank_log_likelihood`, and otherwise of `MultipathNormal`.
    """

    items: int = 1
    models: int = 1
    snapshots: int = 1
    paths: int = 31
    samples: int = 0
    bins: int = 81
    antennas: int = 4
    station_antennas: int = 0
    symbols: int = 0
    own_array: bool = False  # given array responses
    shared_paths: bool = False  # the models differ only in their variances
    gradients: tuple[str, ...] = ()  # of "variances", "paths" and "z"
    dtype: torch.dtype = torch.complex64

    @property
    def shape(self):
        """Of a snapshot."""
        lengths = [self.samples] if self.samples else [self.bins, self.antennas, self.station_antennas, self.symbols]
        return [length for length in lengths if length]

    def plain_forms(self):
        """By name, those that are not hopeless at this size, each with the models that it takes at a time."""
        samples = math.prod(self.shape)
        forms = {}
        if self.paths <= 2 * samples:
            forms["Woodbury" if self.samples else "Kronecker"] = _woodbury
            if not self.samples and self.snapshots > self.paths:
                forms["Woodbury"] = _formed
        if samples <= max(2 * self.paths, 16):
            forms["dense"] = _dense
        sized = {name: (form, self.models) for name, form in forms.items()}
        if self.models > CHUNK and not self.shared_paths:
            sized |= {f"{name} in chunks": (form, CHUNK) for name, form in forms.items()}
        return sized


class Call:
    """A workload's tensors. Each way to compute it gives the value [items, models, snapshots]."""

    def __init__(self, workload, device="cpu"):
        self.workload = w = workload
        generator = torch.Generator().manual_seed(0)
        real = w.dtype.to_real()

        def normal(*shape, dtype=real):
            return torch.randn(shape, generator=generator, dtype=dtype).to(device)

        def uniform(*shape):
            return torch.rand(shape, generator=generator, dtype=real).to(device)

        sets = (1, 1, 1, w.paths) if w.shared_paths else (w.items, w.models, 1, w.paths)
        self.z = normal(w.items, 1, w.snapshots, *w.shape, dtype=w.dtype)
        self.variances = uniform(w.items, w.models, 1, w.paths) / math.prod(w.shape)
        self.noise = torch.ones((), dtype=real, device=device)
        if w.samples:
            self.paths = {"responses": normal(*sets, w.samples, dtype=w.dtype)}
        else:
            # As in a filter, an item's models lie within a nanosecond, and its paths over much of the range.
            longest = 0.6 * max(w.bins, 20) / 8e8
            self.paths = {"delays": longest * uniform(sets[0], 1, 1, w.paths) + 1e-9 * uniform(*sets)}
            if w.own_array:
                self.paths["array_responses"] = normal(*sets, w.antennas, dtype=w.dtype)
            else:
                self.paths["directions"] = normal(*sets, 2)
            further = {}
            if w.station_antennas:
                self.paths["departures"] = normal(*sets, 2)
                further["station_antenna_positions"] = 0.05 * normal(w.station_antennas, 2)
            if w.symbols:
                self.paths["dopplers"] = 100 * normal(*sets)
                further["symbol_times"] = 1e-3 * torch.arange(w.symbols, dtype=real, device=device)
            frequencies = torch.linspace(-4e8, 4e8, w.bins, dtype=torch.float64, device=device)
            self.radio = aislam.Radio(frequencies, 7e9, 0.05 * normal(w.antennas, 2), [1.0] * w.bins, **further)
        groups = {"variances": [self.variances], "paths": self.paths.values(), "z": [self.z]}
        self.leaves = [tensor.requires_grad_() for name in w.gradients for tensor in groups[name]]

    def task(self, way):
        """A function that computes the value that way, and then the workload's gradients."""

        def run():
            for value in way():
                if self.leaves:
                    torch.autograd.grad(value.sum(), self.leaves)

        return run

    def op(self):
        model = {**self.paths, "variances": self.variances, "noise_variance": self.noise}
        if self.workload.samples:
            yield aislam.low_rank_log_likelihood(self.z, **model)
        else:
            yield aislam.MultipathNormal(**{"directions": None} | model, radio=self.radio).log_prob(self.z)

    def plain(self, name):
        """One of the workload's `plain_forms`, as a way that gives the value in chunks of models."""
        form, size = self.workload.plain_forms()[name]

        def way():
            z = self.z[:, 0].flatten(2)
            for first in range(0, self.workload.models, size):
                paths = {name: x[:, first : first + size, 0] for name, x in self.paths.items()}
                yield form(z, self._factors(paths), self.variances[:, first : first + size, 0])

        return way

    def _factors(self, paths):
        """[items, models, R, N] for each axis."""
        if self.workload.samples:
            return [paths["responses"]]
        radio = self.radio
        factors = [phasor(paths["delays"][..., None] * -radio.frequencies.to(self.noise.dtype))]
        if "directions" in paths:
            factors.append(phasor(paths["directions"] @ (radio.antenna_positions.T / radio.wavelength)))
        else:
            factors.append(paths["array_responses"])
        if "departures" in paths:
            factors.append(phasor(paths["departures"] @ (radio.station_antenna_positions.T / radio.wavelength)))
        if "dopplers" in paths:
            factors.append(phasor(paths["dopplers"][..., None] * radio.symbol_times))
        return factors


def _solved(matrix, sides):
    """log det(I + matrix) [..., 1], and each side's xᴴ (I + matrix)⁻¹ x [..., S]."""
    eye = torch.eye(matrix.shape[-1], device=matrix.device)
    factor = torch.linalg.cholesky_ex(matrix + eye).L
    white = torch.linalg.solve_triangular(factor, sides, upper=False)
    log_determinant = 2 * factor.diagonal(dim1=-2, dim2=-1).real.log().sum(-1, keepdim=True)
    return log_determinant, (white.real.square() + white.imag.square()).sum(-2)


def _woodbury(z, factors, variances):
    """For z [items, S, M] in noise of variance one. The Gram matrix is the product of each axis's."""
    first, *others = factors
    gram = first.conj() @ first.mT
    for factor in others:
        gram = gram * (factor.conj() @ factor.mT)
    if others:
        filtered = torch.einsum("bprf,bsfe->bprse", first.conj(), z.unflatten(-1, (first.shape[-1], -1)))
        correlation = (filtered * kronecker(others).conj()[..., None, :]).sum(-1)
    else:
        correlation = torch.einsum("bprm,bsm->bprs", first.conj(), z)
    root = variances.sqrt()[..., None]
    log_determinant, explained = _solved(gram * (root * root.mT), root * correlation)
    energy = torch.view_as_real(z).flatten(-2).norm(dim=-1).square()[:, None]
    return explained - energy - log_determinant - z.shape[-1] * math.log(math.pi)


def _formed(z, factors, variances):
    """The same from whole responses."""
    return _woodbury(z, [kronecker(factors)], variances)


def _dense(z, factors, variances):
    """The same from the covariance itself."""
    responses = kronecker(factors)
    log_determinant, quadratic = _solved((responses.mT * variances[..., None, :]) @ responses.conj(), z.mT[:, None])
    return -quadratic - log_determinant - z.shape[-1] * math.log(math.pi)
