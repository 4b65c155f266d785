"""One step of the filter."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..model.batch import join
from ..model.clock import OFFSET
from ..model.devices import fetched, generator_on, sent
from ..model.snapshot import Aiding, Snapshot
from ..model.space import Moments, position_moments
from ..model.state import State
from ..model.system import Model, Multipath
from .belief import (
    Belief,
    Posterior,
    Prediction,
    either_hypothesis,
    resample,
    select,
    systematic,
    update,
    visibility_weights,
)
from .tempering import Tempering
from .timing import Timed, Timing
from .weighing import Measurement, Weighed, Weigher


@dataclass(frozen=True)
class Update:
    """The result of a step. All but the belief is on the host.

    Attributes:
        used: what of the snapshot went into the belief.
        predicted: the moments of the prediction. The mean has the first particle's angles and extras. A track's first
            are those of its prior, since a factor can narrow a rough start to the wrong side of the stations.
        log_evidence: nats, as in `Estimate`.
    """

    belief: Belief
    used: Snapshot
    predicted: Moments
    log_evidence: float


@dataclass(frozen=True)
class Filter:
    """Tracks the mobile and, for each station, the LOS visibility, the LOS variance and the noise variance.

    Attributes:
        particles: P.
        birth_share: of the particles that stand for a LOS which has just appeared.
        tempering: for updates that starve the particles, or None.
        timing: finds the offsets of a free clock.
        sample: how many of the predicted particles stand for all, where only their spread is asked for.
    """

    particles: int
    birth_share: float
    tempering: Tempering | None = None
    timing: Timing = Timing()
    sample: int = 500

    def start(self, model: Model, mobile: State, snapshot: Snapshot, generator: torch.Generator) -> Belief:
        """The prior f(x₀) f(y₀) f(η₀), for particles on the host that still lack their angles."""
        mobile = model.attitude.initial(mobile, snapshot.aiding, generator)
        los = self._born(model, mobile, snapshot, self.particles, generator)
        noise = model.noise.initial(self.particles, snapshot, generator)
        clock_covariance = None if model.clock is None else model.clock.initial_covariance(mobile.position)
        return sent(Belief(mobile, los, noise, torch.full_like(noise[:, 0], 0.5), clock_covariance), model.device)

    def step(
        self, model: Model, belief: Belief, snapshot: Snapshot, multipath: Multipath, generator: torch.Generator
    ) -> Update:
        """Takes a snapshot. If that has no interval, the belief that is given is a prior for the same moment.

        The result is read from the device at once. Tempering, factors and a free clock each take one more read.
        """
        is_first = math.isnan(snapshot.aiding.interval)
        generator = generator_on(model.device, generator)
        measurement = Measurement.of(model, snapshot, multipath, belief.summary.usual_noise)
        predicted = self._predict(measurement, belief, None if is_first else snapshot.aiding, generator)
        unaided = predicted.mobile
        if model.early_factors:
            predicted = predicted.replace(mobile=self._aided(measurement, predicted.mobile, generator))
        timed = None if model.clock is None else self.timing.weigher(model.clock, measurement, predicted, is_first)
        if timed is not None:
            measurement = timed.measurement
            snapshot = snapshot.without(timed.doubtful)
        weigh: Weigher = timed or measurement
        weighed = weigh(predicted.mobile, predicted.los, predicted.noise)
        log_evidence = measurement.log_evidence(predicted, weighed)
        fitted = predicted.replace(mobile=weighed.mobile)
        posterior = update(fitted, weighed.log_likelihood, measurement.exponent, weighed.log_prior)
        if model.surprise is not None:
            measurement = measurement.discounted(model.surprise, posterior)
            posterior = update(fitted, weighed.log_likelihood, measurement.exponent, weighed.log_prior)

        # Few updates starve the particles, so the belief is made before that is known.
        belief = _believed(weighed, posterior, timed, generator)
        sample = predicted.mobile[:: max(1, belief.size // self.sample)]
        foreseen = _spread(unaided if is_first else sample)
        tempering = self.tempering
        need = None if tempering is None else tempering.need(posterior.mobile_weights, sample)
        foreseen, log_evidence, need = belief.summarised_with((foreseen, log_evidence, need))
        if tempering is not None and need is not None and (effort := tempering.effort(need, belief.size, model.width)):
            weighed, posterior = _tempered(tempering, effort, measurement, weigh, predicted, posterior, generator)
            belief = _believed(weighed, posterior, timed, generator)
        return Update(belief, snapshot, foreseen, float(log_evidence))

    def _predict(
        self, measurement: Measurement, belief: Belief, aiding: Aiding | None, generator: torch.Generator
    ) -> Prediction:
        """The prediction messages α, β and ξ. The mobile moves by the aiding on the host, or stays if there is none."""
        model = measurement.model
        snapshot = measurement.snapshot
        mobile = belief.mobile
        clock_covariance = belief.clock_covariance
        if aiding is not None:
            mobile = model.predict(mobile, aiding, generator)
            if model.clock is not None and clock_covariance is not None:
                interval = snapshot.aiding.interval
                mobile = mobile.replace(extra=mobile.extra | {OFFSET: model.clock.expected(mobile, interval)})
                clock_covariance = model.clock.predicted_covariance(clock_covariance, interval)
        count = mobile.position.shape[0]
        births = max(1, round(self.birth_share * count))
        los = model.los.walk(belief.los, generator)
        los[:, :births] = self._born(model, mobile, snapshot, births, generator)
        noise = model.noise.walk(belief.noise, snapshot, generator)
        born, survived = model.los.predicted_visibility(belief.visibility)
        return Prediction(mobile, los, noise, *visibility_weights(born, survived, count, births), clock_covariance)

    @staticmethod
    def _born(model: Model, mobile: State, snapshot: Snapshot, count: int, generator: torch.Generator) -> Tensor:
        some = mobile.position[:: max(1, mobile.position.shape[0] // 64)]
        return model.los.born(count, snapshot, model.gain(model.los_lengths(some).mean(0)), generator)

    def _aided(self, measurement: Measurement, mobile: State, generator: torch.Generator) -> State:
        """Equally weighted draws from the prediction times the factors."""
        model = measurement.model

        def score(state: State) -> Tensor:
            return model.factor_log_likelihood(state, measurement.snapshot.aiding)

        scores = score(mobile)
        weights = scores.softmax(0)
        is_touched, is_starved = fetched((scores.any(), (self.tempering or Tempering()).starves(weights)), model.device)
        if not is_touched:  # nothing was measured, or no bound is reached
            return mobile
        if self.tempering is not None and is_starved:
            effort = len(weights), self.tempering.stages
            return self.tempering.draw(model.space, mobile, model.space.step_size, effort, score, generator)
        return select(mobile, systematic(weights, generator))


def _believed(weighed: Weighed, posterior: Posterior, timed: Timed | None, generator: torch.Generator) -> Belief:
    belief = resample(posterior, generator)
    return belief if timed is None else belief.replace(clock_covariance=timed.updated_covariance(weighed, posterior))


def _spread(particles: State) -> Moments:
    position, covariance = position_moments(particles.position)
    return Moments(particles[0].replace(position=position, velocity=particles.velocity.mean(0)), covariance)


def _tempered(
    tempering: Tempering,
    effort: tuple[int, int],
    measurement: Measurement,
    weigh: Weigher,
    predicted: Prediction,
    rough: Posterior,
    generator: torch.Generator,
) -> tuple[Weighed, Posterior]:
    """Draws the mobile given the rough update's variances, then weighs the variances given those draws."""
    model = measurement.model
    los = (rough.los_weights * predicted.los).sum(1, keepdim=True)
    noise = (rough.noise_weights * predicted.noise).sum(1, keepdim=True)
    anchor = predicted.mobile[rough.mobile_weights.argmax(0, keepdim=True)]

    def scores(mobile: State) -> tuple[Tensor, Tensor | float]:
        """[J, n] β log ι(x; z_j), less that of a fixed state, so that separate calls compare; and the clocks' prior."""
        weighed = weigh(join([anchor, mobile]), los, noise)
        either = either_hypothesis(predicted, weighed.log_likelihood)
        log_prior = weighed.log_prior[1:] if isinstance(weighed.log_prior, Tensor) else weighed.log_prior
        return measurement.exponent * (either[:, 1:] - either[:, :1]), log_prior

    def score(mobile: State) -> Tensor:
        of_stations, log_prior = scores(mobile)
        return of_stations.sum(0) + log_prior

    space = model.space
    mobile = tempering.draw(space, predicted.mobile, space.heard_size, effort, score, generator)

    # The draws already follow the likelihood, so the variances' weights must not count it again.
    distinct, _ = effort
    total = len(mobile.position)
    drawn_by, _ = scores(mobile[:distinct])
    drawn_by = drawn_by[:, torch.arange(total, device=los.device) % distinct, None]
    weighed = weigh(mobile, predicted.los, predicted.noise)
    posterior = update(predicted.replace(mobile=weighed.mobile), weighed.log_likelihood - drawn_by)
    return weighed, posterior.replace(mobile_weights=torch.full_like(rough.mobile_weights, 1 / total))
