"""Holds the track against the first paths. It never sees the map, which can absorb any error."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..model.batch import Value
from ..model.geometry import Paths
from ..model.system import Model
from .sighting import Sightings, Sweep, array_responses, quorum


@dataclass(frozen=True, eq=False)
class Testimony(Value):
    """[J] what each station's first path has said of the track so far.

    Attributes:
        usual: the LOS's variance at 1 m, as a running mean over the steps that agreed. It is zero until one has.
        strength: that of the first path, over the last few steps.
        lag: metres by which the last first path came after the track's LOS. It is NaN until there has been one.
        shadowed: the first path has leapt to a later one, as it does when the LOS is blocked.
        followed: it is the one that last agreed, or the first of the run.
        objections: their count, less that of the agreements since.
    """

    usual: Tensor
    strength: Tensor
    lag: Tensor
    shadowed: Tensor
    followed: Tensor
    objections: Tensor

    @staticmethod
    def blank(usual: Tensor) -> "Testimony":
        """Of stations with these usual LOS variances [J], none of which has been heard."""
        zeros = torch.zeros_like(usual)
        return Testimony(usual, zeros, zeros * torch.nan, zeros.bool(), ~zeros.bool(), zeros)

    @property
    def reference(self) -> Tensor:
        """[J] the strength to expect of each LOS. A station that never agreed is held to the others' mean."""
        is_known = self.usual > 0
        return self.usual.where(is_known, self.usual.sum() / is_known.sum().clamp(min=1))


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
    spread: Tensor
    drift: Tensor
    is_held: bool
    is_lost: bool


@dataclass(frozen=True, eq=False)
class Hearing(Value):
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

    responses: Tensor
    lag: Tensor
    turn: Tensor
    fit: Tensor
    confirms: Tensor
    vouches: Tensor
    direct: Tensor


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

    def contradicts(self, testimony: Testimony) -> Tensor:
        """[J] whether each station's objections stand."""
        return testimony.objections >= self.enough

    def takes_for_los(self, model: Model, testimony: Testimony, sightings: Sightings, paths: Paths) -> Tensor:
        """[J] whether each first path is strong and timely enough for the LOS, of these expected ones [J]."""
        is_timely = sightings.lag(model, paths.length).abs() < self.timely * model.width
        return is_timely & (testimony.usual > 0) & (sightings.strength(model, paths) > self.strong * testimony.usual)

    def hear(
        self, model: Model, before: Testimony, sightings: Sightings, claim: Claim, interval: Tensor
    ) -> tuple[Testimony, Hearing]:
        """One more snapshot, `interval` [1] seconds later."""
        paths = claim.paths
        resolution = max(self.least_resolution, self.resolution * model.width)
        tolerance = resolution + 2 * claim.spread
        lag = sightings.lag(model, paths.length, claim.lateness)
        responses = array_responses(model, paths[None])[0]
        beam = sightings.beam(responses)
        sweep = Sweep(beam, torch.zeros_like(lag), torch.zeros_like(lag))
        if (sightings.found & (beam < 1 - self.least_loss)).any():
            sweep = sightings.swept(model, paths)
        is_aside = self._is_aside(sweep, beam, paths.length / tolerance)
        agrees = (lag.abs() < tolerance) & (beam > self.aligned * sweep.share) & (beam > 1 / 2) & ~is_aside

        # A station that has never agreed may be misplaced, so its path's own length counts, and not the track's.
        strength = sightings.strength(model, paths)
        at_own_length = strength * (1 + lag / paths.length).square()
        is_known = before.usual > 0
        testimony = self._followed(before, strength.where(is_known, at_own_length), lag, agrees, resolution)
        reference = before.reference
        is_familiar = testimony.followed & is_known
        is_strong = testimony.strength > torch.where(is_familiar, self.strong, self.strong_if_new) * reference
        is_near = (lag < self.latest * tolerance) | is_familiar
        direct = sightings.found & (reference > 0) & is_strong & is_near & ~testimony.shadowed
        are_many = agrees.sum() >= quorum(model)
        confirms = agrees & (are_many | (strength > self.weak * before.usual))

        objection = torch.zeros_like(beam)
        if model.clock is None or model.clock.count == 1:  # or else a late LOS speaks against its clock alone
            is_credible = testimony.followed | (lag < tolerance + 3 * claim.drift)
            is_like_los = (beam > self.aligned * sweep.share) & (reference > 0) & (strength > self.strong * reference)
            is_restless = is_like_los & ((lag - before.lag).abs() > self.leap * resolution)
            if_late = torch.where((direct & is_credible) | is_restless, 1, self.lingering * direct)
            objection = if_late * (lag > tolerance)
        objection = torch.where(direct & is_aside, 1, objection)

        # A station that has agreed before is more likely blocked than misplaced, the more others confirm the track.
        is_early = (lag < -tolerance) & (at_own_length > self.faint * reference)
        objection = torch.where(is_early, 1, objection / (1 + is_known * confirms.sum()))
        relief = torch.where(confirms, 1, self.forgiven * (confirms.any() & (objection == 0)))
        objections = (before.objections + objection - relief).clamp(0, self.most)

        is_sound = agrees & claim.is_held & (objections.max() < self.enough)
        usual = self._usual(before.usual, strength, is_sound, claim.is_lost, interval.nan_to_num(0))
        testimony = testimony.replace(usual=usual, objections=objections)
        fit = (beam * (-(lag / resolution).square() / 2).exp()).nan_to_num(0).clamp(max=1)
        turn = sweep.turn * (beam < self.aligned * sweep.share)
        return testimony, Hearing(
            responses, lag, turn, fit, confirms, confirms & (are_many | is_strong), direct | confirms
        )

    def _usual(self, usual: Tensor, strength: Tensor, is_sound: Tensor, is_lost: bool, seconds: Tensor) -> Tensor:
        """[J] after first paths of these strengths, of which those are lines of sight where the mask is true."""
        weight = (1 - (-seconds / self.memory).exp()).clamp(max=self.recent)
        averaged = usual.lerp(strength, weight).where(is_sound, usual)
        if is_lost:  # what agrees may be a reflection, but the receiver's gain may have changed too
            averaged = usual * (1 - weight * (strength > 0) * self.memory / self.patience)
        return averaged.where(usual > 0, strength * is_sound)

    def _is_aside(self, sweep: Sweep, beam: Tensor, lengths: Tensor) -> Tensor:
        """[J] of first paths whose lines of sight gather these shares [J], and are so many tolerances long [J]."""
        passes_by = sweep.turn.abs() * lengths > self.across
        is_clear = sweep.share - beam > self.least_loss + self.over_bend * (1 - sweep.share)
        return passes_by & is_clear

    def _followed(
        self, before: Testimony, strength: Tensor, lag: Tensor, agrees: Tensor, resolution: float
    ) -> Testimony:
        """The testimony with these first paths [J] as the last. One whose lag has leapt is another path."""
        found = ~lag.isnan()
        leap = lag - before.lag
        is_new = leap.abs() > resolution
        running = before.strength.lerp(strength, self.recent).where(leap.abs() <= resolution, strength)
        return before.replace(
            strength=running.where(found, before.strength),
            lag=lag.where(found, before.lag),
            shadowed=torch.where(is_new, leap > 0, before.shadowed) & ~agrees,
            followed=(before.followed & ~is_new) | agrees,
        )
