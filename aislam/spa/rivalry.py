"""Holds a track that is in doubt against all the other places where the mobile may be."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..model.geometry import distance
from ..model.space import Moments
from ..model.system import Model
from .acquisition import Places


@dataclass(frozen=True)
class Rivalry:
    """A sequential test of the track's side of the stations against the best distant place.

    One snapshot often cannot tell: a half-wavelength array confuses the two ends of its axes for seconds. So the
    track's lead in each step adds up to a margin.

    Attributes:
        settled: the margin in nats that clears the track. As many behind, it leaves for the other side.
        better: nats by which a place nearby must beat it for a restart there.
        stray: metres by which a contradicted track is expected to be off.
        homing: nats by which a place nearby is put back, times log(1 + (its distance / `stray`)²). Some first paths fit
            all along a line.
        most_prior: nats that an earlier position may hold against a place.
        least_spread: pulse widths that are added to the spread of that position. Particles can collapse to a point.
        chance: nats of lead in a step that count for nothing if ranges alone give them. Their errors stay.
    """

    settled: float = 10.0
    better: float = 3.0
    stray: float = 1.0
    homing: float = 1.5
    most_prior: float = 15.0
    least_spread: float = 0.1
    chance: float = 2.0

    def strayed(self, moments: Moments) -> Moments:
        """What a contradicted track of these moments still says of the position."""
        covariance = moments.position_covariance
        return Moments(moments.mean, covariance + covariance.new_full((3,), self.stray**2).diag())

    def weighed(self, model: Model, places: Places, prior: Moments, is_firm: bool = False) -> Places:
        """The places under a round Gaussian prior. Unless it is firm, it has heavy tails."""
        variance = prior.position_covariance.trace() / model.space.axes + (self.least_spread * model.width) ** 2
        cost = distance(places.position - prior.mean.position).square() / (2 * variance)
        return places.replace(score=places.score - (cost if is_firm else cost.clamp(max=self.most_prior)))

    def compared(self, model: Model, places: Places, margin: float, is_adrift: bool) -> tuple[float, Tensor | None]:
        """The margin after these places, of which the track's is the first, and any position [3] to restart from."""
        track = places.position[0]
        is_near = self.is_near(model, track, places.position)
        elsewhere = places.score.where(~is_near, -torch.inf).max(0)
        lead = float(places.score.where(is_near, -torch.inf).max() - elsewhere.values)
        if model.bounded:
            lead = math.copysign(max(0, abs(lead) - self.chance), lead)
        if lead < 0 and not places.is_supported[elsewhere.indices]:  # reflections are no reason to leave
            lead = 0.0
        margin = min(self.settled, max(-self.settled, margin + lead))

        score = places.score - self.homing * (distance(places.position - track) / self.stray).square().log1p()
        leaves = margin <= -self.settled or (is_adrift and lead < 0)
        best = elsewhere.indices if leaves else score.where(is_near, -torch.inf).argmax()
        is_better = leaves or is_adrift or score[best] - score[0] > self.better
        return margin, places.position[best] if is_better and places.is_supported[best] else None

    @staticmethod
    def is_near(model: Model, track: Tensor, positions: Tensor) -> Tensor:
        """[...] whether positions [..., 3] are on the same side of the stations as the track's [3]."""
        return distance(positions - track) < 3 * model.width + model.los_lengths(track).min() / 2
