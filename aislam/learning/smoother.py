"""Joint refinement of the window's track and the features."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..model.geometry import Sources
from ..model.state import State
from ..model.system import Model
from .atlas import Atlas, Retired
from .descent import minimise
from .feature_prior import FeaturePrior, cauchy_weights
from .information import Quadratic
from .problem import Problem
from .ties import Ties
from .window import Window

PINNED = 1e12  # precision of a variable that must not move


def _cholesky(hessian: Tensor) -> Tensor | None:
    hessian.diagonal().mul_(1 + 1e-9)
    root, failed = torch.linalg.cholesky_ex(hessian)
    return None if failed else root


def _constant_scales(problem: Problem) -> Tensor:
    """[C] of the constants' Cauchy priors."""
    constants = problem.model.space.constants
    return problem.constants.new_tensor([extra.spread for extra in constants for _ in range(extra.size)])


def _constant_precisions(problem: Problem, at: Tensor) -> Tensor:
    """[C] of the Gaussians that have the slope of the constants' priors at these values [C]."""
    scales = _constant_scales(problem)
    return cauchy_weights((at / scales).square()) / scales.square()


def _leaping_constants(problem: Problem, root: Tensor, gradient: Tensor) -> Tensor | None:
    """[C] the constants, with those that the data want far out in their prior's tail put there. None if none are.

    Reweighting alone would take many rounds to leave the prior's peak, and the track would bend meanwhile.
    """
    rows = problem.rows.constants
    units = problem.zero.new_zeros((problem.size, len(rows)))
    units[rows] = torch.eye(len(rows), dtype=units.dtype, device=units.device)
    white = torch.linalg.solve_triangular(root, torch.cat([gradient[:, None], units], 1), upper=False)
    held = problem.constants - white[:, 0] @ white[:, 1:]  # where Newton's step would end

    # Taking the prior's precision back out gives the data's own, and the value that the data alone would choose.
    total = white[:, 1:].square().sum(0).reciprocal()
    precision = (total - _constant_precisions(problem, problem.constants)).clamp(min=1e-12)
    free = held * total / precision
    scales = _constant_scales(problem)
    saved = precision * (free - held).square() / 2
    spent = (free / scales).square().log1p() - (held / scales).square().log1p()
    leaps = saved > spent + 1  # by a nat, so that small steps are left to the reweighting
    return torch.where(leaps, free, problem.constants) if leaps.any() else None


def _tied(
    ties: Ties, problem: Problem, prior: Quadratic, root: Tensor, radio_gradient: Tensor
) -> tuple[Quadratic, Tensor | None]:
    """The prior and the Hessian's Cholesky factor, with the ties that hold.

    From the features on, that factor is the one of their marginal precision. Ties change no other part of it.
    """
    rows = problem.rows.features.flatten()
    first = int(rows[0])
    marginal = root[first:, first:]
    white = torch.linalg.solve_triangular(root, (radio_gradient + prior.gradient)[:, None], upper=False)
    step = -torch.linalg.solve_triangular(marginal.T, white[first:], upper=True)[: len(rows), 0]
    cost = ties.cost(problem, step.view_as(problem.coordinates), marginal)
    if cost is None:
        return prior, root
    precision = marginal @ marginal.T
    precision[: len(rows), : len(rows)] += cost.hessian
    if (tied := _cholesky(precision)) is None:
        return prior, root
    root[first:, first:] = tied
    return prior.plus(rows, cost), root


@dataclass(frozen=True)
class Refined:
    """The result of a round."""

    track: State  # [W]
    sources: Sources  # [J, D]
    phase_slope: Tensor  # [d], or [0] if it was not estimated
    covariance: Tensor  # [3, 3] m² that the uncertainty of the map and the constants adds to the last position


@dataclass(frozen=True)
class Smoother:
    """Maximises the ELBO plus the model's other factors, by L-BFGS from the Fisher information.

    Attributes:
        calls: of the likelihood in a round, at the most.
        enough: nats. A step that promises less is not taken.
        stride: pulse widths. It damps a feature's move in one round, in length and in height.
        swing: radians. It damps a feature's move in azimuth, and that of its departure.
        track_stride: metres, radians and m/s. It damps the track's move, where nothing else holds that.
        gap_stride: pulse widths. It damps the position of a step after a gap, which no earlier one holds. Faint paths
            would otherwise let it leap to where none are expected.
        speed_stride: m/s. It damps the velocity's move, which a few steps alone leave wide open.
        least_weight: of a path in a retiring step. Below it, the path's gradient is noise that no curvature would hold.
        leaps_late: a constant may leap into its prior's tail even once retired steps bear on it. If only the start
            or a saved map can show it, what pulls it later is the error of those steps' quadratic.
        feature_prior: what features are expected to be like.
        ties: holds double bounces to the features that they are made of, unless it is None.
    """

    calls: int = 8
    enough: float = 0.5
    stride: float = 2.0
    swing: float = math.radians(10)
    track_stride: float = 10.0
    gap_stride: float = 1.0
    speed_stride: float = 1.0
    least_weight: float = 2.0
    leaps_late: bool = True
    feature_prior: FeaturePrior = FeaturePrior()
    ties: Ties | None = Ties()

    def refine(
        self,
        model: Model,
        window: Window,
        atlas: Atlas,
        free: Tensor,
        slope_precision: float | None = None,
        residual: Tensor | None = None,
    ) -> Refined | None:
        """The best track, and the best features where the mask `free` [J, D] is true. None if the Hessian fails.

        A phase slope across the array shifts every arrival, and trades against the whole track and map. Alternation
        would take very long to find it, so it is refined here, under a prior of precision `slope_precision`.
        `residual` is as in `Problem`.
        """
        problem = Problem(model, window, atlas, free, slope_precision is not None, residual)
        radio_cost, radio_gradient = problem.radio_cost(problem.zero)
        prior = self._prior(problem, radio_gradient, slope_precision or 0)
        information = problem.radio_information()
        root = _cholesky(information + prior.hessian)
        may_leap = self.leaps_late or not atlas.retired.cost.hessian[: len(problem.constants)].any()
        leap = None
        if root is not None and may_leap:
            leap = _leaping_constants(problem, root, radio_gradient + prior.gradient)
        if leap is not None:
            prior = self._prior(problem, radio_gradient, slope_precision or 0, leap)
            root = _cholesky(information + prior.hessian)
        if root is not None and self.ties is not None and len(problem.coordinates):
            prior, root = _tied(self.ties, problem, prior, root, radio_gradient)
        if root is None:
            return None

        def cost(change: Tensor) -> tuple[float, Tensor]:
            value, gradient = problem.radio_cost(change)
            pull = prior.hessian @ change
            return float(value + (prior.gradient + pull / 2) @ change), gradient + prior.gradient + pull

        def whiten(vectors: Tensor) -> Tensor:
            return torch.linalg.solve_triangular(root, vectors, upper=False)

        def solve(vector: Tensor) -> Tensor:
            return torch.linalg.solve_triangular(root.T, whiten(vector[:, None]), upper=True)[:, 0]

        first = float(radio_cost), radio_gradient + prior.gradient
        best = problem.split(minimise(cost, problem.zero, first, solve, self.calls, self.enough))

        # With the track's variables first, the later rows of L⁻¹e hold the variance that comes through the others.
        last_position = problem.zero.new_zeros((problem.size, 3))
        last_position[problem.rows.track[-1, : model.space.pose_size]] = model.space.pose_embedding[:, :3]
        through_map = whiten(last_position)[problem.rows.track.numel() :]
        covariance = through_map.T @ through_map
        return Refined(problem.moved_track(best), problem.moved_sources(best), best.phase_slope, covariance)

    def condense(self, model: Model, window: Window, atlas: Atlas, free: Tensor) -> Quadratic:
        """The window's cost in the constants and the free features, with the track minimised over."""
        audible = window.evidence.features.weight > self.least_weight
        problem = Problem(model, window.replace(variances=window.variances * audible), atlas, free)
        _, radio_gradient = problem.radio_cost(problem.zero)
        own = problem.track_cost()
        hessian = problem.radio_information().add_(own.hessian)
        problem.split(hessian.diagonal()).track.add_(self.track_stride**-2)
        cost = Quadratic(hessian, own.gradient + radio_gradient)
        return cost.minimised_over(problem.rows.track.flatten()).part(problem.lasting_rows)

    def retire(self, model: Model, window: Window, atlas: Atlas, free: Tensor) -> Retired:
        """What the retired steps know, with this window among them."""
        constants = model.space.constants_of(window.steps.mobile[-1, 0])
        retired = atlas.retired.about(constants, atlas.coordinates)
        return retired.replace(cost=retired.cost.plus(retired.rows(free), self.condense(model, window, atlas, free)))

    def _prior(
        self, problem: Problem, radio_gradient: Tensor, slope_precision: float, leap: Tensor | None = None
    ) -> Quadratic:
        """Every cost but the radio's in this window, and the damping. `leap` [C] is where the constants are headed."""
        prior = problem.track_cost()  # new, so its parts may be added to in place
        diagonal = problem.split(prior.hessian.diagonal())
        gradient = problem.split(prior.gradient)

        retired = problem.atlas.retired.about(problem.constants, problem.all_coordinates)
        earlier = retired.cost.part(retired.rows(problem.free))
        lasting = problem.lasting_rows
        prior.hessian[lasting[:, None], lasting] += earlier.hessian
        prior.gradient[lasting] += earlier.gradient

        precisions = _constant_precisions(problem, problem.constants if leap is None else leap)
        diagonal.constants.add_(precisions)
        gradient.constants.add_(precisions * problem.constants)

        hessians, gradients = self.feature_prior.cost(problem)
        features = problem.rows.features
        prior.hessian[features[:, :, None], features[:, None]] += hessians
        gradient.features.add_(gradients)

        # A coordinate that lies at its bound, and that the cost pushes further, stays there.
        pushed = gradient.features + problem.split(radio_gradient).features > 0
        pinned = pushed & (problem.coordinates <= problem.atlas.polar.lowest(pushed.double()) + 1e-8)
        diagonal.features.add_(torch.where(pinned, PINNED, self._strides(problem) ** -2))
        diagonal.track.add_(self.track_stride**-2)
        space = problem.model.space
        diagonal.track[:, space.heard_size : space.heard_size + space.axes] += self.speed_stride**-2
        follows_gap = problem.window.steps.snapshot.step.diff() > 1
        diagonal.track[1:, : space.axes] += follows_gap[:, None] * (self.gap_stride * problem.model.width) ** -2
        diagonal.phase_slope.add_(slope_precision)
        return prior

    def _strides(self, problem: Problem) -> Tensor:
        """[L, m] how far each coordinate is expected to move in a round."""
        stride = self.stride * problem.model.width
        length = problem.coordinates[:, 0].abs().clamp(min=stride)
        lift = stride / length if problem.atlas.polar.signed else torch.ones_like(length)
        metres = torch.full_like(length, stride)
        strides = [metres, (stride / length).clamp(min=self.swing), lift, metres, torch.full_like(length, self.swing)]
        return torch.stack(strides[: problem.atlas.polar.size], 1)
