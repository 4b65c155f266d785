"""What `Slam` returns at each step."""

import math
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """The MMSE estimate after one snapshot, in SI units. Until the mobile is found, its numbers are NaN.

    Attributes:
        position, velocity: [2] along x and y.
        orientation: the yaw, counter-clockwise from +x.
        covariance: [2, 2] of the position: the particles' spread, and what the map's uncertainty adds.
        visibility: [J] probability that each station's LOS is there.
        los_variance, noise_variance: [J] in the units of |z|², the former at 1 m.
        lost: the position is too uncertain to use, or no longer explains the signal.
        height, vertical_velocity, height_variance: along z. The last two are zero unless the mobile flies.
        rotation: [3, 3] Rz(yaw) Ry(pitch) Rx(roll), from the mobile's frame to the world's.
        compass_bias: the measured yaw less the true one.
        clock_offsets: [J] seconds by which each station's paths come late. They are zero if the clock is synchronised.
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
    height: float = math.nan
    vertical_velocity: float = math.nan
    height_variance: float = math.nan
    rotation: np.ndarray = field(default_factory=lambda: np.full((3, 3), np.nan))
    compass_bias: float = math.nan
    clock_offsets: np.ndarray = field(default_factory=lambda: np.empty(0))
