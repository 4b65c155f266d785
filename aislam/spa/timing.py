"""Free clocks in the filter. Offsets are not drawn: each particle takes those that suit it best.

A particle holds the means of the offsets and their drifts, and all particles share one covariance, as in a
Rao-Blackwellised filter. So the count of particles need not grow with that of the clocks.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..model.clock import DRIFT, OFFSET, Clock
from ..model.distributions import heavy_tailed
from ..model.geometry import distance, with_stations
from ..model.state import State
from ..radio import SPEED_OF_LIGHT
from ..spectra import delayed
from .belief import Posterior, Prediction, either_hypothesis
from .weighing import Measurement, Weighed


@dataclass(frozen=True)
class Ridge:
    """Where to look for each particle's offsets: a step away from a station looks much like a later clock.

    Attributes:
        position: [3] the predicted mean, where the offsets were scanned.
        expected: [n] metres, their predicted mean.
        best: [n] metres, the scan's peak.
        doubt: [n] m², the scan's spread about it.
        slope: [3, n] of the best offsets by the position.
        kept: [n] the share of a particle's own prediction in its best offsets.
    """

    position: Tensor
    expected: Tensor
    best: Tensor
    doubt: Tensor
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
        most_points: of the scan, which otherwise covers the unambiguous range.
        probe: pulse widths either side of a particle's likely offset, through which a parabola is laid.
        furthest: that the parabola's peak may lie from its middle, in probes.
        jump: standard deviations of the prediction, past which a clock is taken to have jumped.
    """

    spacing: float = 0.1
    most_points: int = 2048
    probe: float = 1 / 6
    furthest: float = 1.5
    jump: float = 4.0

    def weigher(self, clock: Clock, measurement: Measurement, predicted: Prediction) -> "Timed":
        """For this step. A track's first has nothing to scan about, and takes each first path for the LOS."""
        covariance = predicted.clock_covariance
        assert covariance is not None
        if measurement.snapshot.aiding.interval.isnan():
            return Timed(self, clock, measurement, predicted, covariance, None)
        ridge = self._scan(clock, measurement, predicted, covariance[:, 0, 0])

        # A jump is laid to the offset alone, and not to the drift.
        covariance = covariance.clone()
        covariance[:, 0, 0] = covariance[:, 0, 0].maximum(((ridge.best - ridge.expected) / self.jump).square())
        return Timed(self, clock, measurement, predicted, covariance, ridge)

    def _scan(self, clock: Clock, measurement: Measurement, predicted: Prediction, variance: Tensor) -> Ridge:
        """The posterior of the offsets at the mean pose, given their predicted variances [n]."""
        model = measurement.model
        aiding = measurement.snapshot.aiding
        assert model.first_path is not None
        mean = model.space.moments(predicted.mobile).mean
        expected = mean.extra[OFFSET]
        middle = expected if clock.remembers else _direct_offsets(measurement, mean[None])[0]
        step = self.spacing * model.width
        half = min(self.most_points // 2, math.floor(model.grid.reach / 2 / step))
        offsets = middle + step * torch.arange(-half, half + 1, device=middle.device)[:, None]  # [G, n]
        tried = mean[None].replace(extra={OFFSET: offsets})

        los = predicted.los.mean(1, keepdim=True)
        noise = predicted.noise.mean(1, keepdim=True)
        values = measurement.log_likelihood(measurement.z, tried, los, noise, _lateness(measurement, offsets))
        either = either_hypothesis(predicted, values)
        bound = model.first_path.residual(tried, aiding).nan_to_num(0).square().T / -2
        score = clock.per_clock(measurement.exponent * either + bound)  # [n, G]
        if clock.remembers:
            score = score - heavy_tailed((offsets - expected) / variance.sqrt(), clock.outlier).square().T / 2
        peak = score.argmax(1, keepdim=True)
        best = offsets.T.gather(1, peak)
        doubt = (score.softmax(1) * (offsets.T - best).square()).sum(1)

        blocked = (predicted.log_blocked + values[..., 0] - either).gather(1, peak.expand(len(los), 1)).exp()
        information, towards = _ranging(measurement, mean.position, los * (1 - blocked), noise)
        total = clock.per_clock(information.sum(1, keepdim=True))[:, 0] + 1 / variance
        slope = clock.per_clock((information[..., None] * towards).sum(1)).T / total
        return Ridge(mean.position, expected, best[:, 0], doubt, slope, kept=1 / (variance * total))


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


def _ranging(measurement: Measurement, position: Tensor, los: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Each path's information [J, R] on its length in 1/m², and its direction [J, R, 3] from a position [3]."""
    model = measurement.model
    sources = with_stations(model.stations, measurement.multipath.sources)
    offsets = sources.position - position
    distances = distance(offsets)
    variances = torch.cat([los, measurement.multipath.variances], 1)
    snr = variances * model.gain(distances + sources.excess_length) / noise * measurement.snapshot.heard[:, None]
    information = 2 * measurement.exponent * snr * math.pi**2 / (3 * model.width**2)  # 2 SNR (2π β_rms / c)²
    return information, offsets / distances[..., None]


@dataclass(frozen=True)
class Timed:
    """The weigher of a free clock, for one step.

    Attributes:
        covariance: [n, 2, 2] predicted, of each offset and its drift.
        ridge: None in a track's first step.
    """

    timing: Timing
    clock: Clock
    measurement: Measurement
    predicted: Prediction
    covariance: Tensor
    ridge: Ridge | None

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

        # One factorisation serves all three probes, since an offset leaves the Gram matrix as it is.
        probe = self.timing.probe * model.width
        seconds = centre.new_tensor([[probe], [0], [-probe]]) / SPEED_OF_LIGHT
        z = delayed(measurement.z, model.radio.frequencies, seconds)  # later samples make the paths seem earlier
        values = measurement.log_likelihood(z, mobile, los, noise, _lateness(measurement, centre))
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
        return Weighed(at_peak, mobile, squares.float() / -2, information.T)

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
