"""Converts to and from the user's signal scale."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..spectra import noise_floor
from .batch import Value
from .snapshot import Snapshot
from .system import Model


@dataclass(frozen=True, eq=False)
class Scale(Value):
    """Inside aislam each station's samples count in an amplitude [J] of their own, which is zero until it is heard.

    Until then its features are shown in the amplitude that it had in a loaded map, if there is one: `of_map` [J].
    """

    amplitude: Tensor
    of_map: Tensor | None = None

    @cached_property
    def _divisor(self) -> Tensor:
        return torch.where(self.amplitude > 0, self.amplitude, 1)

    @cached_property
    def is_settled(self) -> bool:
        """Whether every station has its amplitude."""
        return bool(self.amplitude.all())

    def samples_inwards(self, z: Tensor) -> Tensor:
        """Of the user's samples [J, F, A]."""
        return z / self._divisor[:, None, None]

    def variances_inwards(self, variances: Tensor) -> Tensor:
        """Of the user's variances [J, n]."""
        return variances / self._divisor.square()[:, None]

    def variances_outwards(self, variances: Tensor) -> Tensor:
        """The inverse of `variances_inwards`."""
        return variances * self.amplitude.square()[:, None]

    def features_outwards(self, variances: Tensor) -> Tensor:
        """The same for the map's variances [J, D]."""
        amplitude = self.amplitude if self.of_map is None else self.amplitude.where(self.amplitude > 0, self.of_map)
        return variances * amplitude.square()[:, None]


@dataclass(frozen=True)
class GivenUnits:
    """Takes samples and the map's variances at the scale that they come in, as the paper does."""

    def amplitude(self, model: Model, snapshot: Snapshot) -> Tensor:
        """[J] the amplitude that is to count as 1, from a station's first snapshot."""
        return torch.ones_like(model.stations[:, 0])

    def map_unit(self, model: Model, snapshot: Snapshot, position: Tensor) -> Tensor:
        """[J] the variance that the map is to call 1, from a station's first snapshot and the position [3] there."""
        return torch.ones_like(model.stations[:, 0])


@dataclass(frozen=True)
class NaturalUnits(GivenUnits):
    """Samples count in their first noise floor, and the map in a LOS that carries all of the first snapshot.

    Attributes:
        least_floor: of the snapshot's energy, for samples that have no noise.
    """

    least_floor: float = 1e-9

    def amplitude(self, model: Model, snapshot: Snapshot) -> Tensor:
        """As in `GivenUnits`."""
        floor = noise_floor(snapshot.z, model.radio, model.grid)
        return floor.maximum(self.least_floor * snapshot.energy).sqrt()

    def map_unit(self, model: Model, snapshot: Snapshot, position: Tensor) -> Tensor:
        """As in `GivenUnits`."""
        return snapshot.energy / model.gain(model.los_lengths(position))


def adopted(own: Tensor, proposed: Tensor, heard: Tensor) -> Tensor:
    """[J] the units that stations have, and the proposed ones for those that are heard for the first time."""
    return torch.where(heard & (own == 0), proposed, own)
