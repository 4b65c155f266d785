"""Dense multipath, taken as noise that is stronger at some delays than at others."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..spectra import DelayGrid


@dataclass(frozen=True)
class Clutter:
    """Whitens a snapshot over delay. That only scales each path, so the likelihood stays as it is.

    One antenna cannot tell apart the paths that arrive together. Where they crowd, any feature finds energy to follow,
    and drags the track along. With p the delay profile over its median, the power at each delay is divided by

        exp(blurred log(1 + p)),    over the median of that.

    The logarithm flattens a crowd of paths, and leaves a lone one standing.

    Attributes:
        blur: standard deviation of the Gaussian kernel, in pulse widths.
        most_exponent: of the likelihood. A crowd is the same from step to step, which noise is not.
    """

    blur: float = 2.0
    most_exponent: float = 0.25

    def whiten(self, z: Tensor, grid: DelayGrid, spectrum: Tensor, width: float) -> Tensor:
        """Samples [J, F, A] after the whitening, under a pulse of this width in metres."""
        profile = grid.profile(z, spectrum)
        logs = (profile / profile.median(1, keepdim=True).values.clamp(min=1e-300)).log1p()
        blurred = torch.from_numpy(grid.blurred(logs.numpy(), self.blur * width))
        excess = (blurred - blurred.median(1, keepdim=True).values).clamp(min=0)
        return grid.weighted(z, (-excess / 2).exp())
