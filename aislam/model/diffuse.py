"""Dense multipath, learned as noise that is stronger at some delays than at others."""

import functools
import math
from dataclasses import dataclass

import numpy as np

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

    def observed(self, profiles: Profiles, noise: np.ndarray) -> np.ndarray:
        """[J, T] log(P / η) of samples or residuals, under noise variances [J]. Noise and silence give about 0."""
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(profiles.tapered / noise[:, None]) - _mean_log(profiles.z.shape[-1])
        return np.where(np.isfinite(logs), logs, 0)

    def updated(self, tail: np.ndarray, observed: np.ndarray, heard: np.ndarray) -> np.ndarray:
        """[J, T] the running mean, for the stations [J] that were heard."""
        return tail + (self.weight * heard)[:, None] * (observed - tail)

    def level(self, model: Model, tail: np.ndarray) -> np.ndarray:
        """[..., T] L of tails [..., T]."""
        grid = model.grid
        count = tail.shape[-1]
        half = min(round(self.lone * model.width / grid.step), count // 2)
        around = np.concatenate([tail[..., count - 2 * half :], tail, tail[..., : 2 * half]], -1)
        opened = _running(np.maximum, _running(np.minimum, around, 2 * half + 1), 2 * half + 1)
        return np.maximum(np.exp(grid.blurred(opened, self.blur * model.width)) - self.slack, 1)

    @staticmethod
    def share(level: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """[..., J] what tails of these levels [..., J, T] hold of the signal in samples of this `observed` profile."""
        tails = (level - 1).sum(-1)
        signal = np.maximum(np.expm1(observed), 0).sum(-1)
        return tails / np.maximum(np.maximum(signal, tails), 1e-300)


def _running(extreme: np.ufunc, values: np.ndarray, span: int) -> np.ndarray:
    """[..., T - span + 1] the least or the greatest of each span of values [..., T]. Each pass doubles the span."""
    covered = 1
    while covered < span:
        shift = min(covered, span - covered)
        values = extreme(values[..., :-shift], values[..., shift:])
        covered += shift
    return values


@functools.cache
def _mean_log(count: int) -> float:
    """E log(the mean of M unit exponentials) = ψ(M) - log M, with ψ(M) = -γ + Σ_{n<M} 1/n for Euler's γ."""
    return sum(1 / n for n in range(1, count)) - np.euler_gamma - math.log(count)
