"""All that the learner has learned so far, and what that says of a place."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from ..model.batch import Value, join
from ..model.geometry import distance
from ..model.system import Model
from ..radio import Radio
from .atlas import Atlas, Places
from .window import Window


def visits(window: Window) -> Places:
    """[W] each step as a place."""
    features = window.evidence.features
    return Places(window.steps.positions, features.power, features.leverage)


def feature_gains(model: Model, atlas: Atlas, positions: Tensor) -> Tensor:
    """[n, J, D] the energy that each feature brings to positions [n, 3], for a variance of one."""
    return model.gain(distance(atlas.sources.position - positions[:, None, None]) + atlas.sources.excess_length)


@dataclass(frozen=True, eq=False)
class Knowledge(Value):
    """The map, the recent steps, and the radio with its calibration."""

    atlas: Atlas
    window: Window | None
    radio: Radio

    @cached_property
    def places(self) -> Places:
        """Where the features were heard, in retired steps and in the window."""
        return self.atlas.places if self.window is None else join([self.atlas.places, visits(self.window)])
