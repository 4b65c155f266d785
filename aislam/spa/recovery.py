"""Whether the track is lost, and where it should restart."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..model.batch import Value
from ..model.clock import lateness
from ..model.snapshot import Aiding, Snapshot, is_measured
from ..model.space import Moments
from ..model.system import Model
from .acquisition import Acquisition, Places
from .misfit import Misfit, Residuals
from .referee import Claim, Hearing, Referee
from .rivalry import Rivalry
from .sighting import Sightings, direct_paths
from .testimony import Testimony


@dataclass(frozen=True, eq=False)
class Health(Value):
    """How the track fares.

    Attributes:
        testimony, residuals: of the first paths.
        widening: [3, 3] m² that the model's error adds to the position's covariance.
        margin: nats by which the track leads every distant place, up to `Rivalry.settled`.
        vouched: a first path has agreed since the start, and since the track was last put in doubt.
        adrift: the particles have spread too far to gather on the right paths, so the track waits for a restart.
        sighted: the last step with a LOS and a sound track.
        lost: as in `Estimate`.
    """

    testimony: Testimony
    residuals: Residuals
    widening: np.ndarray
    margin: float
    vouched: bool = False
    adrift: bool = False
    sighted: int = -1
    lost: bool = False

    def expecting(self, usual: Tensor) -> "Health":
        """With these usual LOS variances [J], as a saved map has them. That map vouches for a start that is blocked."""
        return self.replace(testimony=Testimony.blank(usual), vouched=True)


@dataclass(frozen=True)
class Standing:
    """What the filter made of a step.

    Attributes:
        predicted, updated: the particles' moments before and after the snapshot.
        through_map: [3, 3] m² that the map's uncertainty adds to the position's covariance.
        visibility: [J] of each LOS.
    """

    predicted: Moments
    updated: Moments
    through_map: Tensor
    visibility: Tensor

    @cached_property
    def total(self) -> Moments:
        """The updated moments, with the map's part."""
        return Moments(self.updated.mean, self.updated.position_covariance + self.through_map)


@dataclass(frozen=True)
class Assessment:
    """The health after a step, each station's `fit` [J] as in `Estimate`, and any position [3] to restart from."""

    health: Health
    fit: np.ndarray
    rival: Tensor | None = None


@dataclass(frozen=True, eq=False)
class Monitor:
    """Sets the `lost` flag, and offers a place to restart from.

    A track falls into doubt when its prediction is too wide to hold the right paths, or when a station contradicts it.
    It is then scored against all other places in each step. It is cleared when a first path confirms it, no station
    contradicts it, and no distant place would do as well.

    Attributes:
        widest, least_widest: the position's spread past which it is of no use, in pulse widths and in metres.
        leap: how many times that a prediction must be, for the track to be adrift whatever the update makes of it.
        spread: of the position that the track restarts from, in pulse widths.
        sure: the visibility from which a LOS that is too faint for a first path confirms the track.
        far_start: [3] the initial position, if a station lies past the unambiguous range from it. It tells a track
            that knows nothing else how often each path has wrapped.
        misfit: widens the covariance, unless it is None.
    """

    widest: float = 2.0
    least_widest: float = 1.0
    leap: float = 25.0
    spread: float = 1.0
    sure: float = 0.95
    far_start: Tensor | None = None
    rivalry: Rivalry = Rivalry()
    referee: Referee = Referee()
    misfit: Misfit | None = Misfit()
    acquisition: Acquisition = Acquisition()

    def begin(self, model: Model, is_placed: bool) -> Health:
        """Before the first step. `is_placed`: the user has said where the track starts."""
        testimony = Testimony.blank(torch.zeros_like(model.stations[:, 0]))
        return Health(testimony, Residuals.blank(model), np.zeros((3, 3)), self.rivalry.settled * is_placed)

    def uncertain(self, model: Model, variance: float) -> bool:
        """Whether a position is too uncertain to use, if the trace of its covariance is so many m²."""
        return not variance < max(self.least_widest, self.widest * model.width) ** 2

    def contradicted(self, health: Health) -> bool:
        """Whether any station's objections stand."""
        return self.referee.contradicts(health.testimony)

    def assess(
        self, model: Model, health: Health, snapshot: Snapshot, sightings: Sightings, standing: Standing
    ) -> Assessment:
        """The health after a step in which the track stands so, and whether it should restart."""
        before = health
        rivalry = self.rivalry
        aiding = snapshot.aiding
        is_unsure = self.uncertain(model, standing.predicted.variance)
        has_leapt = self.uncertain(model, standing.predicted.variance / self.leap**2)
        is_wide = self.uncertain(model, standing.total.variance)
        is_held = not (is_wide or health.adrift or has_leapt)
        health, hearing = self._heard(model, health, aiding, sightings, standing, is_held)
        if is_measured(aiding.known_position):
            pinned = health.replace(margin=self.rivalry.settled, vouched=True, adrift=False, lost=False)
            return Assessment(pinned.replace(sighted=int(snapshot.step)), hearing.fit)

        is_confirmed = bool(hearing.confirms.any())
        is_contradicted = self.contradicted(health)
        is_doubted = is_unsure or (is_contradicted and not self.contradicted(before))
        is_found = ~np.isnan(hearing.lag)
        is_faint = snapshot.heard.numpy() & ~is_found  # the filter sums a LOS over steps, and may see it all the same
        vouches = hearing.vouches | (is_faint & (standing.visibility.numpy() > self.sure))
        health = health.replace(
            vouched=(health.vouched and not is_doubted) or (bool(vouches.any()) and not is_wide),
            adrift=health.adrift or has_leapt or (is_wide and not is_confirmed),
        )
        rival = None
        if is_found.any() and (is_doubted or self._is_in_doubt(health)):
            places = self._places(model, health, aiding, sightings, standing)
            margin = health.margin
            if margin >= rivalry.settled and is_doubted:  # what was known before the doubt counts once
                earlier = standing.predicted if is_unsure else rivalry.strayed(standing.total)
                places = rivalry.weighed(model, places, earlier)
                margin = 0.0
            elif margin >= rivalry.settled and health.sighted < 0 and not is_contradicted:
                places = rivalry.weighed(model, places, standing.total, is_firm=True)  # the start may be blocked
            margin, rival = rivalry.compared(model, places, margin, health.adrift)
            health = health.replace(margin=margin)

        lost = is_wide or self._is_in_doubt(health)
        is_sighted = is_confirmed and not lost and health.testimony.most_objections < 1
        health = health.replace(lost=lost, sighted=int(snapshot.step) if is_sighted else health.sighted)
        return Assessment(health, hearing.fit, rival)

    def restarted(self, model: Model, health: Health, old: Tensor, new: Tensor) -> Health:
        """The health of a track that has just left one position [3] for another. Objections stand."""
        testimony = health.testimony.restarted()
        margin = health.margin if self.rivalry.is_near(model, old, new) else 0.0
        return health.replace(testimony=testimony, margin=margin, vouched=False, adrift=False, lost=True)

    def _is_in_doubt(self, health: Health) -> bool:
        return self.contradicted(health) or health.adrift or not health.vouched or health.margin < self.rivalry.settled

    def _heard(
        self, model: Model, health: Health, aiding: Aiding, sightings: Sightings, standing: Standing, is_held: bool
    ) -> tuple[Health, Hearing]:
        """The health with the referee's testimony, and with the model's error as that shows it."""
        mean = standing.updated.mean
        spread = min(_root(standing.updated.variance + health.widening.trace()), self.least_widest + model.width)
        drift = _root(standing.total.variance - standing.updated.variance)
        interval = float(aiding.interval)
        seconds = 0.0 if math.isnan(interval) else interval
        claim = Claim(
            direct_paths(model, standing.updated.pose), lateness(mean, aiding), spread, drift, is_held, health.lost
        )
        testimony, hearing = self.referee.hear(model, health.testimony, sightings, claim, seconds)
        health = health.replace(testimony=testimony)
        if self.misfit is None or not is_held:
            return health, hearing
        speed = math.hypot(*mean.velocity.tolist())
        residuals = self.misfit.updated(model, health.residuals, sightings, hearing, seconds, speed)
        widening = self.misfit.covariance(model, residuals, standing.updated.pose)
        return health.replace(residuals=residuals, widening=widening), hearing

    def _places(self, model: Model, health: Health, aiding: Aiding, sightings: Sightings, standing: Standing) -> Places:
        """The track's position, and all that may take its place."""
        mean = standing.updated.mean
        predicted = standing.predicted
        knows_wraps = predicted.variance < (model.grid.reach / 4) ** 2 and not health.adrift
        near = predicted.mean.position if knows_wraps else self.far_start
        angles = model.attitude.measured(mean, aiding)
        references = angles.new_tensor(health.testimony.references)
        places = self.acquisition(model, sightings, angles, references, mean.position, near)
        if model.bounces is None:
            return places

        # A place's own heading takes the first path for the LOS. If that is blocked, the track's is the better one.
        angles = torch.stack([places.angles, mean.angles.expand_as(places.angles)])
        poses = mean.replace(position=places.position.expand_as(angles), angles=angles)
        costs = model.bounces.residual(poses, aiding).square().sum(-1) / 2
        return places.replace(score=places.score - costs.amin(0))


def _root(variance: float) -> float:
    """The standard deviation, of a variance that rounding may have taken below zero."""
    return math.sqrt(max(float(variance), 0.0))
