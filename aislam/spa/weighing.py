"""What one snapshot says of particles."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..model.clock import lateness as lateness_of
from ..model.devices import sent
from ..model.snapshot import Snapshot, is_measured
from ..model.space import moments
from ..model.state import State
from ..model.surprise import Surprise
from ..model.system import Model, Multipath
from .belief import Posterior, Prediction, either_hypothesis, shifted


@dataclass(frozen=True)
class Weighed:
    """P particles after a look at the snapshot.

    Attributes:
        log_likelihood: [J, P, 2] with the LOS blocked and visible, less each station's maximum.
        level: [J] those maxima.
        mobile: [P] the particles, with any clock offsets where the snapshot puts them.
        log_prior: [P] of those offsets.
        clock_information: [n, P] 1/m², what the snapshot knows of them.
    """

    log_likelihood: Tensor
    level: Tensor
    mobile: State
    log_prior: Tensor | float = 0.0
    clock_information: Tensor | None = None


class Weigher(Protocol):
    """Weighs particles [P] under LOS variances and noise variances that broadcast to [J, P]."""

    def __call__(self, mobile: State, los: Tensor, noise: Tensor) -> Weighed: ...


@dataclass(frozen=True)
class Measurement:
    """A snapshot, and all that its likelihood needs beside the particles. It is the weigher of a synchronised clock.

    All of it is on the particles' device.

    Attributes:
        z: [J, F, M] the samples, at the likelihood's precision.
        exponent: [J, 1] β.
    """

    model: Model
    snapshot: Snapshot
    multipath: Multipath
    z: Tensor
    exponent: Tensor

    @staticmethod
    def of(model: Model, snapshot: Snapshot, multipath: Multipath, noise: Tensor) -> "Measurement":
        """Of values on the host, under the usual noise variances [J]."""
        exponent = model.mismatch.exponent(snapshot, noise).float()[:, None]
        is_prior = not is_measured(snapshot.aiding.interval)  # whose variances reach down to the floor, which is 1
        z = model.precision(snapshot, noise.clamp(max=1) if is_prior else noise)
        return Measurement(model.on_device, *sent((snapshot, multipath, z, exponent), model.device))

    def discounted(self, surprise: Surprise, posterior: Posterior) -> "Measurement":
        """With the exponents that go with what the predicted mean leaves, under the updated variances."""
        model = self.model
        predicted = posterior.predicted
        foreseen = moments(predicted.mobile)
        los = (posterior.los_weights * predicted.los).sum(1, keepdim=True)
        noise = (posterior.noise_weights * predicted.noise).sum(1, keepdim=True)
        snapshot = self.snapshot.replace(z=self.z)
        residual = unexplained(model, snapshot, self.multipath, foreseen.mean[None], los, noise, posterior.visibility)
        exponent = surprise.exponent(self.exponent, residual[:, None], noise, model.grid, model.radio.spectrum)
        is_wide = foreseen.position_covariance.trace() > (surprise.narrow * model.width) ** 2
        return replace(self, exponent=torch.where(is_wide, self.exponent, exponent))

    def __call__(self, mobile: State, los: Tensor, noise: Tensor) -> Weighed:
        return Weighed(*self.log_likelihood(self.z, mobile, los, noise), mobile)

    def log_likelihood(
        self, z: Tensor, mobile: State, los: Tensor, noise: Tensor, lateness: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """As in `Weighed`, [..., J, P, 2] and [J], for samples [..., J, F, M] whose paths are late by [J, P] metres."""
        model = self.model
        value = model.likelihood(model.scene(z, mobile, self.multipath, los, noise, lateness))
        value, level = shifted(value, self.snapshot.heard)
        return value.float(), level


def log_evidence(predicted: Prediction, weighed: Weighed) -> Tensor:
    """log mean_p Π_j Σ_r β(γ, r) f(z_j | x, γ, r, η), over the stations that were heard."""
    either = either_hypothesis(predicted, weighed.log_likelihood).sum(0) + weighed.log_prior
    log_sum = either.max() - either.log_softmax(0).max()  # `logsumexp` is ten times slower where terms underflow
    return log_sum - math.log(either.shape[0]) + weighed.level.sum(dtype=torch.float64)


def as_noise(snapshot: Snapshot) -> float:
    """Σ_j log CN(z_j; 0, |z_j|² / N) over the same, with N samples each."""
    count = snapshot.samples
    energies = snapshot.energy.numpy()[snapshot.heard.numpy()]
    return -count * float((1 + np.log(math.pi / count * energies)).sum())


def unexplained(
    model: Model, snapshot: Snapshot, multipath: Multipath, mobile: State, los: Tensor, noise: Tensor, visible: Tensor
) -> Tensor:
    """[J, F, M] z less the posterior mean of its paths, which is η C⁻¹ z = -η/2 · ∂ log f / ∂z.

    It is for one state [1], LOS variances and noise variances [J, 1], and the probabilities [J] of a LOS.
    """
    late = lateness_of(mobile, snapshot.aiding)
    scene = model.scene(snapshot.z, mobile, multipath, los, noise, None if late is None else late.T)
    weights = torch.stack([1 - visible, visible], 1)[:, None]
    return model.likelihood.slopes(scene, weights, ["z"]).z * (scene.noise[..., None] / -2)
