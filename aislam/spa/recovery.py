"""Whether the track is lost, and where it should restart."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..model.batch import Value
from ..model.clock import lateness
from ..model.geometry import distance
from ..model.snapshot import Aiding, Snapshot
from ..model.space import Moments
from ..model.system import Model
from .acquisition import Acquisition, Places
from .misfit import Misfit, Residuals
from .referee import Claim, Hearing, Referee, Testimony
from .sighting import Sightings, direct_paths


@dataclass(frozen=True, eq=False)
class Health(Value):
    """How the track fares.

    Attributes:
        testimony, residuals: of the first paths.
        widening: [3, 3] m² that the model's error adds to the position's covariance.
        margin: nats by which the track leads every distant place, up to `Monitor.settled`.
        vouched: a first path has agreed since the start, and since the track was last put in doubt.
        adrift: the particles have spread too far to gather on the right paths, so the track waits for a restart.
        sighted: the last step with a LOS and a sound track.
        lost: as in `Estimate`.
    """

    testimony: Testimony
    residuals: Residuals
    widening: Tensor
    margin: float
    vouched: bool = False
    adrift: bool = False
    sighted: int = -1
    lost: bool = False

    def expecting(self, usual: Tensor) -> "Health":
        """With these usual LOS variances [J], as a saved map has them."""
        return self.replace(testimony=self.testimony.replace(usual=usual))


@dataclass(frozen=True)
class Standing:
    """The particles' moments before and after a step's update, and the covariance [3, 3] that the map adds, in m²."""

    predicted: Moments
    updated: Moments
    through_map: Tensor

    @property
    def total(self) -> Moments:
        """The updated moments, with the map's part."""
        return Moments(self.updated.mean, self.updated.position_covariance + self.through_map)


@dataclass(frozen=True)
class Assessment:
    """The health after a step, each station's `fit` [J] as in `Estimate`, and any position [3] to restart from."""

    health: Health
    fit: Tensor
    rival: Tensor | None = None


@dataclass(frozen=True)
class Monitor:
    """Sets the `lost` flag, and offers a place to restart from.

    A track falls into doubt when its prediction is too wide to hold the right paths, or when a station contradicts it.
    It is then scored against all other places in each step. It is cleared when a first path agrees, no station
    contradicts it, and its lead over the distant places has added up: an array can confuse two sides for seconds.

    Attributes:
        widest, least_widest: the position's spread past which it is of no use, in pulse widths and in metres.
        leap: how many times that a prediction must be, for the track to be adrift whatever the update makes of it.
        chance: nats of lead in a step that count for nothing if ranges alone give them. Their errors stay.
        homing: nats by which a place nearby is put back, times log(1 + (its distance / `stray`)²).
        settled: nats of lead that clear the track. As many behind, it restarts.
        better: nats by which a place nearby must beat it for a restart there.
        stray: metres by which a contradicted track is expected to be off.
        most_prior: nats that the prediction may hold against a place.
        spread: of the position that the track restarts from, in pulse widths.
        misfit: widens the covariance, unless it is None.
    """

    widest: float = 2.0
    least_widest: float = 1.0
    leap: float = 5.0
    chance: float = 2.0
    homing: float = 1.5
    settled: float = 10.0
    better: float = 3.0
    stray: float = 1.0
    most_prior: float = 15.0
    spread: float = 1.0
    referee: Referee = Referee()
    misfit: Misfit | None = Misfit()
    acquisition: Acquisition = Acquisition()

    def begin(self, model: Model, is_placed: bool) -> Health:
        """Before the first step. `is_placed`: the user has said where the track starts."""
        testimony = Testimony.blank(torch.zeros_like(model.stations[:, 0]))
        return Health(testimony, Residuals.blank(model), model.stations.new_zeros((3, 3)), self.settled * is_placed)

    def uncertain(self, model: Model, covariance: Tensor) -> bool:
        """Whether a position with this covariance [3, 3] is too uncertain to use."""
        return not covariance.trace() < max(self.least_widest, self.widest * model.width) ** 2

    def contradicted(self, health: Health) -> bool:
        """Whether any station's objections stand."""
        return bool(self.referee.contradicts(health.testimony).any())

    def assess(
        self, model: Model, health: Health, snapshot: Snapshot, sightings: Sightings, standing: Standing
    ) -> Assessment:
        """Of a step."""
        before = health
        aiding = snapshot.aiding
        is_unsure = self.uncertain(model, standing.predicted.position_covariance)
        is_wide = self.uncertain(model, standing.total.position_covariance)
        is_held = not (is_wide or health.adrift or self._has_leapt(model, standing))
        health, hearing = self._heard(model, health, aiding, sightings, standing, is_held)
        if not aiding.known_position.isnan().all():
            pinned = health.replace(margin=self.settled, vouched=True, adrift=False, lost=False)
            return Assessment(pinned.replace(sighted=int(snapshot.step)), hearing.fit)

        is_confirmed = bool(hearing.confirms.any())
        is_contradicted = self.contradicted(health)
        is_doubted = is_unsure or (is_contradicted and not self.contradicted(before))
        health = health.replace(
            vouched=(health.vouched and not is_doubted) or (is_confirmed and not is_wide),
            adrift=health.adrift or self._has_leapt(model, standing) or (is_wide and not is_confirmed),
        )
        rival = None
        if sightings.found.any() and (is_doubted or self._is_in_doubt(health)):
            places = self._places(model, health, aiding, sightings, standing)
            if health.margin >= self.settled and is_doubted:  # what was known before the doubt counts once
                places = self._weighed(model, places, standing.predicted if is_unsure else self._strayed(standing))
                health = health.replace(margin=0.0)
            elif health.margin >= self.settled and not (health.testimony.usual.any() or is_contradicted):
                places = self._weighed(model, places, standing.total, math.inf)  # the start may be blocked
            health, rival = self._compared(model, health, places)

        lost = is_wide or self._is_in_doubt(health)
        is_sighted = is_confirmed and not lost and health.testimony.objections.max() < 1
        health = health.replace(lost=lost, sighted=int(snapshot.step) if is_sighted else health.sighted)
        return Assessment(health, hearing.fit, rival)

    def restarted(self, model: Model, health: Health, old: Tensor, new: Tensor) -> Health:
        """The health of a track that has just left one position [3] for another. Objections stand."""
        testimony = Testimony.blank(health.testimony.usual).replace(objections=health.testimony.objections)
        margin = health.margin if distance(new - old) < self._nearby(model, old) else 0.0
        return health.replace(testimony=testimony, margin=margin, vouched=False, adrift=False, lost=True)

    def _is_in_doubt(self, health: Health) -> bool:
        return self.contradicted(health) or health.adrift or not health.vouched or health.margin < self.settled

    def _has_leapt(self, model: Model, standing: Standing) -> bool:
        return self.uncertain(model, standing.predicted.position_covariance / self.leap**2)

    def _heard(
        self, model: Model, health: Health, aiding: Aiding, sightings: Sightings, standing: Standing, is_held: bool
    ) -> tuple[Health, Hearing]:
        """The health with the referee's testimony, and with the model's error as that shows it."""
        mean = standing.updated.mean
        variance = (standing.updated.position_covariance + health.widening).trace()
        spread = variance.sqrt().clamp(max=self.least_widest + model.width)
        drift = standing.through_map.trace().sqrt()
        claim = Claim(direct_paths(model, mean), lateness(mean, aiding), spread, drift, is_held)
        testimony, hearing = self.referee.hear(model, health.testimony, sightings, claim, aiding.interval)
        health = health.replace(testimony=testimony)
        if self.misfit is None or not is_held:
            return health, hearing
        seconds = aiding.interval.nan_to_num(0)[0]
        residuals = self.misfit.updated(model, health.residuals, sightings, hearing, seconds, mean.velocity.norm())
        widening = self.misfit.covariance(model, residuals, mean)
        return health.replace(residuals=residuals, widening=widening), hearing

    def _places(self, model: Model, health: Health, aiding: Aiding, sightings: Sightings, standing: Standing) -> Places:
        """The track's position, and all that may take its place."""
        mean = standing.updated.mean
        predicted = standing.predicted
        knows_wraps = predicted.position_covariance.trace() < (model.grid.reach / 4) ** 2 and not health.adrift
        near = predicted.mean.position if knows_wraps else None
        angles = model.attitude.measured(mean, aiding)
        return self.acquisition(model, sightings, angles, health.testimony.reference, mean.position, near)

    def _strayed(self, standing: Standing) -> Moments:
        covariance = standing.total.position_covariance
        return Moments(standing.updated.mean, covariance + self.stray**2 * torch.eye(3).to(covariance))

    def _weighed(self, model: Model, places: Places, prior: Moments, most: float | None = None) -> Places:
        """The places under a round Gaussian prior, which costs each `most` nats at the most."""
        variance = prior.position_covariance.trace() / model.space.axes
        cost = distance(places.position - prior.mean.position).square() / (2 * variance)
        return places.replace(score=places.score - cost.clamp(max=most or self.most_prior))

    def _compared(self, model: Model, health: Health, places: Places) -> tuple[Health, Tensor | None]:
        """The health with the track's lead over these places, and any position [3] to restart from."""
        away = distance(places.position - places.position[0])
        is_near = away < self._nearby(model, places.position[0])
        elsewhere = places.score.where(~is_near, -torch.inf).max(0)
        lead = float(places.score[is_near].max() - elsewhere.values)
        if model.bounded:
            lead = math.copysign(max(0, abs(lead) - self.chance), lead)
        if lead < 0 and places.support[elsewhere.indices] < 1:  # reflections are no reason to leave
            lead = 0.0
        margin = min(self.settled, max(-self.settled, health.margin + lead))

        # Nearby, a long leap must gain more than a short one. Some first paths fit all along a line.
        score = places.score - self.homing * (away / self.stray).square().log1p()
        leaves = margin <= -self.settled or (health.adrift and lead < 0)
        best = elsewhere.indices if leaves else score.where(is_near, -torch.inf).argmax()
        is_better = leaves or health.adrift or score[best] - score[0] > self.better
        rival = places.position[best] if is_better and places.support[best] >= 1 else None
        return health.replace(margin=margin), rival

    @staticmethod
    def _nearby(model: Model, position: Tensor) -> Tensor:
        """Metres about a position [3] within which a place is on the same side of the stations."""
        return 3 * model.width + model.los_lengths(position).min() / 2
