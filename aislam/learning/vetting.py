"""Tells a trained module from a random one, whose features would take the place of true paths and of the LOS."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .atlas import Atlas
from .window import Evidence


@dataclass(frozen=True)
class Vetting:
    """A path of the SNR s is expected to gain s - log(1 + s) nats in a snapshot. A random feature may meet a path by
    chance, but several do not.

    Attributes:
        loud: the SNR from which a feature should be heard in one snapshot.
        heard: the share of its expected gain that it must then have.
        least: loud features that a trained module has heard. They must also be more than half of them.
        silent: the variance, in the map's unit, below which a feature of a trained module is idle.
        credit: nats of gain that the others start with, so that those of other places last until they are needed.
    """

    loud: float = 3.0
    heard: float = 0.25
    least: int = 2
    silent: float = 0.005
    credit: float = 40.0

    def is_trained(self, evidence: Evidence, heard: Tensor) -> bool:
        """By one step's evidence [J, D], in which the stations of the mask [J] were heard."""
        snr = evidence.leverage / (1 - evidence.leverage)
        is_loud = (snr > self.loud) & heard[:, None]
        count = int((is_loud & (evidence.gain > self.heard * (snr - snr.log1p()))).sum())
        return count >= self.least and count > int(is_loud.sum()) / 2

    def for_search(self, atlas: Atlas, is_trained: bool) -> Atlas:
        """The atlas with a trained module's features as a saved map, or else with none."""
        used = (atlas.variances > self.silent) & is_trained
        gain = torch.zeros_like(atlas.variances).masked_fill(used, self.credit)
        return atlas.replace(slots=atlas.slots.replace(used=used, born=-used.long(), retired_gain=gain))
