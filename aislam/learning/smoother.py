"""Joint refinement of the window's track and the features."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..model.geometry import Sources
from ..model.state import State
from ..model.system import Model
from .arrow import Eliminated, cholesky, solve_by
from .atlas import Atlas, Retired
from .descent import minimise
from .feature_prior import FeaturePrior, cauchy_weights
from .information import Quadratic
from .prior import Prior
from .problem import Problem
from .ties import Ties
from .window import Window

PINNED = 1e12  # precision of a variable that must not move


def _constant_scales(problem: Problem) -> np.ndarray:
    """[C] of the constants' Cauchy priors."""
    return np.array([extra.spread for extra in problem.model.space.constants for _ in range(extra.size)])


def _constant_precisions(problem: Problem, at: np.ndarray) -> np.ndarray:
    """[C] of the Gaussians that have the slope of the constants' priors at these values [C]."""
    scales = _constant_scales(problem)
    return cauchy_weights((at / scales) ** 2) / scales**2


def _leap(problem: Problem, root: Tensor, gradient: Tensor, margin: float) -> Quadratic | None:
    """What the constants' prior changes by, if the data want some far out in its tail. None if they do not.

    Reweighting alone would take many rounds to leave the prior's peak, and the track would bend meanwhile. The root
    and the gradient are those of the border alone.
    """
    columns = np.hstack([gradient.numpy()[:, None], np.eye(problem.border_size, len(problem.constants))])
    white = torch.linalg.solve_triangular(root, torch.from_numpy(columns), upper=False).numpy()
    held = problem.constants - white[:, 0] @ white[:, 1:]  # where Newton's step would end

    # Taking the prior's precision back out gives the data's own, and the value that the data alone would choose.
    total = 1 / (white[:, 1:] ** 2).sum(0)
    present = _constant_precisions(problem, problem.constants)
    precision = np.maximum(total - present, 1e-12)
    free = held * total / precision
    scales = _constant_scales(problem)
    saved = precision * (free - held) ** 2 / 2
    spent = np.log1p((free / scales) ** 2) - np.log1p((held / scales) ** 2)
    leaps = saved > spent + margin
    if not leaps.any():
        return None
    change = _constant_precisions(problem, np.where(leaps, free, problem.constants)) - present
    return Quadratic(torch.from_numpy(np.diag(change)), torch.from_numpy(change * problem.constants))


def _eliminated(problem: Problem, prior: Prior) -> Eliminated | None:
    """The Hessian of the prior and the radio's cost together."""
    hessian = prior.arrow()
    problem.add_radio_information(hessian)
    return Eliminated.of(hessian)


class _Expansion:
    """A round's cost to second order: its prior, and the factors of its Hessian. Terms can be added to the border.

    Attributes:
        root: the Cholesky factor of the border's precision, with the track minimised over.
        reduced: [m] the gradient that goes with it.
    """

    def __init__(self, prior: Prior, whole: Eliminated, root: Tensor, radio_gradient: np.ndarray) -> None:
        self.prior = prior
        self.whole = whole
        self.root = root
        self.reduced = whole.reduced(torch.from_numpy((prior.gradient + radio_gradient)[:, None]))[1][:, 0]

    def add(self, cost: Quadratic | None, first: int) -> None:
        """A cost of the border's variables from this one on, unless the Hessian would fail with it."""
        if cost is None:
            return
        rows = slice(first, first + len(cost.gradient))
        self.whole.schur[rows, rows].add_(cost.hessian)
        if (root := cholesky(self.whole.schur)) is None:
            self.whole.schur[rows, rows].sub_(cost.hessian)
            return
        self.root = root
        self.reduced[rows].add_(cost.gradient)
        self.prior.corner[rows, rows].add_(cost.hessian)
        self.prior.gradient[-len(root) :][rows] += cost.gradient.numpy()

    def solve(self, vector: np.ndarray) -> np.ndarray:
        """H⁻¹ v."""
        return self.whole.solve(torch.from_numpy(vector[:, None]), self.root).numpy()[:, 0]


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
        trusted: pulse widths. A quadratic holds no further, so retired steps draw the median feature's length by this
            at the most. A slope where the information fails would otherwise draw track and map off by metres.
        leap_margin: nats that a constant must gain by leaping into its prior's tail. Unresolved paths bend the
            bearings alike for many steps, which is worth a nat or two.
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
    trusted: float = 0.25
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

        def cost(change: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = problem.radio_cost(change)
            pull = prior.times(change)
            return value + float((prior.gradient + pull / 2) @ change), gradient + prior.gradient + pull

        first = radio_cost, radio_gradient + prior.gradient
        best = problem.split(minimise(cost, np.zeros(problem.size), first, expansion.solve, self.calls, self.enough))

        # The variance of the last position that comes through the border.
        axes = np.arange(model.space.axes)
        last_position = np.zeros((problem.size, 3))
        last_position[(len(window) - 1) * model.space.step_size + axes, axes] = 1
        _, reduced = expansion.whole.reduced(torch.from_numpy(last_position))
        through_map = torch.linalg.solve_triangular(expansion.root, reduced, upper=False)
        covariance = through_map.T @ through_map
        phase_slope = torch.from_numpy(best.phase_slope)
        return Refined(problem.moved_track(best), problem.moved_sources(best), phase_slope, covariance)

    def _expansion(self, problem: Problem, radio_gradient: np.ndarray, slope_precision: float) -> _Expansion | None:
        """With any leap of the constants, and the ties that hold. None if the Hessian fails."""
        prior = self._prior(problem, radio_gradient, slope_precision)
        whole = _eliminated(problem, prior)
        if whole is None or (root := cholesky(whole.schur)) is None:
            return None
        expansion = _Expansion(prior, whole, root, radio_gradient)

        count = len(problem.constants)
        if count and (self.leaps_late or not problem.atlas.retired.cost.hessian[:count].any()):
            expansion.add(_leap(problem, expansion.root, expansion.reduced, self.leap_margin), 0)
        if self.ties is not None and len(problem.coordinates):
            step = -solve_by(expansion.root, expansion.reduced[:, None]).numpy()[problem.feature_rows, 0]
            marginal = expansion.root[count:, count:]
            expansion.add(self.ties.cost(problem, step, marginal), count)
        return expansion

    def condense(self, model: Model, window: Window, atlas: Atlas, free: Tensor) -> Quadratic:
        """The window's cost in the constants and the free features, with the track minimised over.

        It is zero if the Hessian fails.
        """
        audible = window.evidence.features.weight > self.least_weight
        problem = Problem(model, window.replace(variances=window.variances * audible), atlas, free)
        _, radio_gradient = problem.radio_cost()
        prior = Prior.of_track(problem)
        problem.split(prior.damping).track[:] = self.track_stride**-2
        if (whole := _eliminated(problem, prior)) is None:
            return Quadratic(prior.corner, prior.corner.new_zeros(problem.border_size))
        _, reduced = whole.reduced(torch.from_numpy((prior.gradient + radio_gradient)[:, None]))
        return Quadratic((whole.schur + whole.schur.T) / 2, reduced[:, 0])

    def retire(self, model: Model, window: Window, atlas: Atlas, free: Tensor) -> Retired:
        """What the retired steps know, with this window among them."""
        constants = model.space.constants_of(window.steps.mobile[-1, 0])
        retired = atlas.retired.about(constants, atlas.coordinates).including(free)
        known = self._within_trust(model, atlas, self.condense(model, window, atlas, free))
        return retired.replace(cost=retired.cost.plus(retired.rows(free), known))

    def _within_trust(self, model: Model, atlas: Atlas, cost: Quadratic) -> Quadratic:
        """A cost in the constants and some features, made stiffer if its least lies further than `trusted`."""
        lengths = slice(len(atlas.retired.constants), None, atlas.polar.size)
        damping = torch.full_like(cost.gradient, self.track_stride**-2).diag()
        if not len(cost.gradient[lengths]) or (root := cholesky(cost.hessian + damping)) is None:
            return cost
        step = -solve_by(root, cost.gradient[:, None])[:, 0]
        factor = float(step[lengths].abs().median()) / (self.trusted * model.width)
        return cost.stiffened(step, factor) if factor > 1 else cost

    def _prior(self, problem: Problem, radio_gradient: np.ndarray, slope_precision: float) -> Prior:
        """Every cost but the radio's in this window, and the damping."""
        prior = Prior.of_track(problem)
        gradient = problem.split(prior.gradient)
        damping = problem.split(prior.damping)

        retired = problem.atlas.retired.about(torch.from_numpy(problem.constants), problem.atlas.coordinates)
        retired = retired.including(problem.free)
        earlier = retired.cost.part(retired.rows(problem.free))
        lasting = slice(problem.feature_rows.stop)
        prior.corner[lasting, lasting] = earlier.hessian
        prior.gradient[problem.size - problem.border_size :][lasting] += earlier.gradient.numpy()

        damping.constants[:] = _constant_precisions(problem, problem.constants)
        gradient.constants[:] += damping.constants * problem.constants
        damping.phase_slope[:] = slope_precision

        hessians, gradients = self.feature_prior.cost(problem)
        problem.add_to_features(prior.corner, hessians)
        gradient.features[:] += gradients

        # A coordinate that lies at its bound, and that the cost pushes further, stays there.
        pushed = gradient.features + problem.split(radio_gradient).features > 0
        pinned = pushed & (problem.coordinates <= problem.atlas.polar.lowest + 1e-8)
        damping.features[:] = np.where(pinned, PINNED, self._strides(problem) ** -2)

        space = problem.model.space
        damping.track[:] = self.track_stride**-2
        damping.track[:, space.heard_size : space.heard_size + space.axes] += self.speed_stride**-2
        follows_gap = np.diff(problem.window.steps.snapshot.step.numpy()) > 1
        damping.track[1:, : space.axes] += follows_gap[:, None] * (self.gap_stride * problem.model.width) ** -2
        return prior

    def _strides(self, problem: Problem) -> np.ndarray:
        """[L, m] how far each coordinate is expected to move in a round."""
        stride = self.stride * problem.model.width
        angle = stride / np.maximum(np.abs(problem.coordinates[:, 0]), stride)
        strides = np.tile([stride, self.swing, 1, stride, self.swing], (len(angle), 1))
        strides[:, 1] = np.maximum(angle, self.swing)
        if problem.atlas.polar.signed:
            strides[:, 2] = angle
        return strides[:, : problem.atlas.polar.size]
