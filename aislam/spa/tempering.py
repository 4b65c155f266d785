"""An update in stages, for a likelihood much sharper than the prediction."""

from collections.abc import Callable

import torch
from torch import Tensor

from .belief import POSE, effective_size, moments, systematic
from .models import normal, uniform

MOVES = 2  # a stage. With one, the copies that it leaves unmoved multiply from stage to stage.
SURVIVING_SHARE = 0.15  # effective share of the particles after each stage
POSE_FIRST, BACK = [*POSE, 2, 3], [0, 1, 3, 4, 2]  # reorder the mobile's columns, and undo that


def temper(
    mobile: Tensor, count: int, stages: int, score: Callable[[Tensor], Tensor], generator: torch.Generator
) -> Tensor:
    """[P, 5] equally weighted draws from prediction × exp(score), in which the poses repeat every `count` rows.

    `score` takes poses [n, 3]. Each stage raises its exponent as far as the particles bear, resamples, and spreads them
    again by Metropolis moves along differences of particles, which follow the cloud's shape. The moves, and the
    velocities that are drawn at the end, take the prediction as Gaussian. If the stages run out, the exponent stays
    below one: a likelihood that sharp is past what the model is good for.
    """
    device = mobile.device
    mean, covariance = moments(mobile[:, POSE_FIRST])
    root = torch.linalg.cholesky_ex(covariance + (1e-6 * covariance.diagonal() + 1e-14).diag()).L
    whiten = torch.linalg.inv_ex(root[:3, :3]).inverse.T

    def log_prior(poses: Tensor) -> Tensor:
        return ((poses - mean[:3]) @ whiten).square().sum(1) / -2

    poses = mobile[:: len(mobile) // count][:count, POSE]
    value, left = score(poses), 1.0
    fractions = torch.logspace(0, -6, 25, device=device)
    for _ in range(stages):
        weights = (left * fractions[:, None] * (value - value.max())).softmax(1)
        starving = int((effective_size(weights) < SURVIVING_SHARE * count).sum())
        choice = min(starving, len(fractions) - 1)
        left *= 1 - 10 ** (-choice / 4)
        index = systematic(weights[choice], generator)
        poses, value = poses[index], value[index]
        for _ in range(MOVES):
            one, other = torch.randint(count, (2, count), generator=generator, device=device)
            trial = poses + 0.7 * normal(generator, count, 1) * (poses[one] - poses[other])
            trial_value = score(trial)
            odds = (1 - left) * (trial_value - value) + log_prior(trial) - log_prior(poses)
            taken = uniform(generator, count).log() < odds
            poses, value = torch.where(taken[:, None], trial, poses), torch.where(taken, trial_value, value)
        if left == 0:
            break
    poses = poses[torch.arange(len(mobile), device=device) % count]
    white = torch.cat([(poses - mean[:3]) @ whiten, normal(generator, len(mobile), 2)], 1)
    return torch.cat([poses, (mean[3:] + white @ root[3:].T).float()], 1)[:, BACK]
