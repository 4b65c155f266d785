"""A first look at a recording: its delay profiles, and the signs that need no fit."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from ..data import Recording
from .bearing_signs import bearing_sign
from .delay_signs import CONSECUTIVE_STEPS, delay_sign
from .gaps import gap_signs
from .glance import Glance, Sight, settled_site
from .slips import fields_in, motion_slips, path_slips

MOST_SAMPLES = 1 << 24  # of the evenly spread steps together
MOST_CELLS = 1 << 24  # of the profiles that are kept


@dataclass(frozen=True)
class Survey:
    """N of a recording's steps, with its `delay_offsets` added. Stations that were not heard have NaN."""

    steps: np.ndarray  # [N]
    lengths: np.ndarray  # [T] metres
    profiles: np.ndarray  # [N, J, T] over the noise floor
    snr: np.ndarray  # [N, J] signal energy over noise variance
    first: np.ndarray  # [N, J] length of the first strong path
    slips: list[str]  # signs of wrong units, and of NaN
    misfit: str | None  # the sign that delays or bearings do not fit the start or the truth

    @property
    def warnings(self) -> list[str]:
        """All signs."""
        return self.slips if self.misfit is None else [*self.slips, self.misfit]

    def warnings_beside(self, cause: str | None) -> list[str]:
        """The signs that a message of `likely_cause` leaves to be said. It knows more than a guess from the start."""
        if cause is None:
            return self.warnings
        return [slip for slip in self.slips if not fields_in(slip) & fields_in(cause)]


def survey(recording: Recording, most_steps: int, space: str = "auto", clock: str = "synchronised") -> Survey:
    """Looks at the first few steps and at others that are evenly spread. `space` and `clock` are as in `Settings`."""
    count = len(recording.times)
    most_steps = min(count, max(2, min(most_steps, MOST_SAMPLES // math.prod(recording.z.shape[1:]))))
    spread = np.linspace(0, count - 1, most_steps).astype(int)
    glance = Glance.at(recording, np.union1d(np.arange(min(CONSECUTIVE_STEPS, most_steps)), spread))

    of_paths = path_slips(recording)
    slips = [*gap_signs(recording), *of_paths, *motion_slips(recording)]
    misfit = None if of_paths else _misfit(glance, space, clock)  # which would only be a guess at the same fault
    return Survey(glance.steps, *_of_all_stations(glance), slips, misfit)


def _misfit(glance: Glance, space: str, clock: str) -> str | None:
    site = settled_site(glance.recording, space)
    start = None if site is None else Sight.from_start(glance, site)
    truth = None if site is None else Sight.from_truth(glance, site)
    misfit = delay_sign(glance, start, truth, clock)
    return bearing_sign(glance, site, start, clock) if site and start and not misfit else misfit


def _of_all_stations(glance: Glance) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The lengths, profiles, SNRs and first paths of a `Survey`, from as many stations at a time as the glance has.

    Profiles that would be too large keep the greatest of each few lengths.
    """
    total = len(glance.recording.station_positions)
    held = len(glance.stations)
    pooled = math.ceil(len(glance.steps) * total * len(glance.grid.lengths) / MOST_CELLS)
    parts = []
    for first in range(0, total, held):
        stations = np.arange(first, min(first + held, total))
        own = glance if held == total else Glance.at(glance.recording, glance.steps, stations)
        greatest = torch.nn.functional.max_pool1d(own.profiles, pooled, ceil_mode=True)
        parts.append((greatest.numpy(), own.snr, own.first))
    profiles, snr, firsts = (np.concatenate(columns, 1) for columns in zip(*parts, strict=True))
    return glance.grid.lengths[::pooled].numpy(), profiles, snr, firsts
