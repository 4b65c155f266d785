"""From the formats of version 3 to those of version 4.

Version 3 had no referee, no screen and no diffuse tail. Its maps and recordings need no change.
"""

import numpy as np

from .schema import Arrays

SETTINGS = {"screen": False, "diffuse_tail": False}  # what a run did, before those became settings


def migrate_state(old: Arrays, blank: Arrays, settled: float) -> dict[str, np.ndarray]:
    """A state whose track stands as it did, with no testimony yet.

    Args:
        blank: the health and the reception of a run before its first step.
        settled: the margin of a track that is in no doubt.
    """
    new = dict(blank) | {name: old[name] for name in old}
    if "usual_first" in old and "usual_los" in old:  # with one antenna, the latter was that after the whitening
        new["usual_los"] = np.where(old["usual_first"] > 0, old["usual_first"], old["usual_los"])
    if "belief.positions" in old and "lost" in old:
        new["vouched"] = ~np.asarray(old["lost"])
        new["margin"] = settled * new["vouched"]
    return new


def migrate_track(old: Arrays) -> dict[str, np.ndarray]:
    """The fields that a track has gained, which its run did not measure."""
    return {"log_evidence": np.nan * old["times"], "fit": np.nan * old["visibility"]}
