"""Random inputs by name, and the comparison of two ways to compute the op."""

from collections.abc import Callable
from typing import NamedTuple

import torch

import aislam
from aislam.radio import TENSORS

TOLERANCE = {torch.complex64: 3e-4, torch.complex128: 1e-9}
PARTICLE = ("delays", "directions", "variances", "noise_variance")
# What counts as a unit of a gradient, so that one which should vanish is measured against the others.
UNITS = {"delays": 1e9, "dopplers": 1e-2, "symbol_times": 1e2}


def drawer(seed):
    generator = torch.Generator().manual_seed(seed)
    return lambda *shape, dtype=torch.double: torch.rand(shape, generator=generator, dtype=dtype)


def make(
    batch=(2,),
    particles=3,
    paths=5,
    bins=7,
    antennas=3,
    dims=2,
    dtype=torch.cdouble,
    reach=1e-7,
    even=False,
    station_antennas=0,
    own_arrays=False,
    symbols=0,
    given=False,
    seed=0,
):
    """The arguments of `path_log_likelihood` and of its `Radio`.

    `even` gives the symmetric band and arrays for which the CPU kernel's Gram matrix is real. `own_arrays` gives each
    index of the last batch axis its own station array. `given` puts responses in the place of the directions.
    """
    draw = drawer(seed)

    def points(*shape, size):
        drawn = size * draw(*shape)
        return drawn - drawn.flip(-2) if even else drawn

    def gains(count):
        drawn = 0.2 + draw(count, dtype=torch.cdouble)
        return drawn + drawn.flip(0) if even else drawn

    shape = (*batch, particles, paths)
    lengths = [bins, antennas, *(count for count in (station_antennas, symbols) if count)]
    paths = {
        "z": draw(*batch, *lengths, dtype=torch.cdouble) - 0.5 - 0.5j,
        "delays": reach * draw(*shape),
        "directions": 2 * draw(*shape, dims) - 1,
        "variances": draw(*shape),
        "noise_variance": 0.1 + draw(*shape[:-1]),
    }
    spectrum = gains(bins)
    radio = {
        "frequencies": 1e7 * (torch.arange(bins).double() - (bins - 1) / 2) if even else 8e8 * draw(bins) - 3e8,
        "spectrum": spectrum / spectrum.norm(),
        "antenna_positions": points(antennas, dims, size=0.05),
        "antenna_gains": gains(antennas),
    }
    if given:
        del paths["directions"]
        paths["array_responses"] = 2 * draw(*shape, antennas, dtype=torch.cdouble) - 1 - 1j
    if station_antennas:
        paths["departures"] = 2 * draw(*shape, 3) - 1
        radio["station_antenna_positions"] = points(*batch[-1:] * own_arrays, station_antennas, 3, size=0.05)
        radio["station_antenna_gains"] = gains(station_antennas) / station_antennas**0.5
    if symbols:
        paths["dopplers"] = 200 * draw(*shape) - 100
        radio["symbol_times"] = points(symbols, 1, size=1e-2)[:, 0]
    return at_precision(paths, dtype) | radio


def make_low_rank(snapshots=(2,), models=(2,), paths=4, samples=9, dtype=torch.cdouble, seed=0):
    """The arguments of `low_rank_log_likelihood`, for these leading shapes of z and of the model."""
    draw = drawer(seed)
    x = {
        "z": 2 * draw(*snapshots, samples, dtype=torch.cdouble) - 1 - 1j,
        "responses": 2 * draw(*models, paths, samples, dtype=torch.cdouble) - 1 - 1j,
        "variances": draw(*models, paths),
        "noise_variance": 0.1 + draw(*models),
    }
    return at_precision(x, dtype)


def at_precision(x, dtype):
    return {name: tensor.to(dtype if tensor.is_complex() else dtype.to_real()) for name, tensor in x.items()}


def radio_of(x):
    return aislam.Radio(carrier_frequency=7e9, **{name: x[name] for name in TENSORS if name in x})


def call(x, function=None, **options):
    """The function of these named tensors: by default the one that they were made for."""
    if "responses" in x:
        return (function or aislam.low_rank_log_likelihood)(**x, **options)
    arguments = {"directions": None} | {name: tensor for name, tensor in x.items() if name not in TENSORS}
    return (function or aislam.path_log_likelihood)(**arguments, radio=radio_of(x), **options)


def log_prob(z, **arguments):
    """`MultipathNormal` as a function for `call`."""
    return aislam.MultipathNormal(**arguments).log_prob(z)


class Entry(NamedTuple):
    """A public function, and what makes its arguments for given numbers of particles and paths."""

    function: Callable
    maker: Callable

    def make(self, device="cpu", particles=3, **sizes):
        return {name: tensor.to(device) for name, tensor in self.maker(particles=particles, **sizes).items()}

    def __call__(self, x, **options):
        return call(x, self.function, **options)


def _with_all_axes(**sizes):
    return make(**sizes, given=True, station_antennas=2, symbols=2)


def _for_the_distribution(**sizes):
    x = make(**sizes, station_antennas=2)
    return x | {"z": x["z"][:, None]}


ENTRIES = {
    "paths": Entry(aislam.path_log_likelihood, make),
    "all axes": Entry(aislam.path_log_likelihood, _with_all_axes),
    "amplitudes": Entry(aislam.path_amplitudes, _with_all_axes),
    "low rank": Entry(
        aislam.low_rank_log_likelihood, lambda particles, **sizes: make_low_rank((2, 1), (2, particles), **sizes)
    ),
    "distribution": Entry(log_prob, _for_the_distribution),
}


def differentiable(x):
    """The names of the tensors whose gradients the fused backends give."""
    unused = ("frequencies", "antenna_positions") if "array_responses" in x else ("frequencies",)
    return [name for name in x if name not in unused]


def with_gradients(x, device="cpu", wanted=None, **options):
    """The value, and by name the wanted gradients under uneven weights, on the CPU. The default is all of them."""
    wanted = wanted or differentiable(x)
    leaves = {name: tensor.detach().clone().requires_grad_(name in wanted) for name, tensor in x.items()}
    value = call({name: tensor.to(device) for name, tensor in leaves.items()}, **options).cpu()
    weights = torch.linspace(-1, 2, value.numel(), dtype=value.dtype).view(value.shape)
    gradients = torch.autograd.grad(value, [leaves[name] for name in wanted], weights)
    return {"value": value.detach()} | dict(zip(wanted, gradients, strict=True))


def assert_same(found, wanted, tolerance):
    assert found.keys() == wanted.keys()
    for name, expected in wanted.items():
        assert found[name].shape == expected.shape
        assert torch.equal(found[name].isnan(), expected.isnan()), f"{name} is off by a NaN"
        error = float((found[name] - expected).nan_to_num().abs().max())
        size = float(expected.nan_to_num().abs().max())
        assert error <= tolerance * (size + UNITS.get(name, 1)), f"{name} is off by {error:.2e} in {size:.2e}"


def assert_matches_twin(x, backend, device="cpu", wanted=None, **options):
    found = with_gradients(x, device, wanted, backend=backend, **options)
    assert_same(found, with_gradients(x, "cpu", wanted, backend="torch", **options), TOLERANCE[x["z"].dtype])


def assert_amplitudes_match_twin(x, backend, device="cpu", **options):
    moved = {name: tensor.to(device) for name, tensor in x.items()}
    found = call(moved, aislam.path_amplitudes, backend=backend, **options).cpu()
    wanted = call(x, aislam.path_amplitudes, backend="torch", **options)
    assert_same({"amplitudes": found}, {"amplitudes": wanted}, TOLERANCE[x["z"].dtype])
