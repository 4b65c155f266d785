"""The evidence of a path that several features lie on, as gradient descent leaves them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..model.batch import Batch
from ..model.geometry import Sources
from ..model.system import Model
from .objective import expected_log_likelihood, mmse_points, paths_of, received_variances
from .window import Evidence, Steps

TINY = 1e-30


@dataclass(frozen=True, eq=False)
class Pooled(Batch):
    """[W, J, D] what each step says of the path that each feature lies on."""

    share: Tensor  # of the path that is this feature's, 0 to 1
    snr: Tensor  # that the path is expected to have
    gain: Tensor  # nats lost without the path
    weight: Tensor  # the feature's share of the path's `Evidence.weight`


def pool(model: Model, steps: Steps, features: Sources, variances: Tensor, evidence: Evidence) -> Pooled:
    """From what `explain` gave for the same features [J, D] and variances [W, J, D].

    That evidence is of each feature given the others, so of features on one path it says that none matters. If their
    SNRs s sum to S, each has the leverage s / (1 + S), which tells S. The path is r = power / (leverage γ) times as
    loud as expected, noise included, and so has

        gain = r S - log(1 + S),    weight = 2 S (r - 1 / (1 + S)) S / (1 + S).

    A feature that overlaps no other has s = S, and the evidence that it had. Distinct paths that happen to overlap
    are pooled too, which overrates them. So this is only for maps that no search keeps to one feature a path.
    """
    own = evidence.features
    own_snr = _lone_snrs(model, mmse_points(model, steps), features, variances)
    snr = (own_snr / own.leverage.clamp(min=TINY) - 1).maximum(own_snr)
    loudness = own.power / (own.leverage * variances).clamp(min=TINY)
    usable = (loudness - 1 / (1 + snr)).clamp(min=0) * snr / (1 + snr)
    return Pooled(
        share=own_snr / snr.clamp(min=TINY),
        snr=snr,
        gain=loudness * snr - snr.log1p(),
        weight=2 * own_snr * usable,
    )


def _lone_snrs(model: Model, steps: Steps, features: Sources, variances: Tensor) -> Tensor:
    """[W, J, D] s = γ hᴴC⁻¹h, where C holds the noise and the LOS alone. With no signal, that is -γ ∂Q/∂γ."""
    paths = paths_of(model, steps.mobile, features)
    received = received_variances(steps, paths, variances)
    with torch.enable_grad():
        los_alone = received_variances(steps, paths, torch.zeros_like(variances)).requires_grad_()
        in_silence = expected_log_likelihood(model, steps, torch.zeros_like(steps.snapshot.z), paths, los_alone)
    (slope,) = torch.autograd.grad(in_silence, los_alone)
    return (-received * slope)[:, :, 0, 1:].clamp(min=0)
