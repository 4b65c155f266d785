"""An update in stages, for a likelihood much sharper than the prediction."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..model.distributions import normal, uniform
from ..model.space import Space, moments
from ..model.state import State
from .belief import effective_size, systematic


@dataclass(frozen=True)
class Need:
    """What the host must know of an update, to choose how to temper it."""

    is_starved: Tensor
    alignment: Tensor  # [3] the mean cosine of each angle's difference from the first particle's
    spread: Tensor  # [3] the position's standard deviations, in metres


@dataclass(frozen=True)
class Tempering:
    """Raises the likelihood's exponent from 0 to 1 in stages.

    Each stage goes as far as the particles bear, resamples, and spreads them again by Metropolis moves along
    differences of particles, which follow the cloud's shape. The moves take the prediction as Gaussian, and stay within
    its particles: a peak beyond them is more often a feature that fits the wrong path than a leap of the mobile. If
    the stages run out, the exponent stays below one: a likelihood that sharp is past what the model is good for.

    Attributes:
        starved: the effective share of the particles below which an update is tempered.
        surviving: their effective share after each stage.
        moves: in a stage. With one, the copies that it leaves unmoved multiply from stage to stage.
        stride: of a move, over the difference of two particles.
        stages: at the most.
        narrow: pulse widths of spread, below which a cloud sees a single peak.
        narrow_particles, narrow_stages: all that it takes to follow one.
    """

    starved: float = 0.005
    surviving: float = 0.15
    moves: int = 2
    stride: float = 0.7
    stages: int = 12
    narrow: float = 0.5
    narrow_particles: int = 256
    narrow_stages: int = 4

    def starves(self, weights: Tensor) -> Tensor:
        """Whether these weights [P] leave too few particles."""
        return effective_size(weights) < self.starved * weights.shape[0]

    def need(self, weights: Tensor, sample: State) -> Need | None:
        """Of particles with these weights [P], for which some of them stand. None if it is known to be none."""
        is_starved = self.starves(weights)
        if is_starved.is_cpu and not is_starved:
            return None
        alignment = (sample.angles - sample.angles[0]).cos_().mean(0)
        return Need(is_starved, alignment, sample.position.std(0))

    def effort(self, need: Need, total: int, width: float) -> tuple[int, int] | None:
        """How many of the particles and how many stages it takes, under a pulse of this width in metres; or None."""
        if not need.is_starved:
            return None
        if need.alignment.min() < 0.5 or need.spread.max() >= self.narrow * width:
            return total, self.stages
        return min(total, self.narrow_particles), self.narrow_stages

    def draw(
        self,
        space: Space,
        particles: State,
        seen: int,
        effort: tuple[int, int],
        score: Callable[[State], Tensor],
        generator: torch.Generator,
    ) -> State:
        """As many equally weighted draws from prediction × exp(score) as there are particles.

        The score [n] of states [n] depends on the first `seen` of the space's coordinates alone. Those repeat after the
        effort's count of particles. The others are drawn anew at the end, given them.
        """
        count, stages = effort
        centre = moments(particles).mean
        offsets = space.minus(particles, centre)[:, : space.step_size]
        total = len(offsets)
        covariance = offsets.T @ offsets / total
        root = torch.linalg.cholesky_ex(covariance + (1e-6 * covariance.diagonal() + 1e-14).diag()).L
        whitener = torch.linalg.inv_ex(root[:seen, :seen]).inverse.T

        def score_of(white: Tensor) -> Tensor:
            return score(space.plus(centre, white @ root[:seen, :seen].T))

        white = self._anneal(offsets[:: total // count][:count, :seen] @ whitener, stages, score_of, generator)
        repeated = white[torch.arange(total, device=white.device) % count]
        unseen = normal(generator, total, space.step_size - seen)
        return space.plus(centre, torch.cat([repeated, unseen], 1) @ root.T)

    def _anneal(
        self, points: Tensor, stages: int, score: Callable[[Tensor], Tensor], generator: torch.Generator
    ) -> Tensor:
        """From draws [n, m] of a standard normal to draws of that times exp(score)."""
        count = len(points)
        value = score(points)
        furthest = points.square().sum(1).max()
        left = value.new_ones(1)  # of the exponent
        fractions = torch.logspace(0, -6, 25, dtype=value.dtype, device=value.device)
        for _ in range(stages):
            # The largest fraction of what is left that enough particles survive.
            weights = (left * fractions[:, None] * (value - value.max())).softmax(1)
            starving = (effective_size(weights) < self.surviving * count).sum(0, keepdim=True)
            choice = starving.clamp(max=len(fractions) - 1)
            left = left * (1 - fractions[choice])
            index = systematic(weights[choice][0], generator)
            points = points[index]
            value = value[index]
            for _ in range(self.moves):
                one, other = torch.randint(count, (2, count), generator=generator, device=points.device)
                trial = points + self.stride * normal(generator, count, 1) * (points[one] - points[other])
                trial_value = score(trial)
                log_prior_ratio = (points.square() - trial.square()).sum(1) / 2
                taken = uniform(generator, count).log() < (1 - left) * (trial_value - value) + log_prior_ratio
                taken &= trial.square().sum(1) <= furthest
                points = torch.where(taken[:, None], trial, points)
                value = torch.where(taken, trial_value, value)
            if left.is_cpu and left == 0:  # to ask would stall a GPU, where further stages only mix the particles
                break
        return points
