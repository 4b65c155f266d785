"""Catches a track that has taken a reflection for the LOS.

With one station in sight, shifting the track and the map together turns any feature into the station, and the
likelihood stays the same. What tells them apart is that no path is shorter than the LOS.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from ..model.batch import each
from ..model.geometry import distance, with_stations
from ..model.system import Model
from .atlas import Atlas
from .window import Window


@dataclass(frozen=True)
class LosCheck:
    """Makes the LOS of a strong feature that precedes it.

    Attributes:
        earlier: pulse widths by which the feature must precede the LOS.
        strong: the share of the LOS's power that it must have.
        near: pulse widths within which it must lie of the station.
        uncertain: pulse widths by which a path of any strength may seem to precede the LOS.
    """

    earlier: float = 0.25
    strong: float = 0.3
    near: float = 6.5
    uncertain: float = 3.0

    def has_wrapped(self, lead: float, share: float, width: float) -> bool:
        """Whether a path `lead` metres before the LOS, with this share of its variance, is really a much longer one."""
        return lead > self.near * width or (lead > self.uncertain * width and share < self.strong)

    def __call__(self, model: Model, window: Window, atlas: Atlas) -> tuple[Window, Atlas]:
        """The window and the atlas, with the LOS swapped and everything shifted if need be."""
        found = None if atlas.retired.weight else self._true_los(model, window, atlas)
        if found is None:
            return window, atlas
        j, slot, shift = found
        position = atlas.sources.position.clone()
        position[j, slot] = model.stations[j]
        excess_length = atlas.sources.excess_length.clone()
        excess_length[j, slot] = 0
        sources = atlas.sources.replace(position=position + shift, excess_length=excess_length)
        slots = atlas.slots.replace(pole=atlas.slots.pole + shift)

        def swapped(field: Tensor) -> Tensor:
            field = field.clone()
            field[:, j, [0, 1 + slot]] = field[:, j, [1 + slot, 0]]
            return field

        mobile = window.steps.mobile
        steps = window.steps.replace(mobile=mobile.replace(position=mobile.position + shift))
        window = window.replace(steps=steps, evidence=each(swapped, window.evidence))
        return window, atlas.replace(sources=sources, slots=slots)

    def _true_los(self, model: Model, window: Window, atlas: Atlas) -> tuple[int, int, Tensor] | None:
        """The station and the slot of such a feature, and the shift [3] that makes it the LOS."""
        steps = window.steps
        seen = (steps.visibility > 0.5) & steps.snapshot.heard
        if int(seen.any(0).sum()) != 1 or not steps.snapshot.aiding.known_position.isnan().all():
            return None
        j = int(seen.any(0).int().argmax())
        station = model.stations[j]
        lengths = model.lengths(with_stations(model.stations, atlas.sources), steps.positions)[:, j]
        weights = window.evidence.features.leverage[:, j] * seen[:, j, None]
        weights = weights / weights.sum(0).clamp(min=1e-9)
        lead = (weights * (lengths[:, :1] - lengths[:, 1:])).sum(0)
        power = (window.evidence.power[:, j] * seen[:, j, None]).sum(0)
        near = distance(atlas.sources.position[j] - station) < self.near * model.width
        candidates = (power[1:] > self.strong * power[0]) & near & (lead > self.earlier * model.width)
        if not candidates.any():
            return None

        # The station is on the feature's bearing, at the feature's path length, and on a level at its own height.
        slot = int(torch.where(candidates, lead, 0).argmax())
        axes = model.space.axes
        centre = weights[:, slot] @ steps.positions
        length = weights[:, slot] @ lengths[:, 1 + slot]
        reach = (length.square() - (station - centre)[axes:].square().sum()).clamp(min=0).sqrt()
        bearing = normalize((atlas.sources.position[j, slot] - centre)[:axes], dim=0)
        return j, slot, pad((station - centre)[:axes] - reach * bearing, (0, 3 - axes))
