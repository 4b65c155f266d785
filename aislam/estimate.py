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
        covariance: [2, 2] of the position: the particles' spread, and what the map's uncertainty and the model's
            error add.
        visibility: [J] probability that each station's LOS is there.
        los_variance, noise_variance: [J] in the units of |z|², the former at 1 m.
        lost: the position must not be used: it is too uncertain, no LOS has confirmed it, a distant place would do as
            well, or a station's first path contradicts it.
        height, vertical_velocity, height_variance: along z. The last two are zero unless the mobile flies.
        rotation: [3, 3] Rz(yaw) Ry(pitch) Rx(roll), from the mobile's frame to the world's.
        compass_bias: the measured yaw less the true one.
        clock_offsets: [J] seconds by which each station's paths come late. They are zero if the clock is synchronised.
        log_evidence: nats, log f(z_k | z_1, ..., z_k-1) less the log-density of white noise as strong as z_k. It is of
            the samples after screening and whitening, and zero if no station was heard.
        fit: [J] from 0 to 1, how well each station's first path does as the LOS of this pose, with no regard to the
            map: the share of its power in the beam towards the station, times exp(-(lag / resolution)² / 2). The lag
            is the path's length less the LOS's, and the resolution half a pulse width or 0.3 m, whichever is more. It
            is zero where no path is clear.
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
    log_evidence: float = math.nan
    fit: np.ndarray = field(default_factory=lambda: np.empty(0))
