"""From the formats of version 2 to those of version 3.

Version 2 had synchronised clocks and one antenna at each station, so its maps and recordings need no change.
"""

import numpy as np

from .schema import Arrays

SETTINGS = {"clock": "synchronised"}  # what a run did, before that became a setting


def migrate_state(old: Arrays) -> dict[str, np.ndarray]:
    """A state in which no first path has been taken for a LOS by its strength."""
    new = {name: old[name] for name in old}
    new["usual_first"] = np.zeros_like(old["usual_los"])
    for group in ("window", "waiting"):
        if f"{group}.heard" in old:
            new[f"{group}.first_is_los"] = np.zeros_like(old[f"{group}.heard"])
    return new


def migrate_track(old: Arrays) -> dict[str, np.ndarray]:
    """The fields that a track has gained."""
    zero = 0 * old["visibility"]  # NaN in the rows that have no estimate
    return {"clock_offsets": zero, "smoothed_clock_offsets": zero}
