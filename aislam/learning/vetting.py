"""Tells a trained module from a random one, whose features would take the place of true paths and of the LOS."""

from dataclasses import dataclass

import torch

from ..model.geometry import with_stations
from ..model.system import Model
from .atlas import Atlas
from .objective import explain
from .window import Steps


@dataclass(frozen=True)
class Vetting:
    """A path of the SNR s is expected to gain s - log(1 + s) nats in a snapshot. A random feature may meet a path by
    chance, but several do not.

    Attributes:
        loud: the SNR from which a feature should be heard in one snapshot.
        heard: the share of its expected gain that it must then have.
        least: loud features that must be heard `apart` from the LOS. More than half of all loud ones must be heard too.
        apart: pulse widths. A feature that arrives nearer the LOS always finds something.
        silent: the variance, in the map's unit, below which a feature of a trained module is idle.
        credit: nats of gain that the others start with, so that those of other places last until they are needed.
    """

    loud: float = 3.0
    heard: float = 0.25
    least: int = 2
    apart: float = 1.0
    silent: float = 0.005
    credit: float = 40.0

    def is_trained(self, model: Model, step: Steps, atlas: Atlas) -> bool:
        """By one step, for an atlas with one feature on each path."""
        evidence, _ = explain(model, step, atlas.sources, atlas.overall_variances[None], atlas.depth)
        own = evidence.features
        snr = own.leverage / (1 - own.leverage)
        is_loud = (snr > self.loud) & step.snapshot.heard[..., None]
        is_heard = is_loud & (own.gain > self.heard * (snr - snr.log1p()))
        lengths = model.lengths(with_stations(model.stations, atlas.sources), step.positions)
        is_apart = (lengths[..., 1:] - lengths[..., :1]).abs() > self.apart * model.width
        return bool((is_heard & is_apart).sum() >= self.least and is_heard.sum() > is_loud.sum() / 2)

    def for_search(self, atlas: Atlas, is_trained: bool) -> Atlas:
        """The atlas with a trained module's features as a saved map, or else with none."""
        used = (atlas.variances > self.silent) & is_trained
        gain = torch.zeros_like(atlas.variances).masked_fill(used, self.credit)
        return atlas.replace(slots=atlas.slots.replace(used=used, born=-used.long(), retired_gain=gain))
