"""Keeps from the likelihood what no path and no white noise would give: tones, dead antennas, and noise alone."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..pieces import pieces
from ..radio import Radio
from ..spectra import DelayGrid, gamma_peak
from .profiles import Profiles, powers_of

TINY = float(np.finfo(float).tiny)


@dataclass(frozen=True)
class Tones:
    """Blanks the few bins that stand far above their neighbours. Paths fade over frequency, but have no such spikes.

    Attributes:
        neighbours: how many bins either side a bin is compared with.
        above: how many times their upper quartile it must be. Rayleigh fading passes that once in some 10⁴ bins.
        most: the share of the bins that may be blanked. More spikes than that are a comb of pilots.
    """

    neighbours: int = 8
    above: float = 8.0
    most: float = 0.1

    def blanked(self, z: Tensor, radio: Radio) -> Tensor:
        """Samples [J, F, M] with zeros in those bins. If there are none, it is z itself."""
        span = 2 * self.neighbours + 1
        bins = z.shape[1]
        if bins < span:
            return z
        order = radio.frequencies.numpy().argsort()
        powers = powers_of(z).sum(-1)[:, order]
        spikes = self._spikes(powers)
        if not spikes.any():
            return z

        # A bin is a spike neither for a pulse that is strong there, nor for the noise where the pulse is weak.
        shape = powers_of(radio.spectrum.to(z.dtype))[order]
        spikes &= self._spikes(powers / np.maximum(shape, 1e-6 * shape.max()))
        spikes &= spikes.sum(1, keepdims=True) <= self.most * bins
        return z * torch.from_numpy(~spikes[:, order.argsort(), None]) if spikes.any() else z

    def _spikes(self, powers: np.ndarray) -> np.ndarray:
        """[J, F] whether each of the powers is that far above the upper quartile of its neighbours."""
        span = 2 * self.neighbours + 1
        bins = powers.shape[1]
        first = np.minimum(np.maximum(np.arange(bins) - self.neighbours, 0), bins - span)
        neighbours = first + np.arange(span)[:, None]
        counts = np.empty(powers.shape, int)
        for rows in pieces(len(powers), neighbours.size):
            counts[rows] = (self.above * powers[rows, neighbours] < powers[rows, None]).sum(1)
        return counts >= math.ceil(0.75 * span)


@dataclass(frozen=True)
class Squelch:
    """Tells a snapshot with paths from noise alone, of whatever strength. In noise, particles would follow chance.

    A snapshot passes if its delay profile has a peak that noise would not give. Faint paths pass on the running mean
    of the profiles, in which they stay while noise averages out. Fainter ones still can be followed once they are
    mapped, so a snapshot that was not expected to pass is spared.

    Attributes:
        false_alarm: the probability that noise passes either test.
        over_floor: a profile counts in the samples' mean power, but at most in this many times their noise floor.
            With few bins, the paths themselves make up that power.
        weight: of the last step in the running mean.
        margin: how many times the SNR that just passes on that mean a path must have, to be expected to pass.
        least_snr: of a path that is worth sparing a snapshot for.
    """

    false_alarm: float = 0.01
    over_floor: float = 2.0
    weight: float = 0.15
    margin: float = 3.0
    least_snr: float = 0.5

    def __call__(
        self, excess: np.ndarray, profiles: Profiles, floor: np.ndarray, grid: DelayGrid
    ) -> tuple[np.ndarray, np.ndarray]:
        """The running mean [J, T] of the profiles less one, and which stations [J] pass.

        That mean was `excess` before these profiles, whose noise has the variances `floor` [J].
        """
        _, bins, antennas = profiles.z.shape
        level = np.minimum(profiles.energy / (bins * antennas), self.over_floor * floor)
        profile = profiles.matched / np.maximum(level, TINY)[:, None]
        once, lasting = self._thresholds(antennas, grid)

        # A strong path counts for no more than one that just passes, so that it is soon forgotten.
        excess = excess + self.weight * (np.minimum(profile, once) - 1 - excess)
        return excess, (profile.max(1) > once) | (excess.max(1) > lasting - 1)

    def would_miss(self, snr: np.ndarray, antennas: int, grid: DelayGrid) -> np.ndarray:
        """[J] whether stations whose loudest paths have these SNRs [J] may fail. A profile gains snr / M."""
        _, lasting = self._thresholds(antennas, grid)
        return (snr > self.least_snr) & (snr / antennas < self.margin * (lasting - 1))

    def _thresholds(self, antennas: int, grid: DelayGrid) -> tuple[float, float]:
        """Of one profile, and of the running mean."""
        rarity = self.false_alarm / grid.lengths.shape[0]
        return gamma_peak(antennas, rarity), gamma_peak(antennas * (2 - self.weight) / self.weight, rarity)


@dataclass(frozen=True)
class DeadAntennas:
    """A sequential test of each of the mobile's antennas, at each station's strongest path.

    With x the antenna's power there, η the noise variance and s the antennas' mean power, the log-odds that it
    hears noise alone grow by log(s / η) - x (1/η - 1/s). An antenna that gives only zeros is dead at once.

    Attributes:
        sure: the log-odds from which an antenna is dead. It lives again when they are back at zero.
        most: that one step may add, since an antenna may be in a fade.
        least_snr: s / η, below which a station tells nothing.
        paths: how many are looked at. Two that merge can leave an antenna in a null for many steps, so the others may
            lower the odds, though not raise them.
        least_other: s / η of those, below which they may be peaks of the noise.
    """

    sure: float = 6.0
    most: float = 3.0
    least_snr: float = 10.0
    paths: int = 4
    least_other: float = 4.0

    def __call__(
        self, odds: np.ndarray, dead: np.ndarray, profiles: Profiles, floor: np.ndarray, radio: Radio
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log-odds [A] and the verdicts [A] after a snapshot with noise variances `floor` [J]."""
        own = self._strongest(profiles, len(odds)) / np.maximum(floor, TINY)[:, None, None]  # [J, paths, A]
        if not own.any():
            return odds, dead
        usual = np.maximum(own.sum(-1, keepdims=True) / len(odds), TINY)
        ratios = np.log(usual) - own + own / usual
        accusing = ratios[:, 0] * (usual[:, 0] > self.least_snr)
        acquitting = (np.minimum(ratios[:, 1:], 0) * (usual[:, 1:] > self.least_other)).sum(1)
        most = self.most if radio.antenna_patterns is None else 0  # an element that faces away hears noise too
        change = np.minimum((accusing + acquitting).sum(0), most)
        odds = np.where(own[:, 0].any(0), np.minimum(np.maximum(odds + change, 0), self.sure), self.sure)
        return odds, (odds >= self.sure) | (dead & (odds > 0))

    def _strongest(self, profiles: Profiles, antennas: int) -> np.ndarray:
        """[J, paths, A] each antenna's power at each station's strongest peaks, the strongest first."""
        profile = profiles.matched
        around = np.concatenate([profile[:, -1:], profile, profile[:, :1]], 1)
        heights = profile * (profile >= np.maximum(around[:, :-2], around[:, 2:]))
        cells = (-heights).argsort(1)[:, : self.paths]
        taps = profiles.taps[np.arange(len(cells))[:, None], cells].reshape(*cells.shape, antennas, -1)
        return taps.sum(-1) / taps.shape[-1]


@dataclass(frozen=True)
class Screen:
    """All three.

    Attributes:
        burst: how many times the filter's noise variance a snapshot's own floor must be, for that variance to leap to
            it. Its walk could not follow.
        hindsight: steps before an antenna was found dead, from which nothing is learned.
    """

    tones: Tones = Tones()
    squelch: Squelch = Squelch()
    antennas: DeadAntennas = DeadAntennas()
    burst: float = 4.0
    hindsight: int = 4
