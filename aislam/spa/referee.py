"""Holds the track against the first paths. It never sees the map, which can absorb any error."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..model.geometry import Paths
from ..model.system import Model
from .sighting import Sightings, array_responses, quorum
from .testimony import Testimony, Witness


@dataclass(frozen=True)
class Claim:
    """Where the track says that the mobile is.

    Attributes:
        paths: [J] its lines of sight.
        lateness: [J] metres by which a free clock makes them late, or None.
        spread: metres by which a LOS that the filter follows may miss them.
        drift: metres by which track and map may be off together, unknown to the particles.
        is_held: the track is sure enough of its ranges to learn the stations' strengths from.
        is_lost: it was so in the last step.
    """

    paths: Paths
    lateness: Tensor | None
    spread: float
    drift: float
    is_held: bool
    is_lost: bool


@dataclass(frozen=True, eq=False)
class Hearing:
    """[J] how one snapshot's first paths compare with the lines of sight of a pose.

    Attributes:
        responses: [J, M] of the arrays to those lines of sight.
        lag: metres by which each first path comes after its LOS, or NaN.
        turn: radians from its LOS to its best beam, or zero if that is hardly better.
        fit: from 0 to 1, as in `Estimate`.
        confirms: the first path is where the LOS should be, and is not too weak for one.
        vouches: it is strong too, or one of many, so that it can end a doubt.
        direct: it seems to be the LOS, whether it is there or not.
    """

    responses: np.ndarray
    lag: np.ndarray
    turn: np.ndarray
    fit: np.ndarray
    confirms: np.ndarray
    vouches: np.ndarray
    direct: np.ndarray


class _Seen(NamedTuple):
    """One station's first path, beside the track's LOS."""

    length: float  # metres, of that LOS
    lag: float  # metres by which the path comes after it, or NaN if there is none
    strength: float  # its variance at 1 m, if it were that LOS
    beam: float  # the share of its power in the beam towards the station
    best_beam: float  # that in its best beam
    turn: float  # radians between the two

    @property
    def own_strength(self) -> float:
        """Its variance at 1 m, at its own length."""
        return self.strength * (1 + self.lag / self.length) ** 2


class _Verdict(NamedTuple):
    """What one first path says, before the other stations have been heard."""

    witness: Witness
    confirms: bool
    vouches: bool
    direct: bool
    objection: float
    is_early: bool


@dataclass(frozen=True)
class Referee:
    """A first path agrees with the track, objects to it, or says nothing, as a reflection does behind an obstacle.

    It objects if it is early, since no path is shorter than the LOS. If it is late or aside, it objects only if it
    seems to be the LOS: it has the usual strength, it has not leapt to a later delay, and it is not very late.
    A blockage makes one leap and a clock makes many, so a path with the LOS's strength and bearing objects at each.

    Attributes:
        resolution, least_resolution: of a lag, in pulse widths and in metres. The tolerance adds twice the spread.
        aligned: the share of the best beam's power that the one towards the station needs to agree.
        across: tolerances by which the best beam must pass the track, for a path to be aside.
        least_loss, over_bend: and it must gather more than the beam towards the station, by the first plus the second
            times what it misses itself. Paths that merge bend the wavefront, and its bearing then means little.
        strong: the share of the usual strength from which a path that disagrees may be the LOS.
        strong_if_new: the same for a path that has never agreed. Merged reflections come close to a LOS now and then.
        weak: that below which a path that agrees may be a reflection.
        faint: an early path with less has wrapped round the unambiguous range.
        latest: tolerances, past which a path that has not agreed is a reflection.
        leap: resolutions by which the lag of a path like the LOS must change in one step, to be a clock's.
        timely: pulse widths from the expected LOS, within which `takes_for_los` takes a path.
        lingering: what a returning path counts for, if it comes from the LOS's bearing and later than the track can
            have drifted. A floor's reflection does so too.
        enough, most: objections of one station that contradict the track, and that are remembered.
        forgiven: objections, in a step in which a station says nothing and another confirms the track.
        recent: the weight of the last step in the running strength.
        memory: seconds over which the usual strength is averaged.
        patience: seconds over which a lost track lowers it instead.
    """

    resolution: float = 0.5
    least_resolution: float = 0.3
    aligned: float = 0.8
    across: float = 1.5
    least_loss: float = 0.025
    over_bend: float = 2.0
    strong: float = 0.6
    strong_if_new: float = 0.8
    weak: float = 0.4
    faint: float = 0.1
    latest: float = 8.0
    leap: float = 4.0
    timely: float = 2.5
    lingering: float = 0.1
    enough: float = 3.0
    most: float = 20.0
    forgiven: float = 0.1
    recent: float = 0.3
    memory: float = 2.0
    patience: float = 30.0

    def contradicts(self, testimony: Testimony) -> bool:
        """Whether any station's objections stand."""
        return testimony.most_objections >= self.enough

    def takes_for_los(self, model: Model, testimony: Testimony, sightings: Sightings, paths: Paths) -> Tensor:
        """[J] whether each first path is strong and timely enough for the LOS, of these expected ones [J]."""
        usual = testimony.usual
        is_timely = sightings.lag(model, paths.length).abs() < self.timely * model.width
        return is_timely & (usual > 0) & (sightings.strength(model, paths) > self.strong * usual)

    def hear(
        self, model: Model, before: Testimony, sightings: Sightings, claim: Claim, seconds: float
    ) -> tuple[Testimony, Hearing]:
        """One more snapshot, so many seconds later."""
        responses = array_responses(model, claim.paths[None])[0]
        paths = self._seen(model, sightings, claim, responses)
        agreeing = [self._agrees(path, self._tolerance(model, claim)) for path in paths]
        are_many = sum(agreeing) >= quorum(model)
        stations = zip(before.witnesses, before.references, paths, agreeing, strict=True)
        verdicts = [self._verdict(model, claim, *station, are_many) for station in stations]

        confirming = sum(verdict.confirms for verdict in verdicts)
        testimony = Testimony(tuple(self._with_objection(verdict, confirming) for verdict in verdicts))
        is_sound = claim.is_held and not self.contradicts(testimony)
        witnesses = [
            witness.replace(usual=self._usual(witness.usual, path.strength, agrees and is_sound, claim, seconds))
            for witness, path, agrees in zip(testimony.witnesses, paths, agreeing, strict=True)
        ]
        hearing = Hearing(
            responses=responses.numpy(),
            lag=np.array([path.lag for path in paths]),
            turn=np.array([0.0 if self._is_aligned(path) else path.turn for path in paths]),
            fit=np.array([self._fit(model, path) for path in paths]),
            confirms=np.array([verdict.confirms for verdict in verdicts]),
            vouches=np.array([verdict.vouches for verdict in verdicts]),
            direct=np.array([verdict.direct or verdict.confirms for verdict in verdicts]),
        )
        return Testimony(tuple(witnesses)), hearing

    def _resolution(self, model: Model) -> float:
        return max(self.least_resolution, self.resolution * model.width)

    def _tolerance(self, model: Model, claim: Claim) -> float:
        return self._resolution(model) + 2 * claim.spread

    def _seen(self, model: Model, sightings: Sightings, claim: Claim, responses: Tensor) -> list[_Seen]:
        """The beams are swept only if one of those towards the stations misses something."""
        paths = claim.paths
        lags = sightings.lag(model, paths.length, claim.lateness).tolist()
        beams = sightings.beam(responses).tolist()
        best_beams = beams
        turns = [0.0] * len(beams)
        if any(beam < 1 - self.least_loss and not math.isnan(lag) for beam, lag in zip(beams, lags, strict=True)):
            sweep = sightings.swept(model, paths)
            best_beams = sweep.share.tolist()
            turns = sweep.turn.tolist()
        strengths = sightings.strength(model, paths).tolist()
        return list(map(_Seen, paths.length.tolist(), lags, strengths, beams, best_beams, turns))

    def _is_aligned(self, path: _Seen) -> bool:
        return path.beam > self.aligned * path.best_beam

    def _is_aside(self, path: _Seen, tolerance: float) -> bool:
        passes_by = abs(path.turn) * path.length > self.across * tolerance
        is_clear = path.best_beam - path.beam > self.least_loss + self.over_bend * (1 - path.best_beam)
        return passes_by and is_clear

    def _agrees(self, path: _Seen, tolerance: float) -> bool:
        has_bearing = self._is_aligned(path) and path.beam > 1 / 2 and not self._is_aside(path, tolerance)
        return has_bearing and abs(path.lag) < tolerance

    def _fit(self, model: Model, path: _Seen) -> float:
        fit = path.beam * math.exp(-((path.lag / self._resolution(model)) ** 2) / 2)
        return 0.0 if math.isnan(fit) else min(fit, 1.0)

    def _verdict(
        self, model: Model, claim: Claim, before: Witness, reference: float, path: _Seen, agrees: bool, are_many: bool
    ) -> _Verdict:
        """Of a station whose LOS is expected at the `reference` strength. `are_many`: a quorum of them agrees."""
        if math.isnan(path.lag):
            return _Verdict(before, confirms=False, vouches=False, direct=False, objection=0.0, is_early=False)
        resolution = self._resolution(model)
        tolerance = self._tolerance(model, claim)
        witness = self._followed(before, path, agrees, resolution)
        is_familiar = witness.followed and before.usual > 0
        is_strong = witness.strength > (self.strong if is_familiar else self.strong_if_new) * reference
        is_near = path.lag < self.latest * tolerance or is_familiar
        direct = reference > 0 and is_strong and is_near and not witness.shadowed
        confirms = agrees and (are_many or path.strength > self.weak * before.usual)

        objection = 0.0
        shares_clock = model.clock is None or model.clock.count == 1  # or a late LOS speaks against its clock alone
        if direct and self._is_aside(path, tolerance):
            objection = 1.0
        elif shares_clock and path.lag > tolerance:
            is_credible = witness.followed or path.lag < tolerance + 3 * claim.drift
            is_like_los = self._is_aligned(path) and reference > 0 and path.strength > self.strong * reference
            is_restless = is_like_los and abs(path.lag - before.lag) > self.leap * resolution
            objection = 1.0 if (direct and is_credible) or is_restless else self.lingering * direct
        is_early = path.lag < -tolerance and path.own_strength > self.faint * reference
        return _Verdict(witness, confirms, confirms and (are_many or is_strong), direct, objection, is_early)

    def _followed(self, before: Witness, path: _Seen, agrees: bool, resolution: float) -> Witness:
        """The witness with this first path as its last. One whose lag has leapt is another path."""
        # A station that has never agreed may be misplaced, so its path's own length counts, and not the track's.
        strength = path.strength if before.usual > 0 else path.own_strength
        leap = path.lag - before.lag
        if abs(leap) <= resolution:
            strength = before.strength + self.recent * (strength - before.strength)
        is_new = abs(leap) > resolution
        shadowed = (leap > 0 if is_new else before.shadowed) and not agrees
        followed = (before.followed and not is_new) or agrees
        return before.replace(strength=strength, lag=path.lag, shadowed=shadowed, followed=followed)

    def _with_objection(self, verdict: _Verdict, confirming: int) -> Witness:
        """A station that has agreed before is more likely blocked than misplaced, the more others confirm the track."""
        witness = verdict.witness
        objection = 1.0 if verdict.is_early else verdict.objection / (1 + confirming * (witness.usual > 0))
        relief = 1.0 if verdict.confirms else self.forgiven * (confirming > 0 and objection == 0)
        return witness.replace(objections=min(max(witness.objections + objection - relief, 0.0), self.most))

    def _usual(self, usual: float, strength: float, is_los: bool, claim: Claim, seconds: float) -> float:
        """After a first path of this strength."""
        if not usual > 0:
            return strength if is_los else 0.0
        weight = min(-math.expm1(-seconds / self.memory), self.recent)
        if claim.is_lost:  # what agrees may be a reflection, but the receiver's gain may have changed too
            return usual * (1 - weight * (strength > 0) * self.memory / self.patience)
        return usual + weight * (strength - usual) if is_los else usual
