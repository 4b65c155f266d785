"""What a run is made from."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import nn

from ..data import Recording
from ..data.planar import heights_in
from ..heights import Heights, Site
from ..model.protocols import Factor, Process
from ..radio import Radio, rms_bandwidth
from ..settings import Settings


@dataclass(frozen=True, eq=False)
class Setup:
    """The arguments of `Slam`."""

    radio: Radio
    heights: Heights
    settings: Settings
    map: nn.Module | None = None
    motion: Process | None = None
    factors: Sequence[Factor] = ()
    optimiser: torch.optim.Optimizer | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.settings, Settings):
            raise TypeError(f"settings must be an aislam.Settings, not {type(self.settings).__name__}")
        if not isinstance(self.radio, Radio) or not rms_bandwidth(self.radio) > 0:
            raise ValueError("radio must be an aislam.Radio with more than one frequency")
        if self.map is not None and not isinstance(self.map, nn.Module):
            raise TypeError(f"map must be a torch.nn.Module, not {type(self.map).__name__}")
        if self.optimiser is not None:
            self._check_optimiser(self.optimiser)

    def _check_optimiser(self, optimiser: torch.optim.Optimizer) -> None:
        if not isinstance(optimiser, torch.optim.Optimizer):
            raise TypeError(f"optimiser must be a torch.optim.Optimizer, not {type(optimiser).__name__}")
        if self.map is None:
            raise ValueError("optimiser needs a module of your own as the map")
        own = {id(parameter) for parameter in self.map.parameters()}
        if not any(id(parameter) in own for group in optimiser.param_groups for parameter in group["params"]):
            raise ValueError("optimiser holds none of the map's parameters")
        if hasattr(self.map, "assign") and self.settings.refine:
            raise ValueError("optimiser would never run, since the map has `assign`; leave it out, or turn refine off")

    @staticmethod
    def of(recording: Recording, settings: Settings) -> "Setup":
        """For a recording, with the built-in parts."""
        return Setup(recording.radio(), heights_in(recording), settings)

    @property
    def likely_angles(self) -> int:
        """How many angles to expect of the steps. Three, if nothing else would settle the space."""
        return 3 if self.settings.space == "auto" and self.heights.auto(three_angles=False) is None else 1

    def site(self, angles: int) -> Site:
        """Where everything is, given that each step measures 0, 1 or 3 angles."""
        settings = self.settings
        return self.heights.settle(settings.space, angles == 3, settings.position_spread, settings.velocity_spread)
