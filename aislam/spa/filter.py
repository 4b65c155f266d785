"""One step of the filter."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..model.batch import join
from ..model.snapshot import Aiding, Snapshot
from ..model.state import Pose, State
from ..model.system import Model, Multipath
from .belief import Belief, Posterior, Prediction, resample, select, shifted, systematic, update, visibility_weights
from .tempering import Tempering

Likelihood = Callable[[Pose, Tensor, Tensor], Tensor]  # of poses [P], γ and η, to [J, P, 2]


@dataclass(frozen=True)
class Filter:
    """Tracks the mobile and, for each station, the LOS visibility, the LOS variance and the noise variance.

    Attributes:
        particles: P.
        birth_share: of the particles that stand for a LOS which has just appeared.
        tempering: for updates that starve the particles, or None.
    """

    particles: int
    birth_share: float
    tempering: Tempering | None = None

    def start(self, model: Model, mobile: State, snapshot: Snapshot, generator: torch.Generator) -> Belief:
        """The prior f(x₀) f(y₀) f(η₀), for particles of the mobile that still lack their angles."""
        mobile = model.attitude.initial(mobile, snapshot.aiding, generator)
        los = self._born(model, mobile, snapshot, self.particles, generator)
        noise = model.noise.initial(self.particles, snapshot, generator)
        return Belief(mobile, los, noise, visibility=torch.full_like(noise[:, 0], 0.5))

    def step(
        self, model: Model, belief: Belief, snapshot: Snapshot, multipath: Multipath, generator: torch.Generator
    ) -> Belief:
        """The belief after the snapshot. If that has no interval, the belief is a prior for the same moment."""
        usual_noise = belief.noise.log().mean(1).exp()
        z = model.precision(snapshot.z, usual_noise)
        exponent = model.mismatch.exponent(snapshot.z, usual_noise).float()[:, None]

        def likelihood(pose: Pose, los: Tensor, noise: Tensor) -> Tensor:
            return shifted(model.log_likelihood(z, pose, multipath, los, noise), snapshot.heard).float()

        predicted = self.predict(model, belief, snapshot, generator)
        if model.factors:
            predicted = predicted.replace(mobile=self._aided(model, predicted.mobile, snapshot.aiding, generator))
        posterior = update(predicted, likelihood(predicted.mobile, predicted.los, predicted.noise), exponent)
        if self.tempering is not None and self.tempering.needed(posterior.mobile_weights):
            posterior = _tempered(self.tempering, model, posterior, likelihood, exponent, generator)
        return resample(posterior, generator)

    def predict(self, model: Model, belief: Belief, snapshot: Snapshot, generator: torch.Generator) -> Prediction:
        """The prediction messages α, β and ξ."""
        mobile = belief.mobile
        if not snapshot.aiding.interval.isnan():
            mobile = model.predict(mobile, snapshot.aiding, generator)
        count = len(mobile.position)
        births = max(1, round(self.birth_share * count))
        los = model.los.walk(belief.los, generator)
        los[:, :births] = self._born(model, mobile, snapshot, births, generator)
        noise = model.noise.walk(belief.noise, snapshot, generator)
        born, survived = model.los.predicted_visibility(belief.visibility)
        return Prediction(mobile, los, noise, *visibility_weights(born, survived, count, births))

    @staticmethod
    def _born(model: Model, mobile: State, snapshot: Snapshot, count: int, generator: torch.Generator) -> Tensor:
        some = mobile.position[:: max(1, len(mobile.position) // 64)]
        return model.los.born(count, snapshot.z, model.gain(model.los_lengths(some).mean(0)), generator)

    def _aided(self, model: Model, mobile: State, aiding: Aiding, generator: torch.Generator) -> State:
        """Equally weighted draws from the prediction times the factors."""

        def score(state: State) -> Tensor:
            return model.factor_log_likelihood(state, aiding)

        scores = score(mobile)
        if not scores.any():  # nothing was measured, or no bound is touched
            return mobile
        weights = scores.softmax(0)
        if self.tempering is not None and self.tempering.needed(weights):
            effort = len(weights), self.tempering.stages
            return self.tempering.draw(model.space, mobile, model.space.step_size, effort, score, generator)
        return select(mobile, systematic(weights, generator))


def _tempered(
    tempering: Tempering,
    model: Model,
    rough: Posterior,
    likelihood: Likelihood,
    exponent: Tensor,
    generator: torch.Generator,
) -> Posterior:
    """Draws the mobile given the rough update's variances, then weighs the variances given those draws."""
    predicted = rough.predicted
    log_visible = predicted.log_visible.exp().mean(1, keepdim=True).log()
    los = (rough.los_weights * predicted.los).sum(1, keepdim=True)
    noise = (rough.noise_weights * predicted.noise).sum(1, keepdim=True)
    best = predicted.mobile[rough.mobile_weights.argmax(0, keepdim=True)]
    anchor = Pose(best.position, best.angles)

    def scores(pose: Pose) -> Tensor:
        """[J, n] log ι(x; z_j), less that of a fixed pose, so that separate calls compare."""
        blocked, visible = likelihood(join([anchor, pose]), los, noise).unbind(-1)
        either = torch.logaddexp(predicted.log_blocked + blocked, log_visible + visible)
        return either[:, 1:] - either[:, :1]

    def score(pose: Pose) -> Tensor:
        return (exponent * scores(pose)).sum(0)

    space = model.space
    effort = tempering.effort(predicted.mobile, model.width)
    mobile = tempering.draw(space, predicted.mobile, space.pose_size, effort, score, generator)

    # The draws already follow the likelihood, so the variances' weights must not count it again.
    distinct, _ = effort
    total = len(mobile.position)
    drawn_by = (exponent * scores(mobile[:distinct]))[:, torch.arange(total, device=los.device) % distinct, None]
    posterior = update(predicted.replace(mobile=mobile), likelihood(mobile, predicted.los, predicted.noise) - drawn_by)
    return posterior.replace(mobile_weights=torch.full_like(rough.mobile_weights, 1 / total))
