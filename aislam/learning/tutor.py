"""Trains a module that has no `assign` to hold the map."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..model.features import Features, to_features
from ..model.geometry import distance
from ..model.maps import MapModule
from ..model.state import wrap
from .atlas import Atlas


@dataclass(frozen=True)
class Tutor:
    """Pairs each feature in use with the nearest of the module's own, and minimises over its parameters

        Σ_pairs (sqrt(1 + |Δ|² / w²) - 1)  +  Σ_all (asinh(γ / q) - asinh(γ' / q))² / 2.

    Δ is the error in position, height and bias, and w the pulse width. The root keeps a feature that the module cannot
    give from spoiling the rest. γ' is the paired feature's variance, or zero for one with no pair. Errors count as
    ratios above q, which is `quiet` for those, and else the lesser of γ' and the present |γ|. So an output that has
    sunk deep into the tail of a softplus still has a slope.

    Attributes:
        iterations: of the optimiser in a round, at the most. It is L-BFGS, unless the map has one of its own.
        quiet: as above, in the map's unit.
        enough: the loss at which the module holds the map.
    """

    iterations: int
    quiet: float = 0.01
    enough: float = 1e-3

    def __call__(self, map: MapModule, atlas: Atlas, width: float, in_order: bool) -> None:
        """Changes the module's parameters, in place. `in_order` pairs each slot with the output of the same index."""
        present = map.features()
        wanted = _within_reach(present, map, atlas)
        station, slot = atlas.slots.used.nonzero(as_tuple=True)
        output = slot if in_order else _nearest(present.positions, wanted.positions, atlas.slots.used)
        variances = torch.zeros_like(atlas.variances).index_put((station, output), atlas.variances[station, slot])
        scales = variances.minimum(present.variances.abs())
        scales = scales.where(scales > 0, self.quiet)

        def loss() -> Tensor:
            given = map.features()
            squares = (given.positions[station, output] - wanted.positions[station, slot]).square().sum(1)
            for own, target in ((given.heights, wanted.heights), (given.biases, wanted.biases)):
                if own is not None and target is not None:
                    squares = squares + (own[station, output] - target[station, slot]).square()
            squares = squares / width**2
            if given.mirrors is not None and wanted.mirrors is not None:
                turn, *signs = (given.mirrors[station, output] - wanted.mirrors[station, slot]).unbind(1)
                squares = squares + torch.stack([wrap(turn), *signs]).square().sum(0)
            ratios = (given.variances / scales).asinh() - (variances / scales).asinh()
            return ((1 + squares).sqrt() - 1).sum() + ratios.square().sum() / 2

        if float(loss()) > self.enough:
            with map.training():
                self._minimise(map, loss)

    def _minimise(self, map: MapModule, loss: Callable[[], Tensor]) -> None:
        """Training that diverges is undone. The module is only a copy, so the run can go on."""
        parameters = list(map.trainable.values())
        before = [parameter.clone() for parameter in parameters]
        values = []

        def closure() -> float:
            map.module.zero_grad()
            with torch.enable_grad():
                value = loss()
            if value.requires_grad:
                value.backward()
            values.append(float(value.detach()))
            return values[-1]

        if map.optimiser is None:
            torch.optim.LBFGS(
                parameters,
                max_iter=self.iterations,
                tolerance_change=self.enough / 1000,
                history_size=20,
                line_search_fn="strong_wolfe",
            ).step(closure)
        else:
            for _ in range(self.iterations):
                map.optimiser.step(closure)
                if values and not values[-1] > self.enough:
                    break
        if loss().isfinite():
            return
        warnings.warn("training the map diverged, and was undone; lower the optimiser's rate", stacklevel=2)
        for parameter, saved in zip(parameters, before, strict=True):
            parameter.copy_(saved)
        if map.optimiser is not None:
            map.optimiser.state.clear()


def _within_reach(present: Features, map: MapModule, atlas: Atlas) -> Features:
    """The atlas's features as the module counts them.

    One that gives no biases or no heights gets the point with the same length and bearing, from where it was heard.
    """
    sources = atlas.sources
    poles = atlas.slots.pole
    offset = sources.position - poles
    length = distance(offset) + sources.excess_length
    excess_length = torch.zeros_like(length) if present.biases is None else sources.excess_length
    height = offset[..., 2:] if present.heights is not None else map.stations[:, None, 2:] - poles[..., 2:]
    level = ((length - excess_length)[..., None].square() - height.square()).clamp(min=0).sqrt()
    position = poles + torch.cat([level * normalize(offset[..., :2], dim=-1), height], -1)
    return to_features(sources.replace(position=position, excess_length=excess_length), atlas.variances, map.origin)


def _nearest(outputs: Tensor, wanted: Tensor, used: Tensor) -> Tensor:
    """[n] for each of the used of `wanted` [J, D, 2], one of its station's `outputs` [J, D, 2], and none twice."""
    from scipy.optimize import linear_sum_assignment

    chosen = []
    for station, own in enumerate(used):
        _, columns = linear_sum_assignment(torch.cdist(wanted[station, own], outputs[station]).cpu())
        chosen.append(torch.from_numpy(columns))
    return torch.cat(chosen).to(used.device)
