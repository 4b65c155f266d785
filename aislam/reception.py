"""From the user's samples to those that the likelihood is given."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .model.batch import Value
from .model.channel import LEAST_NOISE, signal_energy
from .model.diffuse import DiffuseTail
from .model.distributions import normal
from .model.first_path import FirstPath
from .model.screening import Screen
from .model.snapshot import Snapshot
from .model.state import State
from .model.system import Model, Multipath
from .spa.belief import Belief
from .spa.rays import RayFinder
from .spa.sighting import Sightings
from .spa.weighing import unexplained
from .spectra import noise_floor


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
        start: [J, 1] the cell from which `Reception.tail` counts.
        seen: the samples' own profile, as `DiffuseTail.observed` gives it.
        tail, level: as in `DiffuseTail`.
        share, tailed: [J] as in `Reception`. The level is 1 where a station is not tailed.
    """

    diffuse: DiffuseTail
    noise: Tensor
    start: Tensor
    seen: Tensor
    tail: Tensor
    level: Tensor
    share: Tensor
    tailed: Tensor

    @staticmethod
    def of(diffuse: DiffuseTail, model: Model, reception: Reception, snapshot: Snapshot, noise: Tensor) -> "Whitening":
        """A station's first snapshot has no map to leave a residual, so the tail starts from the samples."""
        seen = diffuse.observed(model, snapshot.z, noise)
        start = torch.zeros_like(seen[:, :1], dtype=torch.long)
        if model.clock is not None and not model.clock.remembers:
            first_path = snapshot.aiding.first_path
            start = model.grid.nearest(first_path.nan_to_num(0)).where(~first_path.isnan(), seen.argmax(1))[:, None]
        is_known = reception.tail.any(1)
        tail = _rolled(reception.tail, start).where(is_known[:, None], seen)
        level = diffuse.level(model, tail)
        latest = diffuse.share(level, seen)
        share = reception.tail_share.lerp(latest, diffuse.share_weight).where(is_known, latest)
        share = share.where(snapshot.heard, reception.tail_share)
        tailed = share > diffuse.harmless
        return Whitening(diffuse, noise, start, seen, tail, level.where(tailed[:, None], 1), share, tailed)

    def applied(self, model: Model, snapshot: Snapshot) -> Snapshot:
        """The snapshot with white noise."""
        if not self.tailed.any():
            return snapshot
        return snapshot.replace(z=model.grid.weighted(snapshot.z, self.level.rsqrt()))

    def learned(
        self, model: Model, before: Reception, snapshot: Snapshot, multipath: Multipath, belief: Belief, mean: State
    ) -> Reception:
        """The reception after what the updated belief, of this mean, leaves of the whitened snapshot."""
        diffuse = self.diffuse
        observed = self.seen
        may_matter = diffuse.share(diffuse.level(model, observed), observed) > diffuse.harmless
        if (may_matter | self.tailed).any():  # or else the residual's tail is harmless too
            los = belief.los.mean(1, keepdim=True)
            noise = belief.noise.mean(1, keepdim=True)
            residual = unexplained(model, snapshot, multipath, mean[None], los, noise, belief.visibility)
            observed = diffuse.observed(model, residual, self.noise) + self.level.log()
        tail = _rolled(diffuse.updated(self.tail, observed, snapshot.heard), -self.start)
        return before.replace(tail=tail, tail_share=self.share, tailed=self.tailed)


def _rolled(profiles: Tensor, cells: Tensor) -> Tensor:
    """Profiles [J, T], each moved later by its count of cells [J, 1]."""
    count = profiles.shape[1]
    return profiles.gather(1, (torch.arange(count, device=cells.device) - cells) % count)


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
    ) -> tuple[Reception, Snapshot, Tensor]:
        """The snapshot with no tones, no stations of noise alone, and noise at dead antennas; and its noise [J].

        `expected` gives the SNR [J] of each station's loudest known path, and the noise variance [J] that it counts in.
        """
        screen = self.screen
        if screen is None:
            return reception, snapshot, resolvable_floor(model, snapshot.z)
        z = screen.tones.blanked(snapshot.z, model.radio)
        floor = resolvable_floor(model, z)
        if len(reception.dead) > 1:
            odds, dead = screen.antennas(reception.dead_odds, reception.dead, z, floor, model.grid, model.radio)
            reception = reception.replace(dead_odds=odds, dead=dead)
        if reception.dead.any():  # the likelihood expects the same noise at every antenna
            pairs = reception.dead.repeat_interleave(z.shape[-1] // len(reception.dead))
            floor = resolvable_floor(model, z[..., ~pairs])
            noise = torch.view_as_complex(normal(generator, *z.shape, 2).double()) * (floor / 2).sqrt()[:, None, None]
            z = torch.where(pairs, noise, z)
        excess, passes = screen.squelch(reception.excess, z, floor, model.grid, model.radio.spectrum)
        if expected is not None and not passes.all():
            snr, usual = expected()
            is_usual = (floor < screen.burst * usual) & snapshot.heard
            passes = passes | (is_usual & screen.squelch.would_miss(snr, z.shape[-1], model.grid))
        return reception.replace(excess=excess), snapshot.replace(z=z).without(~passes), floor * passes

    def received(self, model: Model, reception: Reception, snapshot: Snapshot, noise: Tensor) -> Received:
        """Of a screened snapshot whose noise has these variances [J]."""
        sightings = Sightings.of(model, self.finder, snapshot.z, noise)
        snapshot = model.prepared(snapshot)
        if self.diffuse is None:
            return Received(snapshot, sightings, None)
        whitening = Whitening.of(self.diffuse, model, reception, snapshot, noise)
        return Received(whitening.applied(model, snapshot), sightings, whitening)

    def following(self, prior: Belief, noise: Tensor) -> Belief:
        """The belief, with a station's noise variances brought up to the snapshot's own [J] if they are far below."""
        if self.screen is None:
            return prior
        rise = noise.float()[:, None] / prior.noise.mean(1, keepdim=True)
        return prior.replace(noise=prior.noise * rise.where(rise > self.screen.burst, 1))


def resolvable_floor(model: Model, z: Tensor) -> Tensor:
    """[...] the noise floor of samples [..., F, M], and no less than float64 resolves."""
    return noise_floor(z, model.radio, model.grid).maximum(LEAST_NOISE * signal_energy(z))
