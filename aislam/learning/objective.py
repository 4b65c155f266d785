"""The evidence lower bound (ELBO), and each path's part in it."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry import path_loss, rays
from ..ops import path_log_likelihood
from ..radio import SPEED_OF_LIGHT, Radio
from ..settings import Settings
from .window import Window


def shapes_of(table: Tensor) -> Tensor:
    """[..., 4] as (x, y, height², bias) of packed features. Unlike the height, its square has a slope at zero."""
    return torch.cat([table[..., :2], table[..., 2:3].square(), table[..., 3:4]], -1)


def table_of(shapes: Tensor, variances: Tensor) -> Tensor:
    """The inverse of `shapes_of`."""
    return torch.cat([shapes[..., :2], shapes[..., 2:3].sqrt(), shapes[..., 3:], variances[..., None]], -1)


class Evidence(NamedTuple):
    """What each step says of each path, [W, J, 1 + D] with the LOS first, given all the other paths."""

    power: Tensor  # |posterior mean of the amplitude|², as a variance at 1 m
    freedom: Tensor  # the degrees of freedom that the path uses, 0 to 1
    gain: Tensor  # nats lost without it
    information: Tensor  # twice its usable SNR, which scales its Fisher information


@dataclass
class Objective:
    """Q = Σ_k Σ_j mean_p [ v log p(z | visible) + (1 - v) log p(z | blocked) ], with v the LOS visibility."""

    radio: Radio
    stations: Tensor
    settings: Settings

    def __call__(self, window: Window, shapes: Tensor, tilt: Tensor | None = None) -> Tensor:
        """Q for feature shapes [J, D, 4], with the window's poses and variances. `tilt` [2] adds to every direction."""
        delays, directions, variances, _ = self._paths(window, shapes)
        return self._total(window, delays, directions if tilt is None else directions + tilt, variances)

    def sources(self, shapes: Tensor) -> Tensor:
        """[J, 1 + D, 4] with the stations first."""
        return torch.cat([torch.nn.functional.pad(self.stations, (0, 2))[:, None], shapes], 1)

    def explain(self, window: Window, shapes: Tensor) -> tuple[Evidence, Tensor]:
        """Each path's evidence, and the residual [W, J, F, A] that all of them leave.

        In one path's SNR s, Q = const + s|q|²/(1 + sk) - log(1 + sk), where q and k are what the other paths leave of
        its correlation and its norm. The derivatives in s with and without the signal give both terms.
        """
        window = window._replace(**{name: getattr(window, name).mean(2, keepdim=True) for name in ("los", "noise")})
        window = window._replace(poses=window.poses.mean(1, keepdim=True))
        delays, directions, variances, loss = self._paths(window, shapes)
        with torch.enable_grad():
            z, free = window.z.detach().requires_grad_(), variances.detach().requires_grad_()
            d_z, slope = torch.autograd.grad(self._total(window._replace(z=z), delays, directions, free), (z, free))
            silent = window._replace(z=torch.zeros_like(z))
            (cost,) = torch.autograd.grad(self._total(silent, delays, directions, free), free)
        share = torch.ones_like(variances[:, :, 0])
        share[..., 0] = window.visibility.clamp(min=1e-6)
        freedom = (-(variances * cost)[:, :, 0] / share).clamp(0, 1 - 1e-12)
        fit = ((variances * (slope - cost))[:, :, 0] / share).clamp(min=0)
        spare = 1 - freedom
        information = 2 * share * (fit - freedom * spare).clamp(min=0) * freedom / spare
        evidence = Evidence(fit * (variances / loss)[:, :, 0], freedom, fit / spare + spare.log(), information)
        return evidence, d_z * window.noise[..., None] / -2

    def _paths(self, window: Window, shapes: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        sources, poses = self.sources(shapes)[:, None], window.poses[:, None, :, None]
        distances, directions = rays(sources[..., :2] - poses[..., :2], sources[..., 2], poses[..., 2])
        lengths = distances + sources[..., 3]
        features = window.variances[:, :, None].expand(-1, -1, window.los.shape[2], -1)
        loss = path_loss(lengths)
        return lengths / SPEED_OF_LIGHT, directions, torch.cat([window.los[..., None], features], -1) * loss, loss

    def _total(self, window: Window, delays: Tensor, directions: Tensor, variances: Tensor) -> Tensor:
        s = self.settings
        value = path_log_likelihood(
            window.z,
            delays,
            directions,
            variances,
            window.noise,
            self.radio,
            project_los=s.project_los,
            backend=s.backend,
        )
        weights = torch.stack([1 - window.visibility, window.visibility], -1) * window.heard[..., None]
        return (value.mean(2) * weights).sum()
