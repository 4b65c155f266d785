"""From the user's samples to those that the likelihood is given."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .model.batch import Value
from .model.channel import LEAST_NOISE
from .model.devices import sent
from .model.diffuse import DiffuseTail
from .model.distributions import normal
from .model.first_path import FirstPath
from .model.profiles import Profiles
from .model.screening import Screen
from .model.snapshot import Snapshot
from .model.system import Model, Multipath
from .spa.belief import Belief, Summary
from .spa.rays import RayFinder
from .spa.sighting import Sightings
from .spa.weighing import unexplained
from .spectra import floor_of


@dataclass(frozen=True, eq=False)
class Reception(Value):
    """What has been learned of the receiver and its noise.

    Attributes:
        dead_odds, dead: [A] the log-odds that each of the mobile's antennas hears nothing, and the verdicts.
        excess: [J, T] as in `Squelch`.
        tail: [J, T] as in `DiffuseTail`, or zero until a station is heard. Where every packet has a timing of its own,
            it counts from the first path.
        tail_share, tailed: [J] the share of the signal that it holds, and whether that is enough to whiten by it.
    """

    dead_odds: Tensor
    dead: Tensor
    excess: Tensor
    tail: Tensor
    tail_share: Tensor
    tailed: Tensor

    @staticmethod
    def blank(model: Model) -> "Reception":
        """Before the first step."""
        odds = model.stations.new_zeros(len(model.radio.antenna_gains))
        profiles = odds.new_zeros((len(model.stations), len(model.grid.lengths)))
        return Reception(odds, odds.bool(), profiles, profiles, profiles[:, 0], profiles[:, 0].bool())


@dataclass(frozen=True)
class Whitening:
    """One step's use of the diffuse tails. Profiles [J, T] go by the delays in that step's samples.

    Attributes:
        noise: [J] the white part's variances.
        start: [J, 1] the cell from which `Reception.tail` counts, or None for the first.
        seen: the samples' own profile, as `DiffuseTail.observed` gives it.
        tail: as in `DiffuseTail`.
        level: likewise, but 1 where a station is not tailed. It is None if none is.
        share, tailed: [J] as in `Reception`.
        may_matter: whether the samples' own profile has a tail that would not be harmless.
    """

    diffuse: DiffuseTail
    noise: Tensor
    start: Tensor | None
    seen: Tensor
    tail: Tensor
    level: Tensor | None
    share: Tensor
    tailed: Tensor
    may_matter: bool

    @staticmethod
    def of(
        diffuse: DiffuseTail, model: Model, reception: Reception, snapshot: Snapshot, profiles: Profiles, noise: Tensor
    ) -> "Whitening":
        """A station's first snapshot has no map to leave a residual, so the tail starts from the samples."""
        seen = diffuse.observed(profiles, noise)
        start = None
        if model.clock is not None and not model.clock.remembers:
            first_path = snapshot.aiding.first_path
            start = model.grid.nearest(first_path.nan_to_num(0)).where(~first_path.isnan(), seen.argmax(1))[:, None]
        is_known = reception.tail.any(1)
        tail = (reception.tail if start is None else _rolled(reception.tail, start)).where(is_known[:, None], seen)
        levels = diffuse.level(model, torch.cat([tail, seen])).unflatten(0, (2, -1))
        latest, own_share = diffuse.share(levels, seen).unbind()
        share = reception.tail_share.lerp(latest, diffuse.share_weight).where(is_known, latest)
        share = share.where(snapshot.heard, reception.tail_share)
        tailed = share > diffuse.harmless
        level = levels[0].where(tailed[:, None], 1) if tailed.any() else None
        may_matter = float(own_share.max()) > diffuse.harmless
        return Whitening(diffuse, noise, start, seen, tail, level, share, tailed, may_matter)

    def applied(self, model: Model, snapshot: Snapshot) -> Snapshot:
        """The snapshot with white noise."""
        if self.level is None:
            return snapshot
        return snapshot.replace(z=model.grid.weighted(snapshot.z, self.level.rsqrt()))

    def learned(
        self, model: Model, before: Reception, snapshot: Snapshot, multipath: Multipath, belief: Summary
    ) -> Reception:
        """The reception after what the updated belief leaves of the whitened snapshot."""
        observed = self.seen
        if self.may_matter or self.level is not None:  # or else the residual's tail is harmless too
            means = belief.moments.mean[None], belief.los[:, None], belief.noise[:, None]
            residual = unexplained(model, snapshot, multipath, *means, belief.visibility)
            observed = self.diffuse.observed(model.profiles(residual), self.noise)
            observed = observed if self.level is None else observed + self.level.log()
        tail = self.diffuse.updated(self.tail, observed, snapshot.heard)
        tail = tail if self.start is None else _rolled(tail, -self.start)
        return before.replace(tail=tail, tail_share=self.share, tailed=self.tailed)


def _rolled(profiles: Tensor, cells: Tensor) -> Tensor:
    """Profiles [J, T], each moved later by its count of cells [J, 1]."""
    count = profiles.shape[1]
    return profiles.gather(1, (torch.arange(count, device=cells.device) - cells) % count)


@dataclass(frozen=True)
class Screened(Value):
    """A snapshot with no tones, no stations of noise alone, and noise at dead antennas.

    Attributes:
        noise: [J] its variances, or zero where a station is not heard.
        profiles: the last that were taken, which may be of other samples than these.
    """

    snapshot: Snapshot
    noise: Tensor
    profiles: Profiles


@dataclass(frozen=True)
class Received:
    """A snapshot as the filter takes it, its first paths as they were before any whitening, and that whitening."""

    snapshot: Snapshot
    sightings: Sightings
    whitening: Whitening | None


@dataclass(frozen=True, eq=False)
class Receiver:
    """The parts that read the samples before the filter does. One that is None is off.

    Attributes:
        finder: of the first paths that the track is judged by.
        rays: finds those that `SingleBounces` reads.
    """

    screen: Screen | None
    diffuse: DiffuseTail | None
    finder: FirstPath
    rays: RayFinder | None

    def screened(
        self,
        model: Model,
        reception: Reception,
        snapshot: Snapshot,
        generator: torch.Generator,
        expected: Callable[[], tuple[Tensor, Tensor]] | None = None,
    ) -> tuple[Reception, Screened]:
        """What is known of the receiver after a snapshot, and what is left of that.

        `expected` gives the SNR [J] of each station's loudest known path, and the noise variance [J] that it counts in.
        """
        screen = self.screen
        profiles = model.profiles(snapshot.z if screen is None else screen.tones.blanked(snapshot.z, model.radio))
        floor = resolvable_floor(profiles)
        if screen is None:
            return reception, Screened(snapshot, floor, profiles)
        odds = reception.dead_odds
        dead = reception.dead
        if dead.shape[0] > 1:
            odds, dead = screen.antennas(odds, dead, profiles, floor, model.radio)
        if dead.any():  # the likelihood expects the same noise at every antenna
            z = profiles.z
            pairs = dead.repeat_interleave(z.shape[-1] // len(dead))
            floor = resolvable_floor(model.profiles(z[..., ~pairs]))
            noise = torch.view_as_complex(normal(generator, *z.shape, 2).double()) * (floor / 2).sqrt()[:, None, None]
            profiles = model.profiles(torch.where(pairs, noise, z))

        excess, passes = screen.squelch(reception.excess, profiles, floor, model.grid)
        reception = reception.replace(dead_odds=odds, dead=dead, excess=excess)
        snapshot = snapshot.replace(z=profiles.z)
        if passes.all():
            return reception, Screened(snapshot, floor, profiles)
        if expected is not None:
            snr, usual = expected()
            is_usual = (floor < screen.burst * usual) & snapshot.heard
            passes = passes | (is_usual & screen.squelch.would_miss(snr, snapshot.z.shape[-1], model.grid))
        return reception, Screened(snapshot.without(~passes), floor * passes, profiles)

    def received(self, model: Model, reception: Reception, screened: Screened) -> Received:
        """The snapshot with its first paths measured, and whitened."""
        profiles = model.profiles(screened.snapshot.z, screened.profiles)
        sightings = Sightings.of(model, self.finder, profiles, screened.noise)
        snapshot = model.prepared(screened.snapshot, profiles)
        if self.diffuse is None:
            return Received(snapshot, sightings, None)
        whitening = Whitening.of(self.diffuse, model, reception, snapshot, profiles, screened.noise)
        return Received(whitening.applied(model, snapshot), sightings, whitening)

    def following(self, prior: Belief, noise: Tensor) -> Belief:
        """The belief, with a station's noise variances brought up to the snapshot's own [J] if they are far below."""
        rise = noise / prior.summary.noise
        if self.screen is None or not float(rise.max()) > self.screen.burst:
            return prior
        factors = rise.where(rise > self.screen.burst, 1).float()[:, None]
        return prior.replace(noise=prior.noise * sent(factors, prior.noise.device))


def resolvable_floor(profiles: Profiles) -> Tensor:
    """[J] the noise floor, and no less than float64 resolves."""
    return floor_of(profiles.tapered, profiles.z.shape[-1]).maximum(LEAST_NOISE * profiles.energy)
