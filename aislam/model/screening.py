"""Keeps from the likelihood what no path and no white noise would give: tones, dead antennas, and noise alone."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..radio import Radio
from ..spectra import DelayGrid, gamma_peak, mean_power, peaks, power
from .profiles import Profiles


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
        order = radio.frequencies.argsort()
        powers = mean_power(z).index_select(1, order)
        if not self._may_have_spikes(powers):
            return z
        shape = power(radio.spectrum.to(z.dtype))[order]

        # A bin is a spike neither for a pulse that is strong there, nor for the noise where the pulse is weak.
        both = torch.stack([powers, powers / shape.clamp(min=1e-6 * shape.max())])
        quartiles = both.unfold(-1, span, 1).kthvalue(math.ceil(0.75 * span)).values
        window = (torch.arange(bins, device=z.device) - self.neighbours).clamp(0, bins - span)
        spikes = (both > self.above * quartiles[..., window]).all(0)
        spikes &= spikes.sum(1, keepdim=True) <= self.most * bins
        return z * ~spikes[:, order.argsort(), None] if spikes.any() else z

    def _may_have_spikes(self, powers: Tensor) -> bool:
        """Whether the strongest of some neighbouring bins [J, F] is that far above their upper quartile."""
        span = 2 * self.neighbours + 1
        windows = powers.unfold(-1, span, 1)
        below = (windows < windows.amax(-1, keepdim=True) / self.above).sum(-1)
        return int(below.max()) >= math.ceil(0.75 * span)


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

    def __call__(self, excess: Tensor, profiles: Profiles, floor: Tensor, grid: DelayGrid) -> tuple[Tensor, Tensor]:
        """The running mean [J, T] of the profiles less one, and which stations [J] pass.

        That mean was `excess` before these profiles, whose noise has the variances `floor` [J].
        """
        _, bins, antennas = profiles.z.shape
        level = (profiles.energy / (bins * antennas)).minimum(self.over_floor * floor)
        profile = (profiles.matched / level[:, None]).nan_to_num(0)
        once, lasting = self._thresholds(antennas, grid)

        # A strong path counts for no more than one that just passes, so that it is soon forgotten.
        excess = excess.lerp(profile.clamp(max=once) - 1, self.weight)
        return excess, (profile.amax(1) > once) | (excess.amax(1) > lasting - 1)

    def would_miss(self, snr: Tensor, antennas: int, grid: DelayGrid) -> Tensor:
        """[J] whether stations whose loudest paths have these SNRs [J] may fail. A profile gains snr / M."""
        _, lasting = self._thresholds(antennas, grid)
        return (snr > self.least_snr) & (snr / antennas < self.margin * (lasting - 1))

    def _thresholds(self, antennas: int, grid: DelayGrid) -> tuple[float, float]:
        """Of one profile, and of the running mean."""
        rarity = self.false_alarm / len(grid.lengths)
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
        self, odds: Tensor, dead: Tensor, profiles: Profiles, floor: Tensor, radio: Radio
    ) -> tuple[Tensor, Tensor]:
        """The log-odds [A] and the verdicts [A] after a snapshot with noise variances `floor` [J]."""
        profile = profiles.matched
        strongest = (profile * peaks(profile)).topk(min(self.paths, profile.shape[1])).indices
        taps = profiles.taps.take_along_dim(strongest[..., None], 1).unflatten(-1, (odds.shape[0], -1))
        own = mean_power(taps) / floor.clamp(min=1e-300)[:, None, None]  # [J, paths, A]
        usual = own.mean(-1, keepdim=True)
        ratios = usual.log() - own + own / usual
        is_clear = not odds.any() and float(ratios[:, 0].max()) < 0 and bool(own.all())  # none is even suspected
        if is_clear or not own.any():
            return odds, dead
        accusing = ratios[:, 0].where(usual[:, 0] > self.least_snr, 0)
        acquitting = ratios[:, 1:].clamp(max=0).where(usual[:, 1:] > self.least_other, 0).sum(1)
        change = (accusing + acquitting).sum(0).clamp(max=self.most)
        if radio.antenna_patterns is not None:  # an element that faces away hears noise too
            change = change.clamp(max=0)
        odds = (odds + change).clamp(0, self.sure).where(own[:, 0].any(0), self.sure)
        return odds, (odds >= self.sure) | (dead & (odds > 0))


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
