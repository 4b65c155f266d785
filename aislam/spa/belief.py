"""What the filter knows, and how a likelihood changes it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

POSE = [0, 1, 4]  # the columns of `Belief.mobile` that the likelihood sees


class Snapshot(NamedTuple):
    """One step's measurement."""

    z: Tensor  # [J, F, A], zero where not heard
    heard: Tensor  # [J] bool
    interval: float  # seconds since the step before; 0 at the first
    heading: float


class Belief(NamedTuple):
    """Equally weighted particles. Those of equal index are stacked into one evaluation of the likelihood."""

    mobile: Tensor  # [P, 5] as x, y, vx, vy, heading
    los: Tensor  # [J, P] LOS variance, given that it is visible
    noise: Tensor  # [J, P]
    visibility: Tensor  # [J] probability


class Prediction(NamedTuple):
    """A belief before the measurement. Births make the LOS weights unequal."""

    mobile: Tensor
    los: Tensor
    noise: Tensor
    log_visible: Tensor  # [J, P] log of P times the weight; the weights sum to the visibility
    log_blocked: Tensor  # [J, 1]


class Posterior(NamedTuple):
    """The predicted particles with weights that sum to one."""

    predicted: Prediction
    mobile_weights: Tensor  # [P]
    los_weights: Tensor  # [J, P]
    noise_weights: Tensor  # [J, P]
    visibility: Tensor  # [J]


def update(predicted: Prediction, log_likelihood: Tensor) -> Posterior:
    """The three measurement messages, for log-likelihoods [J, P, 2] with the LOS blocked and visible."""
    blocked = predicted.log_blocked + log_likelihood[..., 0]
    visible = predicted.log_visible + log_likelihood[..., 1]
    either = torch.logaddexp(blocked, visible)
    visibility = (visible.logsumexp(-1) - either.logsumexp(-1)).exp().clamp(max=1)
    return Posterior(predicted, either.sum(0).softmax(0), visible.softmax(-1), either.softmax(-1), visibility)


def effective_size(weights: Tensor) -> Tensor:
    """How many equally weighted particles these weights are worth."""
    return weights.square().sum(-1).reciprocal()


def systematic(weights: Tensor, generator: torch.Generator) -> Tensor:
    """[..., P] sorted indices, each drawn P·weight times to within one. They are in range whatever the weights."""
    count = weights.shape[-1]
    total = weights.double().nan_to_num(0, 0, 0).cumsum(-1)
    shift = torch.rand((*weights.shape[:-1], 1), generator=generator, device=weights.device, dtype=torch.float64)
    ends = (total * (count / total[..., -1:]) + shift).nan_to_num(0, 0, 0).long().clamp(0, count)
    marks = ends.new_zeros((*ends.shape[:-1], count + 1)).scatter_add_(-1, ends, torch.ones_like(ends))
    return marks[..., :count].cumsum(-1).clamp(max=count - 1)


def resample(posterior: Posterior, generator: torch.Generator) -> Belief:
    """Equal weights again. The sets are shuffled against each other, since stacking treats them as independent."""
    old, stations = posterior.predicted, len(posterior.visibility)
    weights = torch.cat([posterior.mobile_weights[None], posterior.los_weights, posterior.noise_weights])
    mobile, los, noise = systematic(weights, generator).split([1, stations, stations])
    order = torch.randperm(len(old.mobile), generator=generator, device=weights.device).expand(stations, -1)
    return Belief(
        old.mobile.index_select(0, mobile[0]),
        old.los.gather(1, los.gather(1, order)),
        old.noise.gather(1, noise.gather(1, order.flip(1))),
        posterior.visibility,
    )


def moments(particles: Tensor) -> tuple[Tensor, Tensor]:
    """Mean [n] and covariance [n, n] of [P, n], in double precision."""
    particles = particles.double()
    mean = particles.mean(0)
    centred = particles - mean
    return mean, centred.T @ centred / len(particles)


def shifted(log_likelihood: Tensor, heard: Tensor) -> Tensor:
    """[J, P, 2] less each station's maximum. An unheard station says nothing, and a NaN rules its particle out."""
    floor = -math.sqrt(torch.finfo(log_likelihood.dtype).max)
    value = log_likelihood.nan_to_num(floor, floor, floor)
    return torch.where(heard[:, None, None], value - value.amax((1, 2), keepdim=True), 0)
