"""Dense multipath, learned as noise that is stronger at some delays than at others."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from .profiles import Profiles
from .system import Model


@dataclass(frozen=True)
class DiffuseTail:
    """Learns each station's delay profile of what the map leaves unexplained, and whitens the snapshots by it.

    The noise at delay τ is η L(τ). Dividing what arrives there by √L makes it white and only scales each path, so the
    likelihood stays as it is. With P the residual's delay profile,

        tail ← tail + weight (log(P / η) - tail),    L = max(1, exp(blurred opening of the tail) - slack).

    The opening removes every peak that is narrow enough to be one path, which is for the map to explain. A room whose
    paths are all mapped has L = 1.

    Attributes:
        weight: of the last step in the running mean.
        lone: pulse widths either side of its top, within which a peak must have fallen off to be removed.
        blur: standard deviation of the Gaussian kernel, in pulse widths.
        slack: the share of the noise that a tail must exceed.
        harmless: the share of the signal energy up to which a tail is left as it is. The reflections that a
            room's map still lacks stay below it, and whitening would only keep them from being found.
        share_weight: of the last step in the running mean of that share, which a fade or a blockage must not sway.
    """

    weight: float = 0.2
    lone: float = 2.0
    blur: float = 1.0
    slack: float = 0.5
    harmless: float = 0.18
    share_weight: float = 0.03

    def observed(self, profiles: Profiles, noise: Tensor) -> Tensor:
        """[J, T] log(P / η) of samples or residuals, under noise variances [J]. Noise gives about 0."""
        logs = (profiles.tapered / noise[:, None]).log()
        return (logs - _mean_log(profiles.z.shape[-1])).nan_to_num(0, 0, 0)

    def updated(self, tail: Tensor, observed: Tensor, heard: Tensor) -> Tensor:
        """[J, T] the running mean, for the stations [J] that were heard."""
        return torch.where(heard[:, None], tail.lerp(observed, self.weight), tail)

    def level(self, model: Model, tail: Tensor) -> Tensor:
        """[n, T] L of tails [n, T]."""
        grid = model.grid
        half = min(round(self.lone * model.width / grid.step), tail.shape[1] // 2)

        # Each of the opening's two passes takes `half` cells off either end.
        count = tail.shape[1]
        wrapped = torch.cat([tail[:, count - 2 * half :], tail, tail[:, : 2 * half]], 1)
        eroded = -max_pool1d(-wrapped, 2 * half + 1, 1)
        opened = max_pool1d(eroded, 2 * half + 1, 1)
        return (grid.blurred(opened, self.blur * model.width).exp() - self.slack).clamp(min=1)

    @staticmethod
    def share(level: Tensor, observed: Tensor) -> Tensor:
        """[..., J] what tails of these levels [..., J, T] hold of the signal in samples of this `observed` profile."""
        return ((level - 1).sum(-1) / observed.expm1().clamp(min=0).sum(-1)).nan_to_num(0).clamp(max=1)


@functools.cache
def _mean_log(count: int) -> float:
    """E log(the mean of M unit exponentials) = ψ(M) - log M, with ψ(M) = -γ + Σ_{n<M} 1/n for Euler's γ."""
    return sum(1 / n for n in range(1, count)) - np.euler_gamma - math.log(count)
