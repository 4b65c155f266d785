"""The delay profiles of one snapshot, which the screen, the first paths and the tail all read."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..radio import Radio
from ..spectra import DelayGrid, matched_weights, taper


def powers_of(values: Tensor) -> np.ndarray:
    """|values|², of a tensor on the host."""
    array = values.numpy()
    return array.real**2 + array.imag**2


@dataclass(frozen=True, eq=False)
class Profiles:
    """Of samples z [J, F, M], at the T lengths of a grid.

    Attributes:
        energy: [J] |z|².
        taps: [J, T, M] the power of the matched filter's output.
        matched, tapered: [J, T] its mean over the antennas, and the same under the `taper`.
    """

    z: Tensor
    energy: np.ndarray
    taps: np.ndarray
    matched: np.ndarray
    tapered: np.ndarray

    @staticmethod
    def of(z: Tensor, filters: Tensor, grid: DelayGrid) -> "Profiles":
        """Under the `filters` of a radio."""
        stations, _, channels = z.shape
        parts = grid.parts(z)
        taps = np.empty((stations, len(grid.lengths), channels), np.float64 if len(parts) == 1 else np.float32)
        sums = np.zeros((2, stations, len(grid.lengths)))
        for part in parts:
            powers = powers_of(grid.filtered(z[part] * filters))
            taps[part] = powers[0]
            sums[:, part[0]] += powers.sum(-1)
        matched, tapered = sums / channels
        return Profiles(z, powers_of(z).sum((1, 2)), taps, matched, tapered)

    @staticmethod
    def filters(radio: Radio) -> Tensor:
        """[2, 1, F, 1] the matched one and the taper."""
        pulses = radio.spectrum.detach(), taper(radio)
        return torch.stack([matched_weights(pulse.to(torch.cdouble)) for pulse in pulses])[:, None, :, None]
