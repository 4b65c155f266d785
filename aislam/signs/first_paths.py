"""Each station's first strong path in evenly spread steps: its length, and its amplitudes across the arrays."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from ..data import Recording
from ..data.recording import three_angles
from ..model.state import rotation_matrix
from ..radio import pulse_width
from ..spectra import top
from .glance import Glance

MOST_STEPS = 24
MOST_SAMPLES = 1 << 22  # of those steps together
FEWEST_STEPS = 8  # with a clear path, to tell a contradiction from a blockage
OPENING_INTERVAL = 0.1  # seconds
MOST_OPENING_STRIDE = 100
MOST_STATIONS = 10
MOST_ELEMENTS = 16  # of an array
EARLIEST = 0.3  # share of the unambiguous range by which the first path may precede the strongest
DEAD = 0.01  # of the strongest antenna's power


@dataclass(frozen=True)
class Sightings:
    """The first paths of N steps, from the J strongest stations, on the central A and B elements of the arrays.

    Attributes:
        steps, stations, antennas, elements: [N], [J], [A] and [J, B] which of the recording's those are.
        times: [N] seconds since the recording's start.
        angles: [N, 3] the file's yaw, pitch and roll, or NaN.
        lengths: [N, J] metres, or NaN where no path is clear.
        arrivals, departures: [N, J, A] and [N, J, B] amplitudes of unit norm, or zeros where no path is clear.
        snr: [N, J] a path's power at each pair of antennas, over the noise.
        live: [A] whether each antenna receives.
        starts_in_sight: whether the first of the steps is the recording's, and may have a LOS.
        width, reach, tap: the pulse width, the unambiguous range, and that range over the number of bins, in metres.
    """

    steps: np.ndarray
    stations: np.ndarray
    antennas: np.ndarray
    elements: np.ndarray
    times: np.ndarray
    angles: np.ndarray
    lengths: np.ndarray
    arrivals: np.ndarray
    departures: np.ndarray
    snr: np.ndarray
    live: np.ndarray
    starts_in_sight: bool
    width: float
    reach: float
    tap: float

    def without(self, station: int) -> "Sightings":
        """As if this one of the J stations were never heard."""
        kept = np.arange(len(self.stations)) != station
        return replace(
            self,
            lengths=np.where(kept, self.lengths, np.nan),
            arrivals=self.arrivals * kept[:, None],
            departures=self.departures * kept[:, None],
            snr=self.snr * kept,
        )

    @cached_property
    def tilts(self) -> np.ndarray | None:
        """[N, 3, 3] Ry(pitch) Rx(roll), or None if the mobile never tilts. An angle that was not measured is zero."""
        angles = np.nan_to_num(self.angles) * [0, 1, 1]
        return rotation_matrix(torch.from_numpy(angles)).float().numpy() if angles.any() else None

    @cached_property
    def heard(self) -> np.ndarray:
        """[N, J] whether there is a clear path."""
        return np.isfinite(self.lengths)


def spread_steps(recording: Recording, most: int = MOST_STEPS) -> np.ndarray:
    """[N] steps at one stride from the first. Large snapshots get fewer."""
    affordable = MOST_SAMPLES // math.prod(recording.z.shape[1:])
    count = min(most, max(FEWEST_STEPS, affordable))
    total = len(recording.times)
    return np.arange(0, total, math.ceil(total / count))


def opening_steps(recording: Recording) -> np.ndarray:
    """[N] as many steps at the most, but close enough together to show how the mobile moves at the start."""
    spread = spread_steps(recording)
    if len(spread) < 2:
        return spread
    interval = np.median(np.diff(recording.times[: 2 * MOST_STEPS]))
    stride = round(min(max(OPENING_INTERVAL / interval, 1), MOST_OPENING_STRIDE))
    return spread if spread[1] <= 2 * stride else stride * np.arange(len(spread))


def sightings_of(glance: Glance) -> Sightings | None:
    """None if too few steps have a clear path. Those that have none are left out."""
    recording = glance.recording
    lengths = _first_lengths(glance)
    strength = np.where(np.isfinite(lengths), np.log(glance.snr), 0).sum(0)
    stations = np.sort(np.argsort(-strength)[:MOST_STATIONS])
    rows = np.flatnonzero(np.isfinite(lengths[:, stations]).any(1))
    if len(rows) < FEWEST_STEPS:
        return None

    arrays = recording.station_antenna_positions
    antennas = central(recording.antenna_positions)
    elements = np.array([[0] if arrays is None else central(arrays[own]) for own in glance.stations[stations]])
    chosen = stations[:, None, None], antennas[:, None], elements[:, None]
    amplitudes = np.stack(
        [glance.amplitudes(row, lengths[row]).numpy()[chosen] for row in rows.tolist()]
    )  # [N, J, A, B]
    lengths = lengths[rows][:, stations]
    heard = np.isfinite(lengths)[..., None]
    amplitudes = np.where(heard[..., None], amplitudes, 0)

    # One path's amplitudes are the outer product of its responses at the two ends.
    left, _, right = np.linalg.svd(amplitudes, full_matrices=False)
    arrivals = (left[..., 0] * heard).astype(np.complex64)
    departures = (right[..., 0, :] * heard).astype(np.complex64)
    shares = (np.abs(arrivals) ** 2).sum((0, 1))
    steps = glance.steps[rows]
    orientations = recording.orientations
    return Sightings(
        steps=steps,
        stations=glance.stations[stations],
        antennas=antennas,
        elements=elements,
        times=glance.times[rows],
        angles=np.full((len(rows), 3), np.nan) if orientations is None else three_angles(orientations[steps]),
        lengths=lengths,
        arrivals=arrivals,
        departures=departures,
        snr=(np.abs(amplitudes) ** 2).mean((2, 3)),
        live=shares > DEAD * shares.max(),
        starts_in_sight=bool(steps[0] == 0 and not glance.starts_blocked[stations].all()),
        width=pulse_width(glance.radio),
        reach=glance.grid.reach,
        tap=glance.grid.reach / len(recording.frequencies),
    )


def _first_lengths(glance: Glance) -> np.ndarray:
    """[N, J] metres, or NaN. A wrong clock wraps paths round, so "first" counts from well before the strongest."""
    profiles = glance.profiles.clamp(min=1e-30)
    strong = glance.strong.numpy()
    count = profiles.shape[2]
    leads = (profiles.numpy().argmax(2)[..., None] - np.arange(count)) % count
    first = np.where(strong & (leads <= EARLIEST * count), leads, -1).argmax(2)
    cells = top(profiles, torch.from_numpy(first)).numpy()
    return np.where(strong.any(2), cells * glance.grid.reach / count, np.nan)


def central(positions: np.ndarray) -> np.ndarray:
    """The indices of the elements [E, d] nearest to the centre. Their wide beam needs no fine search."""
    distances = np.linalg.norm(positions - positions.mean(0), axis=1)
    return np.sort(np.argsort(distances, kind="stable")[:MOST_ELEMENTS])
