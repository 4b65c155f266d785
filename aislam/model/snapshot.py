"""What is measured in one step."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .batch import Batch


def is_measured(values: Tensor) -> bool:
    """Whether any of a few numbers on the host is not NaN."""
    return not np.isnan(values.numpy()).all()


def signal_energy(z: Tensor) -> Tensor:
    """[...] |z|² of samples [..., F, A]."""
    return torch.view_as_real(z).square().sum((-1, -2, -3))


@dataclass(frozen=True, eq=False)
class Rays(Batch):
    """[..., J, K] each station's strongest paths, as seen from above.

    Attributes:
        length: metres, up to an offset that a station's rays share.
        arrival, departure: [..., J, K, H] azimuths in radians, in each of the H readings that the arrays' aliases
            allow. The arrival counts from the mobile's heading.
        precision: 1/m² with which a ray places the mobile, or zero where there is none.
    """

    length: Tensor
    arrival: Tensor
    departure: Tensor
    precision: Tensor


@dataclass(frozen=True, eq=False)
class Aiding(Batch):
    """All that a step measures but the radio's samples, in float64. Whatever was not measured is NaN.

    The filter has one step, and so no leading axes. The smoother has one for its steps.

    Attributes:
        interval: [..., 1] seconds since the step before.
        orientation: [..., 3] yaw, pitch and roll in radians.
        odometry: [..., 3] velocity in the mobile's frame in m/s, averaged over the interval.
        known_position: [..., 3] metres, given as supervision.
        rough_position, rough_velocity: [..., 3] metres and m/s, as the user said that the track starts.
        first_path: [..., J] metres, the length of the first path in each station's samples.
        extra: [..., size] for each name in the `inputs` of your processes and factors.
        turned_back: [..., J] metres of clock offset that were taken out of the samples. None if it is synchronised.
        first_is_los: [..., J] bool, whether the first path is as strong as a LOS. None unless it is a factor.
        rays: None unless single bounces are a factor.
    """

    interval: Tensor
    orientation: Tensor
    odometry: Tensor
    known_position: Tensor
    rough_position: Tensor
    rough_velocity: Tensor
    first_path: Tensor
    extra: dict[str, Tensor] = field(default_factory=dict)
    turned_back: Tensor | None = None
    first_is_los: Tensor | None = None
    rays: Rays | None = None


@dataclass(frozen=True, eq=False)
class Snapshot(Batch):
    """One step's measurement, or with a leading axis, that of several.

    Attributes:
        step: its index in the run.
        time: seconds.
        z: [J, F, M] complex samples, zero where not heard. M counts the pairs of antennas, with the station's adjacent.
        heard: [J] bool.
    """

    step: Tensor
    time: Tensor
    z: Tensor
    heard: Tensor
    aiding: Aiding

    @cached_property
    def energy(self) -> Tensor:
        """[J] |z|²."""
        return signal_energy(self.z)

    @property
    def samples(self) -> int:
        """F M, how many a station has."""
        return self.z.shape[-2] * self.z.shape[-1]

    def without(self, stations: Tensor) -> "Snapshot":
        """As if the stations where the mask [J] is true had not been heard."""
        aiding = self.aiding.replace(first_path=self.aiding.first_path.where(~stations, torch.nan))
        return self.replace(z=self.z * ~stations[:, None, None], heard=self.heard & ~stations, aiding=aiding)
