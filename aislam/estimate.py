"""What `Slam` returns at each step."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """The MMSE estimate after one snapshot, in SI units. Until the mobile is found, its numbers are NaN.

    Attributes:
        position, velocity: [2].
        orientation: counter-clockwise from +x.
        covariance: [2, 2] of the position: the particles' spread, and what the map's uncertainty adds.
        visibility: [J] probability that each station's LOS is there.
        los_variance, noise_variance: [J] in the units of |z|², the former at 1 m.
        lost: the position is too uncertain to use, or no longer explains the signal.
    """

    time: float
    position: np.ndarray
    velocity: np.ndarray
    orientation: float
    covariance: np.ndarray
    visibility: np.ndarray
    los_variance: np.ndarray
    noise_variance: np.ndarray
    lost: bool
