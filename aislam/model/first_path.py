"""No path is shorter than the line of sight, whether that is visible or not."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..radio import SPEED_OF_LIGHT, Radio
from ..spectra import DelayGrid, delayed, vertex, wrapped
from .clock import lateness
from .distributions import heavy_tailed
from .geometry import distance
from .profiles import Profiles
from .snapshot import Aiding
from .state import State

TINY = 1e-300


@dataclass(frozen=True, eq=False)
class FirstPath:
    """A factor that holds the mobile within the length of each station's first path.

    The likelihood cannot: to it, a LOS that the track has missed is as good as any other unmapped path.

    Attributes:
        stations: [J, 3] metres.
        width: the pulse width in metres.
        period: the unambiguous range in metres if the clock is free, since paths then wrap round it. Else None.
        equaliser: [F] weights that shorten a ringing pulse, as `equaliser` gives them, or None.
        strong: the share of the strongest peak's power that a first path must have. Sidelobes stay below it.
        clear: how many times the median of the delay profile it must be.
        slack: pulse widths by which a peak may come early, as it does when two paths interfere.
        spread: standard deviation of any further lead, in pulse widths.
        outlier: how many of those it takes for the density to turn from Gaussian to heavy-tailed.
        lag, lag_outlier: the same two, for a first path that has the strength of a LOS and comes after it.
        earliest: the share of the period by which the first path may precede the strongest.
    """

    stations: Tensor
    width: float
    period: float | None = None
    equaliser: Tensor | None = None
    strong: float = 0.2
    clear: float = 20.0
    slack: float = 0.2
    spread: float = 0.07
    outlier: float = 7.0
    lag: float = 0.15
    lag_outlier: float = 3.0
    earliest: float = 0.3

    def measure(self, profiles: Profiles, grid: DelayGrid, radio: Radio) -> Tensor:
        """[J] metres: the length of each station's first path, or NaN if none is clear."""
        pulse = radio.spectrum if self.equaliser is None else radio.spectrum * self.equaliser
        if self.period is not None and not grid.even:  # the profile's end is then no copy of what comes before zero
            margin = round(self.earliest * len(grid.lengths))
            late = delayed(profiles.z, radio.frequencies, grid.lengths[margin] / SPEED_OF_LIGHT)
            profile = np.roll(grid.profile(late, pulse).numpy(), -margin, 1)
        else:
            profile = profiles.matched if self.equaliser is None else grid.profile(profiles.z, pulse).numpy()
        return torch.from_numpy(np.array([self._first(own) for own in profile]) * grid.step)

    def _first(self, profile: np.ndarray) -> float:
        """In cells, of a profile [T]. With no zero of delay, the search starts well before its strongest peak."""
        count = len(profile)
        strongest = int(profile.argmax())
        margin = round(self.earliest * count)
        start = 0 if self.period is None else (strongest + margin) % count - 2 * margin
        median = np.partition(profile, (count - 1) // 2)[(count - 1) // 2]
        passing = np.flatnonzero(profile > max(self.strong * profile[strongest], self.clear * median))
        for cell in sorted(start + (own - start) % count for own in passing.tolist()):
            before, at, after = (float(profile[own % count]) for own in (cell - 1, cell, cell + 1))
            if at >= max(before, after):
                return cell + vertex(*(math.log(max(own, TINY)) for own in (before, at, after)))
        return math.nan

    def residual(self, state: State, aiding: Aiding) -> Tensor:
        """[..., J] by how much the LOS would be longer than the first path, or shorter if that is one; whitened."""
        lead = distance(self.stations - state.position[..., None, :]) - aiding.first_path
        if (late := lateness(state, aiding)) is not None:
            lead = self._wrapped(lead + late)
        too_long = heavy_tailed((lead / self.width - self.slack).clamp(min=0) / self.spread, self.outlier)
        if aiding.first_is_los is None:
            return too_long
        too_short = heavy_tailed((lead / self.width + self.slack).clamp(max=0) / self.lag, self.lag_outlier)
        return too_long + too_short * aiding.first_is_los

    def latest(self, position: Tensor, aiding: Aiding, shared: bool) -> Tensor:
        """[..., J] the greatest lateness that puts no LOS to positions [..., 3] after its first path, or else zero.

        It is right where the LOS is strong. With a `shared` offset, it is enough that one is.
        """
        gaps = aiding.first_path - distance(self.stations - position[..., None, :])
        if not shared:
            return gaps.nan_to_num(0)
        typical = gaps.nanmedian(-1, keepdim=True).values
        least = self._wrapped(gaps - typical).nan_to_num(torch.inf).amin(-1, keepdim=True)
        return (typical + least).nan_to_num(0).expand_as(gaps)

    def _wrapped(self, lengths: Tensor) -> Tensor:
        assert self.period is not None
        return wrapped(lengths, self.period)
