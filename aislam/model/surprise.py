"""Keeps a path that the map lacks from pulling the track."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..spectra import DelayGrid


@dataclass(frozen=True)
class Surprise:
    """Lowers a station's exponent β while the estimate leaves a strong path of it unexplained.

    Reflections appear at full strength from one step to the next. Until one is mapped, any pose that lays a feature on
    it gains its whole SNR, and with a free clock the LOS hardly resists. With s the SNR of the strongest such path,

        1 / β' = 1 / β + s / bearable,

    so no pose gains more than `bearable` from it.

    Attributes:
        bearable: nats.
        narrow: pulse widths. A prediction that is wider misses mapped paths too, so the filter then leaves β as it is.
    """

    bearable: float = 10.0
    narrow: float = 0.3

    def exponent(self, exponent: Tensor, residual: Tensor, noise: Tensor, grid: DelayGrid, spectrum: Tensor) -> Tensor:
        """[...] β' for exponents β [...], and residuals [..., F, M] under noise variances [...]."""
        channels = residual.shape[-1]
        peak = channels * grid.profile(residual.to(torch.cfloat), spectrum).amax(-1) / noise

        # Noise alone sums to a Gamma variable over the M channels, whose peak over T cells stays near this.
        rarity = math.log(len(grid.lengths))
        usual = channels + math.sqrt(2 * channels * rarity) + rarity
        snr = (peak - usual).clamp(min=0).nan_to_num(0).to(exponent)
        return 1 / (1 / exponent + snr / self.bearable)
