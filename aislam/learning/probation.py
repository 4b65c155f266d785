"""Keeps unproven features from dragging a track that has no LOS."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..model.geometry import distance
from ..model.system import Model
from .atlas import Atlas


@dataclass(frozen=True)
class Probation:
    """A reflector that moves is mapped as if it stood still, and the track then bends to make that true.

    A LOS resists. Without one, only the *anchors* do: the features that were heard beside a LOS and apart from it, or
    came with a saved map. A path whose prior SNR is s pulls with the share s / (1 + s) of its power, so the filter
    takes every other feature at

        s ≤ most_snr (1 + (σ / spread)⁴),    σ² = 3 w² / (2π² λ).

    σ is how well the anchors' lengths fix the position in one step, for a pulse width w and the least eigenvalue λ of
    Σ s u uᵀ over their directions u. Where they fade, or leave a direction open, the other features take over.
    The smoother takes all in full: held back there, they leave the anchors biased.

    Attributes:
        apart: pulse widths by which an anchor came after the LOS, where it was first heard.
        most_snr: as above.
        spread: metres.
    """

    apart: float = 3.0
    most_snr: float = 0.4
    spread: float = 0.125

    def shares(self, model: Model, atlas: Atlas, position: Tensor, snr: Tensor, last_los: int) -> Tensor:
        """[J, D] what is kept of the variances of features that have these SNRs [J, D] at a position [3].

        `last_los` is the last step that had a LOS.
        """
        is_anchor = self._anchors(model, atlas, last_los)
        directions = normalize(atlas.sources.position[is_anchor] - position, dim=-1)[:, : model.space.axes]
        least = torch.linalg.eigvalsh(directions.T * snr[is_anchor] @ directions)[0]
        variance = 3 * model.width**2 / (2 * math.pi**2 * least)
        most = self.most_snr * (1 + (variance / self.spread**2).square())
        return (most / snr).clamp(max=1).where(~is_anchor, 1)

    def _anchors(self, model: Model, atlas: Atlas, last_los: int) -> Tensor:
        """[J, D] bool."""
        sources = atlas.sources
        slots = atlas.slots
        length = distance(sources.position - slots.pole) + sources.excess_length
        lag = length - distance(model.stations[:, None] - slots.pole)
        is_saved = slots.born < 0
        return is_saved | ((slots.born <= last_los) & (lag > self.apart * model.width))
