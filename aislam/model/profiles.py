"""The delay profiles of one snapshot, which the screen, the first paths and the tail all read."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..radio import Radio
from ..spectra import DelayGrid, matched_weights, mean_power, taper
from .snapshot import signal_energy


@dataclass(frozen=True, eq=False)
class Profiles:
    """Of samples z [J, F, M], at the T lengths of a grid.

    Attributes:
        energy: [J] |z|².
        taps: [J, T, M] the matched filter's output.
        matched, tapered: [J, T] as `DelayGrid.profile` and `tapered_profile` give them.
    """

    z: Tensor
    energy: Tensor
    taps: Tensor
    matched: Tensor
    tapered: Tensor

    @staticmethod
    def of(z: Tensor, filters: Tensor, grid: DelayGrid) -> "Profiles":
        """Under the `filters` of a radio."""
        both = grid.filtered(z * filters)
        matched, tapered = mean_power(both).unbind()
        return Profiles(z, signal_energy(z), both[0], matched, tapered)

    @staticmethod
    def filters(radio: Radio) -> Tensor:
        """[2, 1, F, 1] the matched one and the taper."""
        pulses = radio.spectrum.detach(), taper(radio)
        return torch.stack([matched_weights(pulse.cdouble()) for pulse in pulses])[:, None, :, None]
