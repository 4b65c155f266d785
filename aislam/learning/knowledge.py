"""All that the learner has learned so far."""

from dataclasses import dataclass
from functools import cached_property

from ..model.batch import Value, join
from ..radio import Radio
from .atlas import Atlas, Places
from .window import Window


def visits(window: Window) -> Places:
    """[W] each step as a place."""
    features = window.evidence.features
    return Places(window.steps.positions, features.power, features.leverage)


@dataclass(frozen=True, eq=False)
class Knowledge(Value):
    """The map, the recent steps, and the radio with its calibration."""

    atlas: Atlas
    window: Window | None
    radio: Radio

    def with_atlas(self, atlas: Atlas) -> "Knowledge":
        """With another atlas. If that has the same places, they are not joined again."""
        changed = self.replace(atlas=atlas)
        if atlas.places is self.atlas.places:
            vars(changed)["places"] = self.places
        return changed

    @cached_property
    def places(self) -> Places:
        """Where the features were heard, in retired steps and in the window."""
        return self.atlas.places if self.window is None else join([self.atlas.places, visits(self.window)])
