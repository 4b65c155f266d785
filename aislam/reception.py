"""From the user's samples to those that the likelihood is given."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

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

    dead_odds: np.ndarray
    dead: np.ndarray
    excess: np.ndarray
    tail: np.ndarray
    tail_share: np.ndarray
    tailed: np.ndarray

    @staticmethod
    def blank(model: Model) -> "Reception":
        """Before the first step."""
        odds = np.zeros(len(model.radio.antenna_gains))
        profiles = np.zeros((len(model.stations), len(model.grid.lengths)))
        return Reception(odds, odds > 0, profiles, profiles, profiles[:, 0], profiles[:, 0] > 0)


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
    noise: np.ndarray
    start: np.ndarray | None
    seen: np.ndarray
    tail: np.ndarray
    level: np.ndarray | None
    share: np.ndarray
    tailed: np.ndarray
    may_matter: bool

    @staticmethod
    def of(
        diffuse: DiffuseTail, model: Model, before: Reception, snapshot: Snapshot, profiles: Profiles, noise: np.ndarray
    ) -> "Whitening":
        """A station's first snapshot has no map to leave a residual, so the tail starts from the samples."""
        seen = diffuse.observed(profiles, noise)
        start = None
        if model.clock is not None and not model.clock.remembers:
            first_path = snapshot.aiding.first_path
            nearest = model.grid.nearest(first_path.nan_to_num(0)).numpy()
            start = np.where(first_path.isnan().numpy(), seen.argmax(1), nearest)[:, None]
        is_known = np.asarray(before.tail.any(1))
        tail = np.where(is_known[:, None], before.tail if start is None else _rolled(before.tail, start), seen)
        levels = diffuse.level(model, np.array([tail, seen]))
        latest, own_share = diffuse.share(levels, seen)
        weight = np.where(is_known, diffuse.share_weight, 1) * snapshot.heard.numpy()
        share = before.tail_share + weight * (latest - before.tail_share)
        tailed = share > diffuse.harmless
        level = np.where(tailed[:, None], levels[0], 1) if tailed.any() else None
        may_matter = bool(own_share.max() > diffuse.harmless)
        return Whitening(diffuse, noise, start, seen, tail, level, share, tailed, may_matter)

    def applied(self, model: Model, snapshot: Snapshot) -> Snapshot:
        """The snapshot with white noise."""
        if self.level is None:
            return snapshot
        return snapshot.replace(z=model.grid.weighted(snapshot.z, torch.from_numpy(self.level**-0.5)))

    def learned(
        self, model: Model, before: Reception, snapshot: Snapshot, multipath: Multipath, belief: Summary
    ) -> Reception:
        """The reception after what the updated belief leaves of the whitened snapshot."""
        observed = self.seen
        if self.may_matter or self.level is not None:  # or else the residual's tail is harmless too
            residual = unexplained(model, snapshot, multipath, *belief.as_particle(), belief.visibility)
            observed = self.diffuse.observed(model.profiles(residual), self.noise)
            observed = observed if self.level is None else observed + np.log(self.level)
        tail = self.diffuse.updated(self.tail, observed, snapshot.heard.numpy())
        tail = tail if self.start is None else _rolled(tail, -self.start)
        return before.replace(tail=tail, tail_share=self.share, tailed=self.tailed)


def _rolled(profiles: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Profiles [J, T], each moved later by its count of cells [J, 1]."""
    count = profiles.shape[1]
    return np.take_along_axis(profiles, (np.arange(count) - cells) % count, 1)


@dataclass(frozen=True)
class Screened(Value):
    """A snapshot with no tones, no stations of noise alone, and noise at dead antennas.

    Attributes:
        noise: [J] its variances, or zero where a station is not heard.
        profiles: the last that were taken, which may be of other samples than these.
    """

    snapshot: Snapshot
    noise: np.ndarray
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
        expected: Callable[[], tuple[np.ndarray, np.ndarray]] | None = None,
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
            pairs = torch.from_numpy(dead.repeat(z.shape[-1] // len(dead)))
            floor = resolvable_floor(model.profiles(z[..., ~pairs]))
            deviation = torch.from_numpy(np.sqrt(floor / 2))[:, None, None]
            noise = torch.view_as_complex(normal(generator, *z.shape, 2).double()) * deviation
            profiles = model.profiles(torch.where(pairs, noise, z))

        excess, passes = screen.squelch(reception.excess, profiles, floor, model.grid)
        reception = reception.replace(dead_odds=odds, dead=dead, excess=excess)
        snapshot = snapshot if profiles.z is snapshot.z else snapshot.replace(z=profiles.z)
        if passes.all():
            return reception, Screened(snapshot, floor, profiles)
        if expected is not None:
            snr, usual = expected()
            is_usual = (floor < screen.burst * usual) & snapshot.heard.numpy()
            passes = passes | (is_usual & screen.squelch.would_miss(snr, snapshot.z.shape[-1], model.grid))
        return reception, Screened(snapshot.without(torch.from_numpy(~passes)), floor * passes, profiles)

    def received(self, model: Model, reception: Reception, screened: Screened) -> Received:
        """The snapshot with its first paths measured, and whitened."""
        profiles = model.profiles(screened.snapshot.z, screened.profiles)
        sightings = Sightings.of(model, self.finder, profiles, torch.from_numpy(screened.noise))
        snapshot = model.prepared(screened.snapshot, profiles)
        if self.diffuse is None:
            return Received(snapshot, sightings, None)
        whitening = Whitening.of(self.diffuse, model, reception, snapshot, profiles, screened.noise)
        return Received(whitening.applied(model, snapshot), sightings, whitening)

    def following(self, prior: Belief, noise: np.ndarray) -> Belief:
        """The belief, with a station's noise variances brought up to the snapshot's own [J] if they are far below."""
        rise = noise / prior.summary.noise.numpy()
        if self.screen is None or not rise.max() > self.screen.burst:
            return prior
        factors = torch.from_numpy(np.where(rise > self.screen.burst, rise, 1)).float()[:, None]
        return prior.replace(noise=prior.noise * sent(factors, prior.noise.device))


def resolvable_floor(profiles: Profiles) -> np.ndarray:
    """[J] the noise floor, and no less than float64 resolves."""
    return np.maximum(floor_of(profiles.tapered, profiles.z.shape[-1]), LEAST_NOISE * profiles.energy)
