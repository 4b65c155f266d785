"""Free clocks in the filter. Offsets are not drawn: each particle takes those that suit it best.

A particle holds the means of the offsets and their drifts, and all particles share one covariance, as in a
Rao-Blackwellised filter. So the count of particles need not grow with that of the clocks.
"""

import dataclasses
import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..model.clock import DRIFT, OFFSET, Clock
from ..model.devices import HOST, fetched, numbers_like
from ..model.geometry import trace, with_stations
from ..model.space import moments
from ..model.state import State
from ..model.system import Model
from ..radio import SPEED_OF_LIGHT
from ..spectra import delayed, wrapped
from .belief import Posterior, Prediction, either_hypothesis
from .matching import Matching
from .weighing import Measurement, Weighed


@dataclass(frozen=True)
class Ridge:
    """Where to look for each particle's offsets: a step away from a station looks much like a later clock.

    Attributes:
        position: [3] the predicted mean, where the offsets were scanned.
        expected: [n] metres, their predicted mean.
        best: [n] metres, the scan's peak.
        doubt: [n] m², the scan's spread about it.
        margin: [n] nats by which it matches the map better than any other peak does.
        slope: [3, n] of the best offsets by the position.
        kept: [n] the share of a particle's own prediction in its best offsets.
    """

    position: Tensor
    expected: Tensor
    best: Tensor
    doubt: Tensor
    margin: Tensor
    slope: Tensor
    kept: Tensor

    def offsets(self, mobile: State) -> Tensor:
        """[P, n] metres."""
        own = mobile.extra[OFFSET] - self.expected
        return self.best + (mobile.position - self.position) @ self.slope + self.kept * own


@dataclass(frozen=True)
class Timing:
    """Scans the offsets at the predicted pose, and then refines them for each particle.

    Attributes:
        spacing: of the scan, in pulse widths.
        most_points: of the scan, which otherwise covers the unambiguous range. If they cannot cover the prediction,
            they lie about the first path.
        probe: pulse widths either side of a particle's likely offset, through which a parabola is laid.
        furthest: that the parabola's peak may lie from its middle, in probes.
        jump: standard deviations of the prediction, past which a clock is taken to have jumped.
        jump_cost: nats, of a jump of any size.
        apart: pulse widths between two peaks of the scan.
        margin: nats by which one must lead. If none does, the station counts as not heard: features that were learned
            under a wrong offset would keep it wrong.
        matching: scores the peaks.
    """

    spacing: float = 0.1
    most_points: int = 2048
    probe: float = 1 / 6
    furthest: float = 1.5
    jump: float = 4.0
    jump_cost: float = 15.0
    apart: float = 1.0
    margin: float = 4.0
    matching: Matching = Matching()

    def weigher(self, clock: Clock, measurement: Measurement, predicted: Prediction, is_first: bool) -> "Timed":
        """For this step. A track's first has nothing to scan about, and takes each first path for the LOS.

        Its measurement lacks the stations whose offset is in doubt.
        """
        covariance = predicted.clock_covariance
        assert covariance is not None
        heard = measurement.snapshot.heard
        if is_first:
            return Timed(self, clock, measurement, predicted, covariance, None, torch.zeros_like(heard, device=HOST))
        ridge = self._scan(clock, measurement, predicted, covariance[:, 0, 0])
        on_device = (ridge.margin < self.margin) & heard
        doubtful = fetched(on_device, heard.device)
        if doubtful.any():
            measurement = dataclasses.replace(measurement, snapshot=measurement.snapshot.without(on_device))
            if clock.remembers:  # its prediction is then the better guess
                ridge = self._scan(clock, measurement, predicted, covariance[:, 0, 0])

        # A jump is laid to the offset alone, and not to the drift.
        covariance = covariance.clone()
        covariance[:, 0, 0] = covariance[:, 0, 0].maximum(((ridge.best - ridge.expected) / self.jump).square())
        return Timed(self, clock, measurement, predicted, covariance, ridge, doubtful)

    def _scan(self, clock: Clock, measurement: Measurement, predicted: Prediction, variance: Tensor) -> Ridge:
        """The posterior of the offsets at the mean pose, given their predicted variances [n]."""
        model = measurement.model
        snapshot = measurement.snapshot
        assert model.first_path is not None
        mean = moments(predicted.mobile).mean
        expected = mean.extra[OFFSET]
        direct = _direct_offsets(measurement, mean[None])[0]
        likely = expected if clock.remembers else direct
        offsets = self._candidates(model, likely, variance, direct)  # [G, n]
        tried = mean[None].replace(extra={OFFSET: offsets})
        lateness = _lateness(measurement, offsets)

        bound = model.first_path.residual(tried, snapshot.aiding).nan_to_num(0).square().T / -2
        surprisal = ((offsets - likely).square() / (2 * variance)).clamp(max=self.jump_cost).T
        log_prior = clock.per_clock(bound) - surprisal  # [n, G]

        los = predicted.los.mean(1, keepdim=True)
        noise = predicted.noise.mean(1, keepdim=True)
        values, _ = measurement.log_likelihood(measurement.z, tried, los, noise, lateness)
        either = either_hypothesis(predicted, values)
        log_likelihood = measurement.exponent * either  # [J, G]

        sources = with_stations(model.stations, measurement.multipath.sources)
        paths = trace(mean, sources)
        snr = torch.cat([los, measurement.multipath.variances], 1) * model.gain(paths.length) / noise
        visible = -predicted.log_blocked[:, 0].expm1()
        votes = self.matching.votes(model, snapshot.z / noise.sqrt()[..., None], paths, snr, visible, lateness)
        match = clock.per_clock(votes * snapshot.heard[:, None] + self.matching.compressed(log_likelihood)) + log_prior

        # The count of paths that line up picks a peak, and the likelihood finds its top.
        gaps = model.grid.gaps(offsets.T, offsets.T.gather(1, match.argmax(1, keepdim=True))) / model.width
        margin = match.amax(1) - match.where(gaps > self.apart, -torch.inf).amax(1)
        score = (clock.per_clock(log_likelihood) + log_prior).where(gaps <= self.apart / 2, -torch.inf)
        peak = score.argmax(1, keepdim=True)
        best = offsets.T.gather(1, peak)
        doubt = (score.softmax(1) * model.grid.gaps(offsets.T, best).square()).sum(1)

        blocked = (predicted.log_blocked + values[..., 0] - either).gather(1, peak.expand(len(los), 1)).exp()
        snr[:, :1] *= 1 - blocked
        slope, kept = _sensitivity(clock, measurement, snr, sources.position - mean.position, variance)
        return Ridge(mean.position, expected, best[:, 0], doubt, margin, slope, kept)

    def _candidates(self, model: Model, likely: Tensor, variance: Tensor, direct: Tensor) -> Tensor:
        """[G, n] metres about the likely offsets [n], or about those [n] at which the LOS is the first path."""
        step = self.spacing * model.width
        half = min(self.most_points // 2, math.floor(model.grid.reach / 2 / step))
        covered = half * step >= (self.jump * variance.sqrt()).clamp(max=model.grid.reach / 2 - step)
        middle = likely.where(covered, likely + wrapped(direct - likely, model.grid.reach))
        return middle + step * torch.arange(-half, half + 1, device=middle.device)[:, None]


def _sensitivity(
    clock: Clock, measurement: Measurement, snr: Tensor, to_sources: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor]:
    """`Ridge.slope` and `Ridge.kept`, for paths of these SNRs [J, R] from sources at these offsets [J, R, 3].

    The best offset is a mean over the paths and the prediction, weighted by their information. That of a path on its
    length is 2 β SNR (2π B_rms / c)², in 1/m².
    """
    heard = measurement.snapshot.heard[:, None]
    information = 2 * measurement.exponent * snr * heard * math.pi**2 / (3 * measurement.model.width**2)
    total = clock.per_clock(information.sum(1, keepdim=True))[:, 0] + 1 / variance
    slope = clock.per_clock((information[..., None] * normalize(to_sources, dim=-1)).sum(1)).T / total
    return slope, 1 / (variance * total)


def _lateness(measurement: Measurement, offsets: Tensor) -> Tensor:
    """[J, P] what is left of offsets [P, n] in the samples."""
    turned_back = measurement.snapshot.aiding.turned_back
    assert turned_back is not None
    return (offsets - turned_back).T


def _direct_offsets(measurement: Measurement, mobile: State) -> Tensor:
    """[P, n] the offsets at which the LOS is the first path."""
    aiding = measurement.snapshot.aiding
    late = measurement.model.direct_lateness(mobile.position, aiding)
    assert late is not None and aiding.turned_back is not None
    return (late.T + aiding.turned_back)[:, : mobile.extra[OFFSET].shape[-1]]


@dataclass(frozen=True)
class Timed:
    """The weigher of a free clock, for one step.

    Attributes:
        covariance: [n, 2, 2] predicted, of each offset and its drift.
        ridge: None in a track's first step.
        doubtful: [J] on the host, the stations that the measurement has lost.
    """

    timing: Timing
    clock: Clock
    measurement: Measurement
    predicted: Prediction
    covariance: Tensor
    ridge: Ridge | None
    doubtful: Tensor

    def __call__(self, mobile: State, los: Tensor, noise: Tensor) -> Weighed:
        measurement = self.measurement
        model = measurement.model
        aiding = measurement.snapshot.aiding
        assert model.first_path is not None
        expected = mobile.extra[OFFSET]
        centre = _direct_offsets(measurement, mobile) if self.ridge is None else self.ridge.offsets(mobile)
        variance = self.covariance[:, 0, 0]
        if self.ridge is None or not self.clock.remembers:  # any offset is as likely as any other
            expected = centre

        probe = self.timing.probe * model.width
        seconds = numbers_like(centre, [[probe], [0], [-probe]]) / SPEED_OF_LIGHT
        z = delayed(measurement.z, model.radio.frequencies, seconds)  # later samples make the paths seem earlier
        values, level = measurement.log_likelihood(z, mobile, los, noise, _lateness(measurement, centre))
        slope, curvature = _parabola(
            self.clock.per_clock(measurement.exponent * either_hypothesis(self.predicted, values))
        )
        information = (-curvature.T / probe**2).clamp(min=0)

        # The peak of the parabola plus the prior.
        pull = slope.T / probe + (expected - centre) / variance
        furthest = self.timing.furthest * probe
        move = (pull / (information + 1 / variance)).clamp(-furthest, furthest)
        place = (move / probe).T.float()[..., None]
        slopes, curvatures = _parabola(values)
        at_peak = values[1] + place * (slopes + place * curvatures / 2)

        innovation = centre + move - expected
        extra = {OFFSET: centre + move}
        if self.clock.remembers:
            extra[DRIFT] = mobile.extra[DRIFT] + self._drift_gain * innovation
        mobile = mobile.replace(extra=mobile.extra | extra)
        squares = (innovation.square() / variance).sum(1)
        if model.bounded:
            squares = squares + model.first_path.residual(mobile, aiding).square().nansum(1)
        return Weighed(at_peak, level, mobile, squares.float() / -2, information.T)

    def updated_covariance(self, weighed: Weighed, posterior: Posterior) -> Tensor:
        """[n, 2, 2] after the step: P - g gᵀ (P₀₀ - v), for the offset's new variance v and g = (1, P₀₁ / P₀₀)."""
        assert weighed.clock_information is not None
        before = self.covariance[:, 0, 0]
        after = 1 / (weighed.clock_information @ posterior.mobile_weights + 1 / before)
        if self.ridge is not None:
            after = (after + self.ridge.doubt).minimum(before)
        gain = torch.stack([torch.ones_like(before), self._drift_gain], 1)
        return self.covariance - gain[:, :, None] * gain[:, None] * (before - after)[:, None, None]

    @property
    def _drift_gain(self) -> Tensor:
        return self.covariance[:, 0, 1] / self.covariance[:, 0, 0]


def _parabola(values: Tensor) -> tuple[Tensor, Tensor]:
    """The first and second derivatives at 0, of the parabola through values [3, ...] at -1, 0 and 1."""
    before, at, after = values
    return (after - before) / 2, before - 2 * at + after
