"""The evidence lower bound (ELBO), and each path's part in it."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..model.batch import each
from ..model.geometry import Paths, Sources, path_loss, trace, with_stations
from ..model.likelihood import paths_log_likelihood
from ..model.state import Pose
from ..model.system import Model
from .window import Evidence, Steps


def paths_of(model: Model, pose: Pose, features: Sources) -> Paths:
    """[W, J, P, 1 + D] for poses [W, P] and features [J, D], with the LOS first."""
    sources = with_stations(model.stations, features)
    flat = each(lambda field: field.flatten(0, 1), sources)
    paths = trace(pose, flat)
    return each(lambda tensor: tensor.unflatten(2, sources.excess_length.shape).transpose(1, 2), paths)


def received_variances(steps: Steps, paths: Paths, variances: Tensor) -> Tensor:
    """[W, J, P, 1 + D] each path's variance at the mobile, for the features' variances [W, J, D] at 1 m."""
    features = variances[:, :, None].expand(-1, -1, steps.los.shape[2], -1)
    return torch.cat([steps.los[..., None], features], -1) * path_loss(paths.length)


def expected_log_likelihood(
    model: Model, steps: Steps, z: Tensor, paths: Paths, received: Tensor, exponent: Tensor | float = 1.0
) -> Tensor:
    """Q = Σ_k Σ_j β mean_p [ v log f(z | visible) + (1 - v) log f(z | blocked) ].

    v is the LOS visibility, and β the exponent [W, J].
    """
    late = steps.lateness
    value = paths_log_likelihood(z, paths, received, steps.noise, model.radio, model.project_los, model.backend, late)
    weights = torch.stack([1 - steps.visibility, steps.visibility], -1) * (exponent * steps.snapshot.heard)[..., None]
    return (value.double().mean(2) * weights).sum()


def elbo(model: Model, steps: Steps, features: Sources, variances: Tensor) -> Tensor:
    """Q along the steps' track, for features [J, D] with variances [W, J, D] at 1 m."""
    paths = paths_of(model, steps.mobile, features)
    return expected_log_likelihood(model, steps, steps.snapshot.z, paths, received_variances(steps, paths, variances))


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
    paths = paths_of(model, steps.mobile, features[:, :depth])
    with torch.enable_grad():
        z = steps.snapshot.z.detach().requires_grad_()
        received = received_variances(steps, paths, variances[..., :depth]).requires_grad_()
        with_signal = expected_log_likelihood(model, steps, z, paths, received)
        in_silence = expected_log_likelihood(model, steps, torch.zeros_like(z), paths, received)
    slope_in_z, slope = torch.autograd.grad(with_signal, (z, received))
    (silent_slope,) = torch.autograd.grad(in_silence, received)

    received = received.detach()[:, :, 0]
    presence = pad(steps.visibility.clamp(min=1e-6)[..., None], (0, depth), value=1)  # Q weighs the LOS by this
    leverage = (-received * silent_slope[:, :, 0] / presence).clamp(0, 1 - 1e-12)  # sk / (1 + sk)
    fit = (received * (slope - silent_slope)[:, :, 0] / presence).clamp(min=0)  # s|q|² / (1 + sk)²
    spare = 1 - leverage  # 1 / (1 + sk)
    evidence = Evidence(
        power=fit * received / path_loss(paths.length[:, :, 0]),
        leverage=leverage,
        gain=fit / spare + spare.log(),
        weight=2 * presence * (fit - leverage * spare).clamp(min=0) * leverage / spare,
    )
    residual = slope_in_z * steps.noise[..., None] / -2  # η C⁻¹ z
    return each(lambda tensor: pad(tensor, (0, variances.shape[-1] - depth)), evidence), residual
