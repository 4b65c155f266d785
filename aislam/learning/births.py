"""Moves features from where they are useless to where they are missed."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..model.batch import each
from ..model.geometry import Sources
from ..model.system import Model
from .atlas import MOST_FEATURES, Atlas, Slots
from .objective import mmse_points
from .search import Search, Seed
from .window import Evidence, Steps, Window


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
        used = atlas.slots.used.numpy()
        evidence = window.evidence
        worth = np.where(used, evidence.gain.numpy()[..., 1:].sum(0) + atlas.slots.retired_gain.numpy(), np.inf)
        # Two features on one path each look useless, so only the worst of a station goes in one round.
        gone = (worth < self.useless) & (np.arange(used.shape[1]) == worth.argmin(1)[:, None])
        worth = np.where(used & ~gone, worth, -np.inf)
        known_snr = evidence.weight.numpy()[-self.recent :].mean(0).max() / 2
        seeds = self.search(model, mmse_points(model, window.steps), residual)
        room = MOST_FEATURES - np.count_nonzero(used & ~gone)
        if used.size > MOST_FEATURES and len(seeds) > room:
            seeds.sort(key=lambda seed: -seed.score)
        placed = []
        for seed in seeds:
            if seed.snr > known_snr and seed.score < self.sure:
                continue
            own = worth[seed.station]
            if room <= 0:  # so a seed can only take the place of a feature
                own = np.where(own == -np.inf, np.inf, own)
            slot = int(own.argmin())
            if own[slot] < seed.snr * seed.steps:
                room -= int(own[slot] == -np.inf)
                worth[seed.station, slot] = np.inf
                gone[seed.station, slot] = True
                placed.append((slot, seed))
        if not gone.any():
            return window, atlas

        atlas = atlas.without(torch.from_numpy(gone))
        sources, slots = each(torch.clone, (atlas.sources, atlas.slots))
        kept = pad(torch.from_numpy(~gone), (1, 0), value=True)
        evidence = each(lambda field: field * kept, evidence)
        for slot, seed in placed:
            _bear(seed, slot, window.steps, sources, slots, evidence)
        return window.replace(evidence=evidence), atlas.replace(sources=sources, slots=slots)

    def faded(self, gain: Tensor, seconds: Tensor) -> Tensor:
        """What a gain counts for after this long."""
        return gain * 0.5 ** (seconds / self.half_life)


def _bear(seed: Seed, slot: int, steps: Steps, sources: Sources, slots: Slots, evidence: Evidence) -> None:
    """Puts a seed into a slot, and gives it the evidence of the steps that heard it, all in place."""
    feature = seed.station, slot
    sources.position.numpy()[feature] = seed.position.numpy()
    sources.excess_length.numpy()[feature] = 0
    if sources.mirror is not None and seed.mirror is not None:
        sources.mirror.numpy()[feature] = seed.mirror.numpy()
    slots.used.numpy()[feature] = True
    slots.born.numpy()[feature] = steps.snapshot.step.numpy()[-1]
    slots.pole.numpy()[feature] = seed.pole.numpy()

    heard = steps.snapshot.heard.numpy()[-seed.steps :, seed.station]
    own = slice(-seed.steps, None), seed.station, 1 + slot
    evidence.power.numpy()[own] = seed.variance * heard
    evidence.leverage.numpy()[own] = heard
    evidence.gain.numpy()[own] = seed.snr * heard
    evidence.weight.numpy()[own] = 2 * seed.snr * heard
