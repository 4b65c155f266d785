"""Random inputs, and the comparison of two ways to compute the op."""

import torch

import aislam

TOLERANCE = {torch.complex64: 3e-4, torch.complex128: 1e-9}


def make(
    batch=(2,), particles=3, paths=5, bins=7, antennas=3, dims=2, dtype=torch.cdouble, reach=1e-7, even=False, seed=0
):
    """z, delays, directions, variances, noise, spectrum, gains, antenna positions and frequencies.

    `even` gives the symmetric band and array for which the CPU kernel's Gram matrix is real.
    """
    generator = torch.Generator().manual_seed(seed)

    def draw(*shape, dtype=torch.double):
        return torch.rand(shape, generator=generator, dtype=dtype)

    shape = (*batch, particles, paths)
    real = reach * draw(*shape), 2 * draw(*shape, dims) - 1, draw(*shape), 0.1 + draw(*shape[:-1])
    z = (draw(*batch, bins, antennas, dtype=torch.cdouble) - 0.5 - 0.5j).to(dtype)
    spectrum, gains = (0.2 + draw(n, dtype=torch.cdouble) for n in (bins, antennas))
    array, frequencies = 0.05 * draw(antennas, dims), 8e8 * draw(bins) - 3e8
    if even:
        spectrum, gains, array = spectrum + spectrum.flip(0), gains + gains.flip(0), array - array.flip(0)
        frequencies = 1e7 * (torch.arange(bins, dtype=torch.double) - (bins - 1) / 2)
    return [z, *(x.to(dtype.to_real()) for x in real), spectrum / spectrum.norm(), gains, array, frequencies]


def call(tensors, function=aislam.path_log_likelihood, **options):
    *paths, spectrum, gains, array, frequencies = tensors
    return function(*paths, aislam.Radio(frequencies, 7e9, array, spectrum, gains), **options)


def with_gradients(tensors, device="cpu", count=8, **options):
    """The value, and the gradients of the first `count` tensors under uneven weights, on the CPU."""
    leaves = [x.detach().clone().requires_grad_(n < count) for n, x in enumerate(tensors)]
    value = call([x.to(device) for x in leaves], **options).cpu()
    weights = torch.linspace(-1, 2, value.numel(), dtype=value.dtype).view(value.shape)
    return [value.detach(), *torch.autograd.grad(value, leaves[:count], weights)]


def assert_same(found, wanted, tolerance):
    # Delays are in nanoseconds here, so that a gradient which should vanish is measured against the others.
    units = [1, 1, 1e9, *[1] * 6]
    for n, (a, b, unit) in enumerate(zip(found, wanted, units, strict=False)):
        assert a.shape == b.shape
        error, size = float((a - b).abs().max()), float(b.abs().max())
        assert error <= tolerance * (size + unit), f"output {n} is off by {error:.2e} in {size:.2e}"


def assert_matches_twin(tensors, backend, device="cpu", count=8, **options):
    found = with_gradients(tensors, device, count, backend=backend, **options)
    assert_same(found, with_gradients(tensors, "cpu", count, backend="torch", **options), TOLERANCE[tensors[0].dtype])
