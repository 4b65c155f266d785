"""Which precision a call is computed in, and what is said of an input that has too little."""

import torch
from torch import Tensor

from ..tensor_checks import warn_the_caller
from .inputs import Inputs

PHASE_ERROR = 2e-5  # turns, at an axis's ends, that rounding a coordinate to float32 may cost
SINGLE_RANGE = (1e-30, 1e30)  # where float32 has room for a variance, and for signals about it
LOUDEST = 1e7  # |z|²/η or Σγ|h|²/η, above which float32 errs by about a nat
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
    return largest_finite(noise) <= SINGLE_RANGE[1] and largest_finite(1 / noise) <= 1 / SINGLE_RANGE[0]


def holds_variances(variances: Tensor) -> bool:
    """Whether float32 has the range for the largest variance. Any that it loses beside that one do not matter."""
    largest = largest_finite(variances)
    return largest == 0 or SINGLE_RANGE[0] <= largest <= SINGLE_RANGE[1]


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
    if x.variances.dtype == torch.float64 and not holds_variances(x.variances):
        return False
    return x.noise.dtype != torch.float64 or holds_noise(x.noise)


def warn_of_loud_signal() -> None:
    """For a call in float32 with a snapshot or a model above `LOUDEST`."""
    warn_the_caller(
        "|z|² or the paths' total power is over 70 dB above noise_variance, where complex64 can err by many nats; "
        'pass z as complex128, or in SLAM set precision="float64"'
    )
