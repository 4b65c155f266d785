"""The evidence lower bound (ELBO), and each path's part in it."""

import numpy as np
import torch
from torch import Tensor

from ..model.devices import fetched, sent
from ..model.geometry import Sources
from ..model.state import Pose
from ..model.system import Model, Multipath
from ..ops.traced import Scene
from .window import Evidence, Steps

VARIANCES = ("los_variances", "sources")  # the tensors of a scene that hold them


def scene_of(model: Model, steps: Steps, features: Sources, variances: Tensor) -> Scene:
    """[W] the steps with features [J, D] of the variances [W, J, D] at 1 m, on the model's device."""
    z = model.precision(steps.snapshot, steps.mean_noise)
    pose = Pose(steps.mobile.position, steps.mobile.angles)
    given = z, pose, Multipath(features, variances), steps.los, steps.noise, steps.lateness
    return model.on_device.scene(*sent(given, model.device))


def shares_of(model: Model, steps: Steps, exponent: Tensor | float = 1.0) -> Tensor:
    """[W, J, P, 2] on the model's device, what each log-likelihood counts for in the expected one:

        Q = Σ_k Σ_j β mean_p [ v log f(z | visible) + (1 - v) log f(z | blocked) ].

    v is the LOS visibility, and β the exponent [W, J].
    """
    particles = steps.los.shape[2]
    counts = steps.snapshot.heard.double() * exponent / particles
    visible = counts * steps.visibility
    shares = torch.stack([counts - visible, visible], -1)[:, :, None]
    return sent(shares, model.device).expand(-1, -1, particles, -1)


def elbo(model: Model, steps: Steps, features: Sources, variances: Tensor) -> Tensor:
    """Q along the steps' track, for features [J, D] with variances [W, J, D] at 1 m. It is on the model's device."""
    values = model.on_device.likelihood(scene_of(model, steps, features, variances))
    return (values.double() * shares_of(model, steps)).sum()


def mmse_points(model: Model, steps: Steps) -> Steps:
    """The steps with each set of particles as its mean."""
    if steps.los.shape[2] == 1:
        return steps
    first = steps.mobile[:, :1]
    mobile = model.space.plus(first, model.space.minus(steps.mobile, first).mean(1, keepdim=True))
    return steps.replace(mobile=mobile, los=steps.los.mean(2, keepdim=True), noise=steps.noise.mean(2, keepdim=True))


def explain(model: Model, steps: Steps, features: Sources, variances: Tensor, depth: int) -> tuple[Evidence, Tensor]:
    """Each path's evidence, and the residual [W, J, F, A] that all of them leave. Slots from `depth` on are idle.

    In one path's SNR s, Q = const + s|q|²/(1 + sk) - log(1 + sk), where q and k are what the other paths leave of its
    correlation and its norm. The derivatives in s with and without the signal give both terms.
    """
    steps = mmse_points(model, steps)
    likelihood = model.on_device.likelihood
    scene = scene_of(model, steps, features[:, :depth], variances[..., :depth])
    shares = shares_of(model, steps)
    with_signal = likelihood.slopes(scene, shares, ("z", *VARIANCES))
    slopes = with_signal.z, _by_variances(with_signal, depth), silent_slopes(model, scene, shares, depth)
    slope_in_z, *by_variances = fetched(slopes, model.device)
    slope, silent_slope = (own.numpy() for own in by_variances)

    own = np.concatenate([steps.los.numpy(), variances.numpy()[..., :depth]], -1)
    presence = np.ones_like(own)
    presence[..., 0] = np.maximum(steps.visibility.numpy(), 1e-6)  # Q weighs the LOS by this
    least_spare = max(1e-12, 8 * float(np.finfo(slope.dtype).eps))  # that the kernel's rounding leaves
    leverage = (own / presence * -silent_slope).clip(0, 1 - least_spare)  # sk / (1 + sk)
    fit = np.maximum(own / presence * (slope - silent_slope), 0)  # s|q|² / (1 + sk)²
    spare = 1 - leverage  # 1 / (1 + sk)
    fields = np.zeros((4, *own.shape[:2], 1 + variances.shape[-1]))
    fields[..., : 1 + depth] = (
        fit * own,  # the power
        leverage,
        fit / spare + np.log(spare),  # the gain
        2 * presence * np.maximum(fit - leverage * spare, 0) * leverage / spare,  # the weight
    )
    residual = slope_in_z * (steps.noise[..., None] / -2).to(slope_in_z.real.dtype)  # η C⁻¹ z
    return Evidence(*map(torch.from_numpy, fields)), residual


def silent_slopes(model: Model, scene: Scene, shares: Tensor, depth: int) -> Tensor:
    """[W, J, 1 + depth] ∂Q/∂γ of the LOS and so many features, if the snapshots of a scene of MMSE points were zero."""
    silence = scene._replace(z=torch.zeros_like(scene.z))
    return _by_variances(model.on_device.likelihood.slopes(silence, shares, VARIANCES), depth)


def _by_variances(slopes: Scene, depth: int) -> Tensor:
    return torch.cat([slopes.los_variances, slopes.sources[..., 1 : 1 + depth, 4]], -1)
