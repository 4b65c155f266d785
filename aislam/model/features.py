"""The map's features as users see them, and as rows of a table."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .geometry import Sources
from .mirrors import single_bounce


@dataclass(frozen=True)
class Features:
    """D point sources per station. Each sends one path, of length sqrt(|position - mobile|² + height²) + bias.

    Attributes:
        positions: [..., J, D, 2] metres. A wall's feature is the station's mirror image.
        variances: [..., J, D] amplitude variance at 1 m, in the units of |z|².
        biases: [..., J, D] metres travelled before the source, as for a scatterer. None means zero.
        heights: [..., J, D] metres above the mobile's plane, as for a ceiling bounce, or above z = 0 if the mobile
            flies. None means zero. A flat array that stays level cannot tell above from below, and gives the former.
        mirrors: [..., J, D, 3] (turn, parity, flip), for stations with arrays. With v the unit vector from the source
            to the mobile, the path departs along w: w_x + j w_y = exp(j turn) (v_x + j parity v_y), and w_z = flip v_z.
            The parity and the flip are ±1. None means that each path has bounced once.
    """

    positions: Tensor
    variances: Tensor
    biases: Tensor | None = None
    heights: Tensor | None = None
    mirrors: Tensor | None = None


def pack(features: Features) -> Tensor:
    """[..., J, D, 5] as (x, y, height, bias, variance)."""
    zero = features.variances.new_zeros(())
    heights = zero if features.heights is None else features.heights
    biases = zero if features.biases is None else features.biases
    return torch.stack(torch.broadcast_tensors(*features.positions.unbind(-1), heights, biases, features.variances), -1)


def unpack(table: Tensor) -> Features:
    """The inverse of `pack`."""
    *_, heights, biases, variances = table.unbind(-1)
    return Features(table[..., :2], variances, biases, heights)


def to_sources(features: Features, origin: Tensor, arrays_at: Tensor | None = None) -> tuple[Sources, Tensor]:
    """The sources [..., J, D] and their variances, of features whose coordinates count from `origin` [3].

    `arrays_at` [J, 3] are the stations, if they have arrays. Only then do the sources have mirrors.
    """
    position, excess_length, variance = pack(features).to(origin).split([3, 1, 1], -1)
    position = position + origin
    mirror = None
    if arrays_at is not None:
        given = features.mirrors
        mirror = single_bounce(arrays_at[:, None], position) if given is None else given.to(origin).expand_as(position)
    return Sources(position, excess_length[..., 0], mirror), variance[..., 0]


def to_features(sources: Sources, variances: Tensor, origin: Tensor) -> Features:
    """The inverse of `to_sources`."""
    position = sources.position - origin
    return Features(position[..., :2], variances, sources.excess_length, position[..., 2], sources.mirror)
