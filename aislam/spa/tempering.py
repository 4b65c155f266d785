"""An update in stages, for a likelihood much sharper than the prediction."""

from collections.abc import Callable

import torch
from torch import Tensor

from .belief import effective_size, moments, systematic
from .models import normal, uniform

MOST_STAGES = 12
SURVIVING_SHARE = 0.1  # effective share of the particles after each stage


def temper(mobile: Tensor, score: Callable[[Tensor], Tensor], generator: torch.Generator) -> Tensor:
    """[P, 5] equally weighted draws from prediction × exp(score).

    Each stage raises the likelihood's exponent as far as the particles bear, resamples, and spreads them again by a
    Metropolis move. The move takes the prediction as Gaussian, and steps along differences of particles, which follow
    the cloud's shape.
    """
    count, device = len(mobile), mobile.device
    mean, covariance = moments(mobile)
    jitter = (1e-6 * covariance.diagonal() + 1e-14).diag()
    whiten = torch.linalg.inv_ex(torch.linalg.cholesky_ex(covariance + jitter).L).inverse.T

    def log_prior(x: Tensor) -> Tensor:
        return ((x - mean) @ whiten).square().sum(1) / -2

    value, left = score(mobile), 1.0
    fractions = torch.logspace(0, -6, 25, device=device)
    for stage in range(MOST_STAGES):
        weights = (left * fractions[:, None] * (value - value.max())).softmax(1)
        starving = int((effective_size(weights) < SURVIVING_SHARE * count).sum())
        choice = min(starving, len(fractions) - 1) if stage < MOST_STAGES - 1 else 0
        left *= 1 - 10 ** (-choice / 4)
        index = systematic(weights[choice], generator)
        mobile, value = mobile[index], value[index]
        one, other = torch.randint(count, (2, count), generator=generator, device=device)
        trial = mobile + 0.5 * normal(generator, count, 1) * (mobile[one] - mobile[other])
        trial_value = score(trial)
        odds = (1 - left) * (trial_value - value) + log_prior(trial) - log_prior(mobile)
        taken = uniform(generator, count).log() < odds
        mobile, value = torch.where(taken[:, None], trial, mobile), torch.where(taken, trial_value, value)
        if left == 0:
            break
    return mobile
