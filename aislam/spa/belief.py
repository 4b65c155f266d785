"""What the filter knows, and how a likelihood changes it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..model.batch import Value, each
from ..model.devices import Values, fetched, numbers_like
from ..model.space import Moments, moments
from ..model.state import State


@dataclass(frozen=True, eq=False)
class Summary(Value):
    """All that the host knows of a belief, in float64."""

    moments: Moments
    los: Tensor  # [J] the mean of γ
    noise: Tensor  # [J] that of η
    usual_noise: Tensor  # [J] its geometric mean, which the few particles that leap do not sway
    visibility: Tensor  # [J]

    def as_particle(self) -> tuple[State, Tensor, Tensor]:
        """The means as a single particle: its state [1], and γ and η [J, 1]."""
        return self.moments.mean[None], self.los[:, None], self.noise[:, None]


@dataclass(frozen=True, eq=False)
class Belief(Value):
    """Equally weighted particles, on the run's device. Those of equal index share one evaluation of the likelihood."""

    mobile: State  # [P]
    los: Tensor  # [J, P] LOS variance γ, given that it is visible
    noise: Tensor  # [J, P] η
    visibility: Tensor  # [J] probability that r = 1
    clock_covariance: Tensor | None = None  # [n, 2, 2] of each free clock's offset and drift, given a particle

    @property
    def size(self) -> int:
        """P."""
        return self.los.shape[1]

    @cached_property
    def summary(self) -> Summary:
        """It takes a read, unless `summarised_with` has been called."""
        self.summarised_with(())
        return vars(self)["summary"]

    def summarised_with(self, others: Values) -> Values:
        """Other values of the device on the host, by the same read as the `summary`."""
        means = torch.stack([self.los, self.noise, self.noise.log()]).mean(2).double()
        los, noise, log_noise = means.unbind()
        summary = Summary(moments(self.mobile), los, noise, log_noise.exp(), self.visibility.double())
        vars(self)["summary"], others = fetched((summary, others), self.los.device)
        return others


@dataclass(frozen=True, eq=False)
class Prediction(Value):
    """The messages α(x), β(γ, r) and ξ(η), before the measurement. Births make the LOS weights unequal."""

    mobile: State
    los: Tensor
    noise: Tensor
    log_visible: Tensor  # [J, P] log of P times the weight; the weights sum to the visibility
    log_blocked: Tensor  # [J, 1]
    clock_covariance: Tensor | None = None


@dataclass(frozen=True, eq=False)
class Posterior(Value):
    """The predicted particles with weights that sum to one."""

    predicted: Prediction
    mobile_weights: Tensor  # [P]
    los_weights: Tensor  # [J, P]
    noise_weights: Tensor  # [J, P]
    visibility: Tensor  # [J]


def visibility_weights(born: np.ndarray, survived: np.ndarray, los: Tensor, births: int) -> tuple[Tensor, Tensor]:
    """`Prediction.log_visible` and `log_blocked`, for the masses [J] of β(γ, 1). The first of γ [J, P] are births."""
    particles = los.shape[1]
    survivors = particles - births
    masses = np.array([born * (particles / births), survived * (particles / survivors), 1 - born - survived])
    log_born, log_survived, log_blocked = numbers_like(los, masses[..., None]).log_().unbind()
    return torch.cat([log_born.expand(-1, births), log_survived.expand(-1, survivors)], 1), log_blocked


def either_hypothesis(predicted: Prediction, log_likelihood: Tensor) -> Tensor:
    """[..., J, n] log Σ_r p(r) f(z | r), of log-likelihoods [..., J, n, 2] and the predicted visibility."""
    blocked, visible = log_likelihood.unbind(-1)
    log_visible = (-predicted.log_blocked.expm1()).log()
    return torch.logaddexp(predicted.log_blocked + blocked, log_visible + visible)


def update(
    predicted: Prediction, log_likelihood: Tensor, exponent: Tensor | float = 1.0, log_prior: Tensor | float = 0.0
) -> Posterior:
    """The three measurement messages, for log-likelihoods [J, P, 2] with the LOS blocked and visible.

    Each station's message to the mobile is raised to its exponent β [J, 1]. `log_prior` [P] weighs the mobile too.
    """
    given_blocked, given_visible = log_likelihood.unbind(-1)
    blocked = predicted.log_blocked + given_blocked
    visible = predicted.log_visible + given_visible
    either = torch.logaddexp(blocked, visible)  # Σ_r β(γ, r) f(z | x, γ, r, η)
    noise_weights = either.softmax(-1)  # ξ(η) ν(η; z_j)
    return Posterior(
        predicted,
        mobile_weights=((exponent * either).sum(0) + log_prior).softmax(0),  # α(x) Π_j ι(x; z_j)^β
        los_weights=visible.softmax(-1),  # β(γ, 1) κ(γ, 1; z_j)
        noise_weights=noise_weights,
        visibility=torch.linalg.vecdot(noise_weights, (visible - blocked).sigmoid_()).clamp(max=1),
    )


def effective_size(weights: Tensor) -> Tensor:
    """How many equally weighted particles these weights are worth."""
    return weights.square().sum(-1).reciprocal()


def systematic(weights: Tensor, generator: torch.Generator) -> Tensor:
    """[..., P] sorted indices, each drawn P·weight times to within one. They are in range whatever the weights."""
    count = weights.shape[-1]
    total = weights.nan_to_num(0, 0, 0).cumsum(-1, dtype=torch.float64)
    shift = torch.rand((*weights.shape[:-1], 1), generator=generator, device=weights.device, dtype=torch.float64)
    ends = torch.addcmul(shift, total, count / total[..., -1:]).nan_to_num_(0, 0, 0).clamp_(0, count).long()

    # Draw k is the first particle whose share of the draws ends after k, so its index counts those that end by then.
    ends = ends[..., :-1]
    marks = ends.new_zeros((*ends.shape[:-1], count + 1)).scatter_add_(-1, ends, ends.new_ones(()).expand_as(ends))
    return marks[..., :count].cumsum(-1)


def select(particles: State, index: Tensor) -> State:
    """The particles at these indices [n]."""
    return each(lambda tensor: tensor.index_select(0, index), particles)


def resample(posterior: Posterior, generator: torch.Generator) -> Belief:
    """Equal weights again. The sets are shuffled against each other, since stacking treats them as independent."""
    old = posterior.predicted
    stations, count = old.los.shape
    weights = torch.cat([posterior.mobile_weights[None], posterior.los_weights, posterior.noise_weights])
    mobile, los, noise = systematic(weights, generator).split([1, stations, stations])
    order = torch.randperm(count, generator=generator, device=weights.device).expand(stations, -1)
    return Belief(
        select(old.mobile, mobile[0]),
        old.los.gather(1, los.gather(1, order)),
        old.noise.gather(1, noise.gather(1, order.flip(1))),
        posterior.visibility,
    )


def shifted(log_likelihood: Tensor, heard: Tensor) -> tuple[Tensor, Tensor]:
    """[..., J, P, 2] less each station's maximum, and those [J].

    An unheard station says nothing, and a NaN rules its particle out.
    """
    floor = -math.sqrt(torch.finfo(log_likelihood.dtype).max)
    value = log_likelihood.nan_to_num(floor, floor, floor)
    level = value.amax((*range(value.dim() - 3), -2, -1))
    return value.sub_(level[:, None, None]).mul_(heard[:, None, None]), level * heard
