"""Catches a track that has taken a reflection for the LOS.

With one station in sight, shifting the track and the map together turns any feature into the station, and the
likelihood stays the same. What tells them apart is that no path is shorter than the LOS.
"""

import torch
from torch import Tensor

from .objective import Evidence
from .window import Window

EARLIER = 0.25  # pulse widths
STRONG = 0.3  # of the LOS's power
NEAR = 4.0  # metres from the station


def true_los(window: Window, sources: Tensor, evidence: Evidence, width: float) -> tuple[int, int, Tensor] | None:
    """The station and slot of a strong feature that precedes the only LOS, and the shift [2] that makes it the LOS."""
    seen = (window.visibility > 0.5) & window.heard
    if int(seen.any(0).sum()) != 1 or window.known.any():
        return None
    j = int(seen.any(0).int().argmax())
    positions, own = window.poses[:, 0, :2], sources[j]
    lengths = ((own[:, :2] - positions[:, None]).square().sum(-1) + own[:, 2]).sqrt() + own[:, 3]
    weights = evidence.freedom[:, j] * seen[:, j, None]
    steps = weights.sum(0)
    lead = (weights * (lengths[:, :1] - lengths)).sum(0) / steps.clamp(min=1e-9)
    strong = (evidence.power[:, j] * seen[:, j, None]).sum(0)
    candidate = (
        (strong > STRONG * strong[0]) & ((own[:, :2] - own[0, :2]).norm(dim=1) < NEAR) & (lead > EARLIER * width)
    )
    if not candidate.any():
        return None
    n = int(torch.where(candidate, lead, 0).argmax())
    centre = weights[:, n] @ positions / steps[n]
    level = torch.nn.functional.normalize(own[n, :2] - centre, dim=0) * (weights[:, n] @ lengths[:, n] / steps[n])
    return j, n - 1, own[0, :2] - (centre + level)
