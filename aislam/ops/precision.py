"""Which precision a call is computed in, and what is said of an input that has too little."""

import warnings

import torch
from torch import Tensor

from .inputs import Inputs

PHASE_ERROR = 2e-5  # turns, at an axis's ends, that rounding a coordinate to float32 may cost
NOISE_RANGE = (1e-30, 1e30)  # where float32 has room for the noise variance, and for signals about it
LOUDEST = 1e7  # |z|²/η, above which float32 errs by about a nat
SINGLE_ROUNDING = 2.0**-24


def precision(z: Tensor) -> torch.dtype:
    """The real type that goes with z."""
    return torch.float32 if z.dtype == torch.complex64 else torch.float64


def largest_finite(x: Tensor) -> float:
    """max |x| over the finite entries, or 0."""
    return float(x.detach().nan_to_num(0, 0, 0).abs().max()) if x.numel() else 0.0


def keeps_phase(coordinates: Tensor, positions: Tensor, scale: float) -> bool:
    """Whether the phases scale·coordinates·positions survive the coordinates' rounding to float32.

    A phase that all elements share changes no covariance, so only the positions' distances from their mean count.
    """
    positions = positions.double()
    centred = positions - positions.mean(-2 if positions.dim() > 1 else -1, keepdim=True)
    return SINGLE_ROUNDING * abs(scale) * largest_finite(coordinates) * largest_finite(centred) <= PHASE_ERROR


def holds_noise(noise: Tensor) -> bool:
    """Whether float32 has the range for these noise variances."""
    return largest_finite(noise) <= NOISE_RANGE[1] and largest_finite(1 / noise) <= 1 / NOISE_RANGE[0]


def single_is_enough(x: Inputs) -> bool:
    """Whether the float64 tensors beside a complex64 z can be rounded to float32 at no cost.

    That takes their values, so on a GPU, where reading one would stall the stream, the answer is no.
    """
    if not x.z.is_cpu:
        return False
    for axis in x.axes:
        rounded = axis.positions is not None and axis.paths.dtype == torch.float64
        if rounded and not keeps_phase(axis.paths, axis.positions, axis.scale):  # type: ignore[arg-type]
            return False
    return x.noise.dtype != torch.float64 or holds_noise(x.noise)


def check_16_bits(name: str, dtype: torch.dtype) -> None:
    """Refuses or warns of a tensor of 16 bits or fewer, unless they are enough for it."""
    if name == "delays" and dtype == torch.float16:
        raise TypeError("delays is float16, which holds no delay between 0 and 60 ns; compute it in float32 or float64")
    if name.endswith(("variance", "variances")) and dtype == torch.bfloat16:
        return  # it has the range of float32, and 0.4% of a variance costs under 0.01 nats
    message = f"{name} is {dtype}, which is too coarse for a radio likelihood; compute it in float32, outside autocast"
    warnings.warn(message, RuntimeWarning, stacklevel=5)


# Under torch.compile it then runs once, while tracing, and breaks no graph.
check_16_bits._dynamo_marked_constant = True  # type: ignore[attr-defined]


def warn_of_loud_signal() -> None:
    """For a call in float32 whose |z|²/η is above `LOUDEST`."""
    message = "|z|² / noise_variance is over 70 dB, where complex64 errs by nats; pass z as complex128"
    warnings.warn(message, RuntimeWarning, stacklevel=2)
