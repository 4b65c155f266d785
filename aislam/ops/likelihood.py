"""The public op: checks, broadcasting and dispatch."""

import math

import torch
from torch import Tensor

from ..radio import Radio
from . import backends, twin
from .inputs import Inputs
from .library import fused_log_likelihood


def path_log_likelihood(
    z: Tensor,
    delays: Tensor,
    directions: Tensor,
    variances: Tensor,
    noise_variance: Tensor,
    radio: Radio,
    *,
    project_los: bool = True,
    backend: str = "auto",
) -> Tensor:
    """log CN(z; 0, C) for P sets of R paths, with the line of sight (LOS) blocked and visible.

        C = η I + r γ₀ h₀h₀ᴴ + Π (Σ_{n≥1} γₙ hₙhₙᴴ) Π,    r = 0 and 1,

    where hₙ is `radio.response` of path n, and Π = I - h₀h₀ᴴ / |h₀|². Batch shapes `...` broadcast, and so does P.
    It is differentiable in every tensor argument, and in the radio's spectrum, gains and antenna positions.
    A particle with non-finite input, a negative variance or η ≤ 0 gives NaN, and adds nothing to any gradient.

    Args:
        z: [..., F, A] samples. complex64 or complex128 sets the precision.
        delays: [..., P, R] seconds. Path 0 is the LOS.
        directions: [..., P, R, d] from the array towards the source, in the array's frame. Used as given.
        variances: [..., P, R] amplitude variances γ, path loss included, in the units of |z|².
        noise_variance: [..., P] η per sample, in the units of |z|².
        radio: the band and the array, on the device of z.
        project_los: False sets Π = I.
        backend: "auto", or one of "torch", "cpu", "triton" and "cuda", which runs or raises.

    Returns:
        [..., P, 2] in nats: LOS blocked, LOS visible.
    """
    check_signal(z, radio)
    bins, antennas = z.shape[-2:]
    dims = radio.antenna_positions.shape[1]
    check_real("delays", delays, "[..., P, R]", 2, z)
    paths = delays.shape[-1]
    if paths == 0:
        raise ValueError("delays must hold at least one path, the line of sight")
    check_real("directions", directions, "[..., P, R, d]", 3, z, (paths, dims))
    check_real("variances", variances, "[..., P, R]", 2, z, (paths,))
    check_real("noise_variance", noise_variance, "[..., P]", 1, z)
    *batch, particles = broadcast(
        z=(*z.shape[:-2], 1),
        delays=delays.shape[:-1],
        directions=directions.shape[:-2],
        variances=variances.shape[:-1],
        noise_variance=noise_variance.shape,
    )
    real = precision(z)
    x = Inputs(
        flatten(z, z.dtype, batch, bins, antennas),
        flatten(delays, real, batch, particles, paths),
        flatten(directions, real, batch, particles, paths, dims),
        flatten(variances, real, batch, particles, paths),
        flatten(noise_variance, real, batch, particles),
        *radio_tensors(radio),
    )
    name = backends.choose(backend, z.device, backends.within_limits(paths, antennas))
    project_los = bool(project_los)
    value = twin.log_likelihood(x, project_los) if name == "torch" else fused_log_likelihood(x, project_los, name)
    return value if len(batch) == 1 else value.reshape(*batch, particles, 2)


def precision(z: Tensor) -> torch.dtype:
    """The real type that goes with z."""
    return torch.float32 if z.dtype == torch.complex64 else torch.float64


def radio_tensors(radio: Radio) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Spectrum, gains, positions in wavelengths and frequencies, in double precision where the device has it."""
    real, complex_ = (torch.float, torch.cfloat) if radio.frequencies.is_mps else (torch.double, torch.cdouble)
    positions = radio.antenna_positions.to(real) / radio.wavelength
    return radio.spectrum.to(complex_), radio.antenna_gains.to(complex_), positions, radio.frequencies.to(real)


def flatten(x: Tensor, dtype: torch.dtype, batch: list[int], *shape: int) -> Tensor:
    """x broadcast to [*batch, *shape], with the batch as one axis."""
    x = x if x.dtype == dtype else x.to(dtype)
    x = x if x.shape == (*batch, *shape) else x.expand(*batch, *shape)
    return x if len(batch) == 1 else x.reshape(math.prod(batch), *shape)


def broadcast(**shapes: tuple[int, ...]) -> list[int]:
    """The common shape, or an error that names the argument that does not fit."""
    common: list[int] = []
    for name, shape in shapes.items():
        common = [1] * (len(shape) - len(common)) + common
        for axis in range(-len(shape), 0):
            if common[axis] == 1:
                common[axis] = shape[axis]
            elif shape[axis] != common[axis] and shape[axis] != 1:
                raise ValueError(f"{name} has leading axes {list(shape)}, which do not broadcast with {common}")
    return common


def check_signal(z: Tensor, radio: Radio) -> None:
    """Raises unless z and the radio belong together."""
    if not isinstance(radio, Radio):
        raise TypeError(f"radio must be an aislam.Radio, not {type(radio).__name__}")
    radio._check()
    if not isinstance(z, Tensor) or z.dtype not in (torch.complex64, torch.complex128):
        raise TypeError(f"z must be a complex64 or complex128 tensor, not {_describe(z)}")
    shape = (radio.frequencies.shape[0], radio.antenna_positions.shape[0])
    if z.shape[-2:] != shape:
        raise ValueError(f"z must have shape [..., F, A] with F, A = {shape} as in the radio, not {list(z.shape)}")
    if radio.frequencies.device != z.device:
        raise ValueError(f"radio is on {radio.frequencies.device}, but z is on {z.device}; use radio.to(device)")


def check_real(name: str, x: Tensor, form: str, rank: int, z: Tensor, tail: tuple[int, ...] = ()) -> None:
    """Raises unless x is a real tensor beside z, with at least `rank` axes that end in `tail`."""
    if not isinstance(x, Tensor) or not x.is_floating_point():
        raise TypeError(f"{name} must be a real floating-point tensor, not {_describe(x)}")
    if x.dim() < rank or (tail and x.shape[-len(tail) :] != tail):
        ending = f" ending in {list(tail)}" if tail else ""
        raise ValueError(f"{name} must have shape {form}{ending}, not {list(x.shape)}")
    if x.device != z.device:
        raise ValueError(f"{name} is on {x.device}, but z is on {z.device}")


def _describe(x: object) -> str:
    return str(x.dtype) if isinstance(x, Tensor) else type(x).__name__
