"""Moves features from where they are useless to where they are missed."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..model.batch import each
from ..model.system import Model
from .atlas import Atlas
from .objective import mmse_points
from .search import Search
from .window import Window


@dataclass(frozen=True)
class Births:
    """Growing and pruning.

    Attributes:
        useless: nats of gain below which a feature is given up.
        half_life: seconds, of the gain that a feature had in steps which have left the window.
        sure: the score that a seed needs if it is louder than every known path of the last `recent` steps. Noise
            passes the search's threshold every few rounds, and would then outvote the paths that hold the track.
        search: finds the places for new features.
    """

    useless: float = 5.0
    half_life: float = 20.0
    sure: float = 7.0
    recent: int = 10
    search: Search = Search()

    def __call__(self, model: Model, window: Window, atlas: Atlas, residual: Tensor) -> tuple[Window, Atlas]:
        """The window and the atlas after the deaths and births that the residual [W, J, F, A] calls for."""
        used = atlas.slots.used
        worth = torch.where(used, window.evidence.features.gain.sum(0) + atlas.slots.retired_gain, torch.inf)
        # Two features on one path each look useless, so only the worst of a station goes in one round.
        gone = (worth < self.useless) & (worth.argsort(1).argsort(1) == 0)
        worth = torch.where(used & ~gone, worth, -torch.inf)
        known_snr = window.evidence.weight[-self.recent :].mean(0).max() / 2
        placed = []
        for seed in self.search(model, mmse_points(model, window.steps), residual):
            if seed.snr > known_snr and seed.score < self.sure:
                continue
            slot = int(worth[seed.station].argmin())
            if worth[seed.station, slot] < seed.snr * seed.steps:
                worth[seed.station, slot] = torch.inf
                gone[seed.station, slot] = True
                placed.append((slot, seed))
        if not gone.any():
            return window, atlas

        atlas = atlas.without(gone)
        sources = each(torch.clone, atlas.sources)
        slots = each(torch.clone, atlas.slots)
        evidence = each(lambda field: field * ~pad(gone, (1, 0)), window.evidence)
        for slot, seed in placed:
            feature = seed.station, slot
            sources.position[feature] = seed.position
            sources.excess_length[feature] = 0
            if sources.mirror is not None and seed.mirror is not None:
                sources.mirror[feature] = seed.mirror
            slots.used[feature] = True
            slots.born[feature] = window.steps.snapshot.step[-1]
            slots.pole[feature] = seed.pole
            heard = window.steps.snapshot.heard[-seed.steps :, seed.station].double()
            own = evidence[-seed.steps :, seed.station, 1 + slot]
            own.power.copy_(seed.variance * heard)
            own.leverage.copy_(heard)
            own.gain.copy_(seed.snr * heard)
            own.weight.copy_(2 * seed.snr * heard)
        return window.replace(evidence=evidence), atlas.replace(sources=sources, slots=slots)

    def faded(self, gain: Tensor, seconds: Tensor) -> Tensor:
        """What a gain counts for after this long."""
        return gain * 0.5 ** (seconds / self.half_life)
