"""Joint refinement of the window's track and the features."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..model.batch import each
from ..model.geometry import Sources
from ..model.state import State
from ..model.system import Model
from .arrow import Arrow, Eliminated, cholesky, solve_by
from .atlas import Atlas, Retired
from .descent import minimise
from .feature_prior import FeaturePrior, cauchy_weights
from .information import Quadratic
from .problem import Problem
from .ties import Ties
from .window import Window

PINNED = 1e12  # precision of a variable that must not move


def _constant_scales(problem: Problem) -> Tensor:
    """[C] of the constants' Cauchy priors."""
    constants = problem.model.space.constants
    return problem.constants.new_tensor([extra.spread for extra in constants for _ in range(extra.size)])


def _constant_precisions(problem: Problem, at: Tensor) -> Tensor:
    """[C] of the Gaussians that have the slope of the constants' priors at these values [C]."""
    scales = _constant_scales(problem)
    return cauchy_weights((at / scales).square()) / scales.square()


def _leap(problem: Problem, root: Tensor, gradient: Tensor, margin: float) -> Quadratic | None:
    """What the constants' prior changes by, if the data want some far out in its tail. None if they do not.

    Reweighting alone would take many rounds to leave the prior's peak, and the track would bend meanwhile. The root
    and the gradient are those of the border alone.
    """
    units = torch.eye(problem.border_size, len(problem.constants), dtype=root.dtype, device=root.device)
    white = torch.linalg.solve_triangular(root, torch.cat([gradient[:, None], units], 1), upper=False)
    held = problem.constants - white[:, 0] @ white[:, 1:]  # where Newton's step would end

    # Taking the prior's precision back out gives the data's own, and the value that the data alone would choose.
    total = white[:, 1:].square().sum(0).reciprocal()
    present = _constant_precisions(problem, problem.constants)
    precision = (total - present).clamp(min=1e-12)
    free = held * total / precision
    scales = _constant_scales(problem)
    saved = precision * (free - held).square() / 2
    spent = (free / scales).square().log1p() - (held / scales).square().log1p()
    leaps = saved > spent + margin
    if not leaps.any():
        return None
    change = _constant_precisions(problem, torch.where(leaps, free, problem.constants)) - present
    return Quadratic(change.diag(), change * problem.constants)


class _Expansion:
    """A round's cost to second order: its prior, and the factors of its Hessian. Terms can be added to the border.

    Attributes:
        root: the Cholesky factor of the border's precision, with the track minimised over.
        reduced: [m] the gradient that goes with it.
    """

    def __init__(self, prior: Arrow, prior_gradient: Tensor, whole: Eliminated, root: Tensor, gradient: Tensor) -> None:
        self.prior = prior
        self.prior_gradient = prior_gradient
        self.whole = whole
        self.root = root
        self.reduced = whole.reduced(gradient[:, None])[1][:, 0]
        self._precision = whole.schur

    def add(self, cost: Quadratic | None, first: int) -> None:
        """A cost of the border's variables from this one on, unless the Hessian would fail with it."""
        if cost is None:
            return
        rows = slice(first, first + len(cost.gradient))
        precision = self._precision.clone()
        precision[rows, rows] += cost.hessian
        if (root := cholesky(precision)) is None:
            return
        self.root = root
        self._precision = precision
        self.reduced[rows] += cost.gradient
        self.prior.corner[rows, rows] += cost.hessian
        self.prior_gradient[len(self.prior.coupling) :][rows] += cost.gradient

    def solve(self, vector: Tensor) -> Tensor:
        """H⁻¹ v."""
        return self.whole.solve(vector, self.root)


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
        leap_margin: nats that a constant must gain by leaping into its prior's tail. Unresolved paths bend the
            bearings alike for many steps, which is worth a nat or two.
        leaps_late: a constant may leap into its prior's tail even once retired steps bear on it. If only the start
            or a saved map can show it, what pulls it later is the error of those steps' quadratic.
        feature_prior: what features are expected to be like.
        ties: holds double bounces to the features that they are made of, unless it is None.
    """

    calls: int = 4
    enough: float = 0.5
    stride: float = 2.0
    swing: float = math.radians(10)
    track_stride: float = 10.0
    gap_stride: float = 1.0
    speed_stride: float = 1.0
    least_weight: float = 2.0
    leap_margin: float = 4.0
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
        radio_cost, radio_gradient = problem.radio_cost()
        if (expansion := self._expansion(problem, radio_gradient, slope_precision or 0)) is None:
            return None
        prior = expansion.prior
        prior_gradient = expansion.prior_gradient

        def cost(change: Tensor) -> tuple[float, Tensor]:
            value, gradient = problem.radio_cost(change)
            pull = prior.times(change)
            return value + float(prior_gradient.add(pull, alpha=0.5) @ change), gradient + prior_gradient + pull

        first = radio_cost, radio_gradient + prior_gradient
        best = problem.split(minimise(cost, problem.zero, first, expansion.solve, self.calls, self.enough))

        # The variance of the last position that comes through the border.
        space = model.space
        last_position = problem.zero.new_zeros((problem.size, 3))
        last = (len(window) - 1) * space.step_size
        last_position[last : last + space.pose_size] = space.pose_embedding[:, :3]
        _, reduced = expansion.whole.reduced(last_position)
        through_map = torch.linalg.solve_triangular(expansion.root, reduced, upper=False)
        covariance = through_map.T @ through_map
        return Refined(problem.moved_track(best), problem.moved_sources(best), best.phase_slope, covariance)

    def _expansion(self, problem: Problem, radio_gradient: Tensor, slope_precision: float) -> _Expansion | None:
        """With any leap of the constants, and the ties that hold. None if the Hessian fails."""
        prior, prior_gradient = self._prior(problem, radio_gradient, slope_precision)
        hessian = each(torch.clone, prior)
        problem.add_radio_information(hessian)
        whole = Eliminated.of(hessian)
        if whole is None or (root := cholesky(whole.schur)) is None:
            return None
        expansion = _Expansion(prior, prior_gradient, whole, root, radio_gradient + prior_gradient)

        count = len(problem.constants)
        if count and (self.leaps_late or not problem.atlas.retired.cost.hessian[:count].any()):
            expansion.add(_leap(problem, expansion.root, expansion.reduced, self.leap_margin), 0)
        if self.ties is not None and len(problem.coordinates):
            step = -solve_by(expansion.root, expansion.reduced[:, None])[problem.feature_rows]
            marginal = expansion.root[count:, count:]
            expansion.add(self.ties.cost(problem, step.view_as(problem.coordinates), marginal), count)
        return expansion

    def condense(self, model: Model, window: Window, atlas: Atlas, free: Tensor) -> Quadratic:
        """The window's cost in the constants and the free features, with the track minimised over.

        It is zero if the Hessian fails.
        """
        audible = window.evidence.features.weight > self.least_weight
        problem = Problem(model, window.replace(variances=window.variances * audible), atlas, free)
        _, radio_gradient = problem.radio_cost()
        hessian, gradient = problem.track_cost()
        problem.add_radio_information(hessian)
        hessian.diagonal.diagonal(0, 1, 2).add_(self.track_stride**-2)
        if (whole := Eliminated.of(hessian)) is None:
            return Quadratic(torch.zeros_like(hessian.corner), problem.zero[: problem.border_size])
        _, reduced = whole.reduced((gradient + radio_gradient)[:, None])
        return Quadratic((whole.schur + whole.schur.T) / 2, reduced[:, 0])

    def retire(self, model: Model, window: Window, atlas: Atlas, free: Tensor) -> Retired:
        """What the retired steps know, with this window among them."""
        constants = model.space.constants_of(window.steps.mobile[-1, 0])
        retired = atlas.retired.about(constants, atlas.coordinates)
        return retired.replace(cost=retired.cost.plus(retired.rows(free), self.condense(model, window, atlas, free)))

    def _prior(self, problem: Problem, radio_gradient: Tensor, slope_precision: float) -> tuple[Arrow, Tensor]:
        """The Hessian and the gradient of every cost but the radio's in this window, and of the damping."""
        hessian, whole_gradient = problem.track_cost()  # new, so its parts may be added to in place
        gradient = problem.split(whole_gradient)
        count = len(problem.constants)
        lasting = slice(problem.feature_rows.stop)

        retired = problem.atlas.retired.about(problem.constants, problem.atlas.coordinates)
        earlier = retired.cost.part(retired.rows(problem.free))
        hessian.corner[lasting, lasting] += earlier.hessian
        whole_gradient[len(hessian.coupling) :][lasting] += earlier.gradient

        border = hessian.corner.diagonal()
        precisions = _constant_precisions(problem, problem.constants)
        border[:count] += precisions
        gradient.constants.addcmul_(precisions, problem.constants)
        border[lasting.stop :] += slope_precision

        hessians, gradients = self.feature_prior.cost(problem)
        problem.feature_blocks(hessian).add_(hessians)
        gradient.features.add_(gradients)

        # A coordinate that lies at its bound, and that the cost pushes further, stays there.
        pushed = gradient.features + problem.split(radio_gradient).features > 0
        pinned = pushed & (problem.coordinates <= problem.lowest + 1e-8)
        border[problem.feature_rows] += torch.where(pinned, PINNED, self._strides(problem) ** -2).flatten()

        space = problem.model.space
        track = hessian.diagonal.diagonal(0, 1, 2)
        track += self.track_stride**-2
        track[:, space.heard_size : space.heard_size + space.axes] += self.speed_stride**-2
        follows_gap = problem.window.steps.snapshot.step.diff() > 1
        track[1:, : space.axes] += follows_gap[:, None] * (self.gap_stride * problem.model.width) ** -2
        return hessian, whole_gradient

    def _strides(self, problem: Problem) -> Tensor:
        """[L, m] how far each coordinate is expected to move in a round."""
        stride = self.stride * problem.model.width
        length = problem.coordinates[:, 0].abs().clamp(min=stride)
        lift = stride / length if problem.atlas.polar.signed else torch.ones_like(length)
        metres = torch.full_like(length, stride)
        strides = [metres, (stride / length).clamp(min=self.swing), lift, metres, torch.full_like(length, self.swing)]
        return torch.stack(strides[: problem.atlas.polar.size], 1)
