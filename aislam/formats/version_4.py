"""From the formats of version 4 to those of version 5, and from maps of version 3 to those of version 4.

None of them had walls. A result needs no change, since it is drawn with what it has.
"""

import numpy as np

from ..walls.plan import Plan
from .schema import Arrays
from .walls import encode_walls

SETTINGS = {"ties": False, "ring_start": False, "anneal": False}  # what a run did, before those became settings


def migrate_state(old: Arrays) -> dict[str, np.ndarray]:
    """A state that was given no walls."""
    return dict(old) | encode_walls(Plan.empty())


def migrate_map(old: Arrays) -> dict[str, np.ndarray]:
    """A map with no walls."""
    return migrate_state(old) | {"walls": Plan.empty().segments}
