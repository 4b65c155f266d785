"""The delay profiles of some of a recording's steps, and where their lines of sight should be."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..axes import phasor
from ..data import Recording
from ..data.planar import heights_in
from ..data.recording import three_angles
from ..heights import Site, at_height
from ..model.geometry import Paths, Sources, trace
from ..model.state import Pose
from ..patterns import pattern_gains
from ..radio import SPEED_OF_LIGHT, Radio, pulse_width
from ..spectra import DelayGrid, delayed, floor_of, matched_weights, peaks, power, taper, wrapped

CLEAR = 14.0  # standard deviations of the noise above its floor, for a path to count
STRONG = 0.25  # of the strongest path's power, likewise
ROUGH_START = 2.0  # metres by which initial_position may be wrong
ROUGH_VELOCITY = 1.0  # m/s, the same of initial_velocity
MOST_SPEED = 40.0  # m/s
MOST_ACCELERATION = 5.0  # m/s²
SUDDEN = 2.0  # times the usual change from step to step
SUDDEN_DECIBELS = 3.0
ROUGH_TRUTH = 0.3  # metres by which true_positions may be wrong
SPACING = 0.25  # of the profiles' lengths, in pulse widths
MOST_CELLS = 1 << 23  # of all profiles together

Reread = Callable[[Tensor], Tensor]  # of a step's samples [J, F, A·B]


@dataclass(frozen=True)
class Glance:
    """N steps and J stations of a recording, with its `delay_offsets` added. Stations that were not heard have NaN.

    Attributes:
        steps, stations: [N] and [J] which of the recording's those are, in increasing order.
        reread: what is done to the file's samples first, if anything.
        floors: [N, J] noise variance of a sample.
        profiles: [N, J, T] power at each length of the grid, over the noise floor.
        snr: [N, J] signal energy over noise variance.
        strong: [N, J, T] whether each length is the peak of a strong path.
    """

    recording: Recording
    radio: Radio
    grid: DelayGrid
    steps: np.ndarray
    stations: np.ndarray
    reread: Reread | None
    floors: Tensor
    profiles: Tensor
    snr: np.ndarray
    strong: Tensor

    @staticmethod
    def at(
        recording: Recording, steps: np.ndarray, stations: np.ndarray | None = None, reread: Reread | None = None
    ) -> "Glance":
        """Takes one step at a time, since a snapshot is large. By default it takes as many stations as it can hold."""
        radio = recording.radio()
        grid = DelayGrid(radio, SPACING)
        if stations is None:
            stations = _loudest(recording, steps, max(1, MOST_CELLS // (len(steps) * len(grid.lengths))))
        floors = torch.empty(len(steps), len(stations), dtype=torch.double)
        snr = torch.empty_like(floors)
        profiles = floors.new_empty(*floors.shape, len(grid.lengths))
        for row, step in enumerate(steps):
            z = _samples(recording, radio, step, stations, reread)
            energy = power(z).sum((1, 2))
            floor = floor_of(grid.profile(z, taper(radio)).numpy(), z.shape[2])
            floors[row] = torch.from_numpy(floor).maximum(1e-12 * energy)
            profiles[row] = grid.profile(z, radio.spectrum) / floors[row, :, None]
            snr[row] = (energy / floors[row] - z[0].numel()).clamp(min=1)
        least = (STRONG * profiles.amax(2, keepdim=True)).clamp(min=1 + CLEAR * noise_deviation(radio))
        strong = peaks(profiles) & (profiles >= least)
        return Glance(recording, radio, grid, steps, stations, reread, floors, profiles, snr.numpy(), strong)

    @property
    def times(self) -> np.ndarray:
        """[N] seconds since the recording's start."""
        return self.recording.times[self.steps] - self.recording.times[0]

    @property
    def first(self) -> np.ndarray:
        """[N, J] metres: the shortest strong path, counted from zero."""
        return self._lengths_at(self.strong.int().argmax(2))

    @property
    def leading(self) -> np.ndarray:
        """[N, J] metres: the strong path that ends the longest silence. A clock may wrap its echoes round to zero."""
        count = self.strong.shape[2]
        places = torch.arange(2 * count)
        latest = torch.where(self.strong.repeat(1, 1, 2), places, -1).cummax(2).values  # twice round the range
        silences = places[count:] - latest[..., count - 1 : -1]
        return self._lengths_at((silences * self.strong).argmax(2))

    @property
    def starts_blocked(self) -> np.ndarray:
        """[J] whether a station's first path has at some time turned suddenly better more often than worse.

        Better is shorter or stronger, as when the LOS appears. A blockage that comes and goes is one of each.
        """
        shortenings = -wrapped(torch.from_numpy(np.diff(self.leading, axis=0)), self.grid.reach).numpy()
        gains = np.diff(10 * self.profiles.amax(2).log10().numpy(), axis=0)
        intervals = np.diff(self.times)
        blocked = []
        for shortening, gain in zip(shortenings.T, gains.T, strict=True):
            signs = sudden(shortening, intervals, pulse_width(self.radio)) + sudden(gain, intervals, SUDDEN_DECIBELS)
            blocked.append((np.sign(signs).cumsum() > 0).any())
        return np.array(blocked)

    def amplitudes(self, row: int, lengths: np.ndarray) -> Tensor:
        """[J, A, B] what each pair of antennas receives at these lengths [J], where the noise has unit variance."""
        z = _samples(self.recording, self.radio, self.steps[row], self.stations, self.reread)
        delays = self.grid.lengths[self.grid.nearest(torch.from_numpy(np.nan_to_num(lengths)))] / SPEED_OF_LIGHT
        weights = matched_weights(self.radio.spectrum) * phasor(delays[:, None] * self.radio.frequencies.double())
        chosen = (weights[:, None] @ z)[:, 0] / self.floors[row, :, None].sqrt()
        return chosen.unflatten(1, (self.radio.snapshot_shape[1], -1))

    def rows_of(self, table: np.ndarray) -> np.ndarray:
        """[N, J] of a table that has all of the recording's steps and stations."""
        return table[self.steps[:, None], self.stations]

    def _lengths_at(self, indices: Tensor) -> np.ndarray:
        return torch.where(self.strong.any(2), self.grid.lengths[indices], torch.nan).numpy()


def sudden(changes: np.ndarray, intervals: np.ndarray, least: float) -> np.ndarray:
    """[N - 1] the sign of each change that passes `least` and several times the usual one for its interval, or zero."""
    is_known = np.isfinite(changes)
    if not is_known.any():
        return np.zeros(len(changes))
    usual = np.median(np.abs(changes / intervals)[is_known]) * intervals
    return np.where(np.abs(changes) > least + SUDDEN * usual, np.sign(changes), 0)


def settled_site(recording: Recording, space: str) -> Site | None:
    """The site, if the heights settle it. What is wrong with them is for the caller to say."""
    with warnings.catch_warnings(action="ignore"):
        try:
            return heights_in(recording).settle(space, recording.angles == 3, math.inf, math.inf)
        except ValueError:
            return None


def noise_deviation(radio: Radio) -> float:
    """Of a profile about its floor: 1/√M for the mean of M = A·B unit exponentials."""
    return math.prod(radio.snapshot_shape[1:]) ** -0.5


def _loudest(recording: Recording, steps: np.ndarray, count: int) -> np.ndarray:
    """The indices of that many stations at the most: those whose median energy in these steps is greatest."""
    total = len(recording.station_positions)
    if total <= count:
        return np.arange(total)
    energies = [[np.vdot(own, own).real for own in recording.z[step]] for step in steps]
    typical = np.median(np.nan_to_num(energies, posinf=0), 0)
    return np.sort(np.argsort(-typical, kind="stable")[:count])


def _samples(recording: Recording, radio: Radio, step: int, stations: np.ndarray, reread: Reread | None) -> Tensor:
    """[J, F, A·B] a step's samples with their `delay_offsets` added."""
    z = torch.from_numpy(recording.z[step][stations].astype(complex)).flatten(2)
    if reread is not None:
        z = reread(z)
    if recording.delay_offsets is not None:
        z = delayed(z, radio.frequencies, torch.tensor(recording.delay_offsets[step, stations]))
    return z


@dataclass(frozen=True)
class Sight:
    """Where the mobile is said to be in the N steps of a `Glance`, and what that means for its lines of sight.

    Attributes:
        positions: [N, 3] metres, or NaN.
        ranges: [N, J] metres to the stations. NaN where the LOS cannot be expected to be a strong path.
        slack: [N, 1] metres by which a first path may miss its range.
    """

    positions: np.ndarray
    ranges: np.ndarray
    slack: np.ndarray

    @staticmethod
    def from_start(glance: Glance, site: Site) -> "Sight | None":
        """By dead reckoning from the initial values, if the start is known in all three axes."""
        if site.initial_position is None or not np.isfinite(site.initial_position).all():
            return None
        times = glance.times[:, None]
        velocity = np.zeros(3) if site.initial_velocity is None else site.initial_velocity
        positions = site.initial_position + times * velocity
        unknown_speed = MOST_SPEED if site.initial_velocity is None else ROUGH_VELOCITY
        strayed = unknown_speed * times + MOST_ACCELERATION * times**2 / 2
        slack = ROUGH_START + strayed + pulse_width(glance.radio)
        return Sight(positions, _ranges(glance, site, positions), slack)

    @staticmethod
    def from_truth(glance: Glance, site: Site) -> "Sight | None":
        """From `true_positions`, if their heights are known, and without the steps that are truly blocked."""
        recording = glance.recording
        if recording.true_positions is None:
            return None
        positions = at_height(recording.true_positions[glance.steps], np.nan if site.level is None else site.level)
        ranges = _ranges(glance, site, positions)
        if recording.true_visible is not None:
            ranges = np.where(glance.rows_of(recording.true_visible), ranges, np.nan)
        if np.isnan(ranges + glance.first).all():
            return None
        return Sight(positions, ranges, np.full((len(positions), 1), ROUGH_TRUTH + pulse_width(glance.radio)))


def direct_paths(glance: Glance, site: Site, positions: np.ndarray) -> Paths:
    """[N, ..., J] the lines of sight of positions [N, ..., 3], with the measured angles. Their arrivals may be NaN."""
    orientations = glance.recording.orientations
    angles = np.full((len(positions), 3), np.nan) if orientations is None else three_angles(orientations[glance.steps])
    angles = angles.reshape(-1, *[1] * (positions.ndim - 2), 3) + np.zeros_like(positions)
    stations = Sources.at(torch.tensor(site.stations[glance.stations]))
    return trace(Pose(torch.tensor(positions), torch.tensor(angles)), stations)


def _ranges(glance: Glance, site: Site, positions: np.ndarray) -> np.ndarray:
    """[N, J] metres from positions [N, 3]. NaN where the mobile's antennas may be turned away from the station."""
    paths = direct_paths(glance, site, positions)
    patterns = glance.radio.antenna_patterns
    if patterns is None:
        return paths.length.numpy()
    all_round = patterns.abs().square().sum(0)
    towards = power(pattern_gains(patterns, paths.arrival.nan_to_num())).sum(-1)
    gains = torch.where(paths.arrival.isfinite().all(-1), towards, all_round.min())
    return torch.where(gains >= STRONG * all_round.max(), paths.length, torch.nan).numpy()
