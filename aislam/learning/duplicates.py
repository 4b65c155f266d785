"""Several features on one path, as gradient descent leaves them.

`explain` takes each feature's evidence given the others, so of such features it says that none matters. They are
merged before a search takes them over. Where there is no search they stay, and share their path's weight.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from ..model.devices import fetched
from ..model.geometry import Sources
from ..model.system import Model
from .atlas import Atlas
from .objective import mmse_points, scene_of, shares_of, silent_slopes
from .window import Evidence, Steps

SAME_LENGTH = 0.5  # pulse widths
SAME_BEARING = math.radians(10)
TINY = 1e-30


def merged(atlas: Atlas, position: Tensor, width: float) -> Atlas:
    """The atlas with one feature for all that have the same length and bearing from a position [3].

    The loudest takes their summed variance, and their mean place weighted by it. The others get a variance of zero.
    `width` is the pulse width in metres.
    """
    sources = atlas.sources
    variances = atlas.variances * atlas.slots.used
    offsets = sources.position - position
    lengths = offsets.norm(dim=-1) + sources.excess_length
    bearings = normalize(offsets, dim=-1)
    is_same_length = (lengths[:, :, None] - lengths[:, None]).abs() < SAME_LENGTH * width
    is_same_bearing = bearings @ bearings.mT > math.cos(SAME_BEARING)
    slots = torch.arange(variances.shape[1], device=variances.device)
    is_same = (is_same_length & is_same_bearing) | (slots[:, None] == slots)  # [J, D, D]

    leaders = torch.where(is_same, variances[:, None], -1).argmax(-1)  # [J, D] the loudest that is like each
    parts = (leaders[:, None] == slots[:, None]) * variances[:, None]  # [J, D, D] of each leader's variance
    total = parts.sum(-1)
    shares = parts / total[..., None].clamp(min=TINY)
    sources = sources.replace(
        position=(shares @ sources.position).where(total[..., None] > 0, sources.position),
        excess_length=(shares @ sources.excess_length[..., None])[..., 0].where(total > 0, sources.excess_length),
    )
    return atlas.replace(sources=sources, variances=total)


def pooled(model: Model, steps: Steps, atlas: Atlas, variances: Tensor, evidence: Evidence) -> Evidence:
    """What `explain` gave for the atlas with variances γ [W, J, D], with each path's weight shared among them.

    If the SNRs s of the features on a path sum to S, each has the leverage s / (1 + S), which tells S. The path is
    r = power / (leverage γ) times as loud as expected, noise included. Each feature gets the part s / S of its weight:

        2 s (r - 1 / (1 + S)) S / (1 + S).

    One that overlaps no other has s = S, and the weight that it had. Distinct paths that happen to overlap are pooled
    too, which overrates them, so this does not suit a map that a search keeps to one feature a path.
    """
    own = evidence.features
    depth = atlas.depth
    snr = _lone_snrs(model, mmse_points(model, steps), atlas.sources[:, :depth], variances[..., :depth])
    snr = pad(snr, (0, variances.shape[-1] - depth))
    path_snr = (snr / own.leverage.clamp(min=TINY) - 1).maximum(snr)
    loudness = own.power / (own.leverage * variances).clamp(min=TINY)
    weight = 2 * snr * (loudness - 1 / (1 + path_snr)).clamp(min=0) * path_snr / (1 + path_snr)
    return evidence.replace(weight=torch.cat([evidence.weight[..., :1], weight], -1))


def _lone_snrs(model: Model, steps: Steps, features: Sources, variances: Tensor) -> Tensor:
    """[W, J, D] s = γ hᴴC⁻¹h, where C holds the noise and the LOS alone. With no signal, that is -γ ∂Q/∂γ."""
    los_alone = scene_of(model, steps, features, torch.zeros_like(variances))
    slopes = silent_slopes(model, los_alone, shares_of(model, steps), variances.shape[-1])
    return (-variances * fetched(slopes, model.device)[..., 1:]).clamp(min=0)
