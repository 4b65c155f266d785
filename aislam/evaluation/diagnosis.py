"""A first look at a recording, and the signs that the model does not fit it."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from ..data import Recording
from ..data.recording import three_angles
from ..radio import Radio
from ..signs.bearing_signs import bearing_sign
from ..signs.delay_signs import CONSECUTIVE_STEPS, delay_sign
from ..signs.glance import Glance, Sight, settled_site

MOST_SAMPLES = 1 << 24  # of the evenly spread steps together
WIDEST_SPACING = 5.0  # wavelengths between the two nearest antennas of a station, past which a slip of units is likely


@dataclass(frozen=True)
class Survey:
    """N of a recording's steps, with its `delay_offsets` added. Stations that were not heard have NaN."""

    steps: np.ndarray  # [N]
    lengths: np.ndarray  # [T] metres
    profiles: np.ndarray  # [N, J, T] over the noise floor
    snr: np.ndarray  # [N, J] signal energy over noise variance
    first: np.ndarray  # [N, J] length of the first strong path
    slips: list[str]  # signs of wrong units
    misfit: str | None  # the sign that delays or bearings do not fit the start or the truth

    @property
    def warnings(self) -> list[str]:
        """All signs."""
        return self.slips if self.misfit is None else [*self.slips, self.misfit]

    def warnings_beside(self, cause: str | None) -> list[str]:
        """The signs that a message of `likely_cause` leaves to be said. It knows more than a guess from the start."""
        if cause is None:
            return self.warnings
        return [slip for slip in self.slips if not ("--degrees" in slip and "try --degrees" in cause)]


def survey(recording: Recording, most_steps: int, space: str = "auto", clock: str = "synchronised") -> Survey:
    """Looks at the first few steps and at others that are evenly spread. `space` and `clock` are as in `Settings`."""
    count = len(recording.times)
    most_steps = min(count, max(2, min(most_steps, MOST_SAMPLES // math.prod(recording.z.shape[1:]))))
    spread = np.linspace(0, count - 1, most_steps).astype(int)
    glance = Glance.at(recording, np.union1d(np.arange(min(CONSECUTIVE_STEPS, most_steps)), spread))

    site = settled_site(recording, space)
    start = None if site is None else Sight.from_start(glance, site)
    truth = None if site is None else Sight.from_truth(glance, site)
    slips = [_degrees(recording), _slow_steps(recording), _odd_patterns(recording), _sparse_arrays(glance.radio)]
    misfit = delay_sign(glance, start, truth, clock)
    if site and start and not misfit:
        misfit = bearing_sign(glance, site, start, clock)
    lengths = glance.grid.lengths.numpy()
    profiles = glance.profiles.numpy()
    return Survey(glance.steps, lengths, profiles, glance.snr, glance.first, list(filter(None, slips)), misfit)


def _degrees(recording: Recording) -> str | None:
    headings = np.empty(0) if recording.orientations is None else three_angles(recording.orientations)[:, 0]
    headings = headings[np.isfinite(headings)]
    if not len(headings) or np.abs(headings).max() <= 2 * np.pi + 0.5:
        return None
    turns = np.abs(np.diff(headings))
    unwrapped = np.abs(headings[0]) <= 2 * np.pi + 0.5 and turns.max(initial=0) < 1
    return None if unwrapped else f"orientations reach {np.abs(headings).max():.0f}; if they are degrees, use --degrees"


def _slow_steps(recording: Recording) -> str | None:
    if len(recording.times) > 1 and (interval := np.median(np.diff(recording.times))) >= 10:
        return f"times are {interval:g} apart; they must be in seconds"
    return None


def _odd_patterns(recording: Recording) -> str | None:
    patterns = recording.antenna_patterns
    if patterns is None:
        return None
    lowest = patterns.real.min()
    if not patterns.imag.any() and lowest < -max(3, 1.2 * patterns.real.max()):  # a sidelobe is under its main lobe
        return f"antenna_patterns go down to {lowest:.0f}; they must be amplitude gains, 10^(dB/20), not decibels"
    count = patterns.shape[1]
    if count > 6 and 360 % (count - 1) == 0 and 360 % count and np.allclose(patterns[:, 0], patterns[:, -1]):
        return f"antenna_patterns has {count} azimuths, and ends as it starts; if the last is 360°, leave it out"
    return None


def _sparse_arrays(radio: Radio) -> str | None:
    arrays = radio.station_antenna_positions
    if arrays is None or arrays.shape[1] == 1:
        return None
    spacing = min(float(torch.pdist(array).min()) for array in arrays) / radio.wavelength
    if spacing < WIDEST_SPACING:
        return None
    return f"station_antenna_positions are {spacing:.0f} wavelengths apart or more; they must be in metres"
