"""No path is shorter than the line of sight, whether that is visible or not."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..spectra import DelayGrid, peaks
from .distributions import cauchy_residual
from .geometry import distance
from .snapshot import Aiding
from .state import State


@dataclass(frozen=True, eq=False)
class FirstPath:
    """A factor that holds the mobile within the length of each station's first path.

    The likelihood cannot: to it, a LOS that the track has missed is as good as any other unmapped path.

    Attributes:
        stations: [J, 3] metres.
        width: the pulse width in metres.
        strong: the share of the strongest peak's power that a first path must have. Sidelobes stay below it.
        clear: how many times the median of the delay profile it must be.
        slack: pulse widths by which a peak may come early, as it does when two paths interfere.
        spread: standard deviation of any further lead, in pulse widths.
        outlier: how many of those it takes for the density to turn from Gaussian to heavy-tailed.
    """

    stations: Tensor
    width: float
    strong: float = 0.2
    clear: float = 20.0
    slack: float = 0.2
    spread: float = 0.07
    outlier: float = 7.0

    def measure(self, z: Tensor, grid: DelayGrid, spectrum: Tensor) -> Tensor:
        """[J] metres: the length of the first path in z [J, F, A], or NaN if none is clear."""
        profile = grid.profile(z, spectrum)
        least = (self.strong * profile.amax(1)).maximum(self.clear * profile.median(1).values)
        found = peaks(profile) & (profile > least[:, None])
        first = found.int().argmax(1, keepdim=True)

        # The top of a parabola through the logarithms of the peak and its neighbours.
        before, at, after = (profile.roll(shift, 1).gather(1, first)[:, 0].log() for shift in (1, 0, -1))
        offset = (before - after) / (2 * (before - 2 * at + after))
        return torch.where(found.any(1), (first[:, 0] + offset) * grid.lengths[1], torch.nan)

    def residual(self, state: State, aiding: Aiding) -> Tensor:
        """[..., J] by how much the LOS would be longer than the first path, whitened."""
        lead = distance(self.stations - state.position[..., None, :]) - aiding.first_path
        errors = (lead / self.width - self.slack).clamp(min=0) / self.spread
        return self.outlier / 2**0.5 * cauchy_residual(errors / self.outlier)
