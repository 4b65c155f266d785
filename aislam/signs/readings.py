"""One way to read a recording, and how far its first paths then are from being lines of sight.

A reading leaves some numbers open. They are the D columns of `values`, which has a row for each step: the position in
metres, and then the columns that are named below.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from ..heights import Site, at_height
from ..patterns import pattern_gains
from ..radio import Radio
from ..settings import Settings
from .first_paths import Sightings

TURN = 3  # radians added to the yaw
BIAS = 4  # the same, but only as far as a run finds it by itself
LIFT = 5  # metres added to the stations' heights
NAMED = 6  # J lengths by which the stations' paths are late follow, and then the A receive chains' phases

LARGEST_BIAS = math.radians(20)
AZIMUTHS = 360  # of the table of patterns
RANGE_TOLERANCE = 0.15  # pulse widths by which floor and ceiling paths move the peak of a LOS
LEAST_TOLERANCE = 0.08  # metres, for a survey's errors
WAVE_TOLERANCE = 0.02  # share of a LOS's power that is not in its plane wave
NOISE_MARGIN = 3.0
LARGE_TURN = 0.3  # radians


@dataclass(frozen=True)
class Reading:
    """What is taken to be true of a recording.

    Attributes:
        stations: [J, 3] metres.
        station_arrays, antennas: [J, B, 3] and [A, 3] in wavelengths.
        patterns: [AZIMUTHS, A] complex gains, or None.
        yaws: [N] radians, or NaN where the fit must find them.
        values: [N, D] what a fit starts from.
        clock: as in `Settings`. Only "synchronised" and "common" make use of the paths' lengths.
        shared: [N, D] for each number that a fit finds for all steps at once, the change that it makes to `values`.
        uses_array: whether the mobile's array is heeded.
    """

    sightings: Sightings
    site: Site
    settings: Settings
    stations: np.ndarray
    station_arrays: np.ndarray
    antennas: np.ndarray
    patterns: np.ndarray | None
    yaws: np.ndarray
    values: np.ndarray
    clock: str
    shared: tuple[np.ndarray, ...]
    uses_array: bool

    @property
    def late(self) -> slice:
        """The columns of the J clock offsets, in metres."""
        return slice(NAMED, NAMED + len(self.stations))

    @property
    def phases(self) -> slice:
        """The columns of the A receive chains' phases, in radians."""
        return slice(NAMED + len(self.stations), None)

    @property
    def uses_lengths(self) -> bool:
        """Whether the paths' lengths say anything of the position."""
        return self.clock in ("synchronised", "common")

    @property
    def uses_departures(self) -> bool:
        """Whether the stations have arrays."""
        return self.station_arrays.shape[1] > 1

    @property
    def measurements(self) -> np.ndarray:
        """[N] how many lengths and bearings each step has."""
        kinds = int(self.uses_lengths) + int(self.uses_array) + int(self.uses_departures)
        return kinds * self.sightings.heard.sum(1)

    @property
    def range_tolerance(self) -> float:
        """Metres by which the first path of a LOS may miss its length."""
        return math.hypot(RANGE_TOLERANCE * self.sightings.width, LEAST_TOLERANCE)

    @cached_property
    def extent(self) -> float:
        """Metres: how far apart the stations and the start are."""
        places = self.stations[:, :2]
        if self.site.initial_position is not None:
            places = np.vstack([places, self.site.initial_position[:2]])
        return max(float(np.linalg.norm(np.ptp(places, axis=0))), 5.0)

    @property
    def start(self) -> np.ndarray | None:
        """[2] metres: where the mobile is said to be in the first step, if that step can check it."""
        start = self.site.initial_position
        return start[:2] if start is not None and self.sightings.starts_in_sight else None

    @cached_property
    def own(self) -> np.ndarray:
        """[N, U, D] the changes that a fit makes in each step by itself. One that a step lacks is zero there."""
        axes = range(3 if self.site.level is None else 2)
        changes = [self.change(axis, self.extent / 5) for axis in axes]
        if self.uses_array and np.isnan(self.yaws).any():
            changes.append(self.change(TURN, LARGE_TURN * np.isnan(self.yaws)[:, None]))
        if self.clock == "common":
            changes.append(self.change(self.late, self.extent / 5))
        return np.stack(changes, 1)

    def change(self, columns: int | slice, size: float | np.ndarray) -> np.ndarray:
        """[N, D] a change of these columns by `size`, which is one number or [N, 1], and as large as a step may be."""
        chosen = np.zeros(self.values.shape[1])
        chosen[columns] = 1
        return np.broadcast_to(chosen * size, self.values.shape)

    def having(self, columns: int | slice, numbers: float | np.ndarray) -> "Reading":
        """The reading with other `values` in these columns."""
        values = self.values.copy()
        values[:, columns] = numbers
        return replace(self, values=values)

    def freeing(self, *changes: np.ndarray) -> "Reading":
        """The reading with more `shared` numbers."""
        return replace(self, shared=(*self.shared, *changes))

    def with_free_phases(self) -> "Reading":
        """The reading with a shared phase for each receive chain but the first."""
        columns = range(self.phases.start + 1, self.values.shape[1])
        return self.freeing(*(self.change(column, LARGE_TURN) for column in columns))


def as_given(sightings: Sightings, radio: Radio, site: Site, settings: Settings) -> Reading:
    """The reading of a run with these settings. It is free in what that run estimates."""
    count, stations, antennas = sightings.arrivals.shape
    arrays = np.zeros((stations, 1, 3))
    if radio.station_antenna_positions is not None:
        arrays = radio.station_antenna_positions.numpy()[sightings.stations[:, None], sightings.elements]
    may_tilt_unseen = site.level is None and np.isnan(sightings.angles).all()
    reading = Reading(
        sightings=sightings,
        site=site,
        settings=settings,
        stations=site.stations[sightings.stations],
        station_arrays=at_height(arrays, 0) / radio.wavelength,
        antennas=at_height(radio.antenna_positions.numpy()[sightings.antennas], 0) / radio.wavelength,
        patterns=_pattern_table(radio, sightings.antennas),
        yaws=sightings.angles[:, 0],
        values=np.zeros((count, NAMED + stations + antennas)),
        clock=settings.clock,
        shared=(),
        uses_array=sightings.live.sum() > 1 and not may_tilt_unseen,
    )
    learns_bias = settings.compass_bias_scale > 0 and settings.refine and settings.method == "learned"
    if learns_bias and (stations > 1 or reading.uses_departures):
        reading = reading.freeing(reading.change(BIAS, LARGE_TURN))
    return reading.with_free_phases() if settings.calibrate else reading


def _pattern_table(radio: Radio, antennas: np.ndarray) -> np.ndarray | None:
    if radio.antenna_patterns is None:
        return None
    azimuths = torch.arange(AZIMUTHS) * (2 * math.pi / AZIMUTHS)
    directions = torch.stack([azimuths.cos(), azimuths.sin()], 1)
    table = pattern_gains(radio.antenna_patterns / radio.antenna_patterns.abs().max(), directions)
    return table.numpy()[:, antennas]


def lines_of_sight(reading: Reading, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lengths [N, P, J] in metres, and unit vectors [N, P, J, 3] towards the stations, for values [N, P, D]."""
    offsets = (reading.stations - values[..., None, :3]).astype(np.float32)
    offsets[..., 2] += values[..., LIFT, None]
    distances = np.sqrt(_squares(offsets) + 1e-6)
    return distances, offsets / distances[..., None]


def in_mobile_frame(reading: Reading, values: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Rᵀu [N, P, J, 3] of directions u along the world's axes."""
    bias = values[..., BIAS].clip(-LARGEST_BIAS, LARGEST_BIAS)
    yaws = np.where(np.isnan(reading.yaws), 0, reading.yaws)[:, None] + values[..., TURN] + bias
    cos = np.cos(yaws).astype(np.float32)[..., None]
    sin = np.sin(yaws).astype(np.float32)[..., None]
    x, y, z = np.moveaxis(directions, -1, 0)
    level = np.stack([cos * x + sin * y, cos * y - sin * x, z], -1)
    tilts = reading.sightings.tilts
    return level if tilts is None else (level.reshape(len(level), -1, 3) @ tilts).reshape(level.shape)


def array_responses(reading: Reading, arrivals: np.ndarray, phases: np.ndarray | float = 0.0) -> np.ndarray:
    """[..., A] of unit norm: pattern(u) exp(j2π u·a / λ + j phase), for arrivals u [..., 3] in the mobile's frame."""
    turns = arrivals.reshape(-1, 3) @ reading.antennas.T.astype(np.float32)
    angles = 2 * np.pi * turns.reshape(*arrivals.shape[:-1], -1) + np.asarray(phases, np.float32)
    live = reading.sightings.live
    if reading.patterns is None:
        return _phasors(angles) * (live / live.sum() ** 0.5).astype(np.float32)
    place = np.arctan2(arrivals[..., 1], arrivals[..., 0]) * (AZIMUTHS / (2 * np.pi))
    cell = np.floor(place)
    below = reading.patterns[cell.astype(int) % AZIMUTHS]
    above = reading.patterns[(cell.astype(int) + 1) % AZIMUTHS]
    gains = live * (below + (place - cell)[..., None] * (above - below))
    return _phasors(angles) * gains / np.sqrt(_squares(np.abs(gains)) + 1e-12)[..., None]


def wrapped_lengths(reading: Reading, lengths: np.ndarray) -> np.ndarray:
    """Metres less whole unambiguous ranges, within half of one from zero."""
    reach = reading.sightings.reach
    return lengths - reach * np.round(lengths / reach)


def residuals(reading: Reading, values: np.ndarray) -> dict[str, np.ndarray]:
    """[N, P, J, R] for each kind of measurement that the reading heeds, in tolerances. They are zero where unheard.

    The length's is (first path - distance - clock offset). An array's is x - a aᴴx, the part of the amplitudes x that
    the response a towards the other end leaves over, as R = 2A or 2B real numbers.
    """
    sightings = reading.sightings
    distances, directions = lines_of_sight(reading, values)
    terms = {}
    if reading.uses_lengths:
        excess = np.where(sightings.heard, sightings.lengths, 0)[:, None] - distances - values[..., reading.late]
        scale = sightings.heard[:, None] / reading.range_tolerance
        terms["length"] = (wrapped_lengths(reading, excess) * scale)[..., None]

    # Noise leaves 1 / SNR of the power over. A yaw that is off by δ leaves (2π δ · the array's RMS radius)² / 2.
    tolerance = WAVE_TOLERANCE + NOISE_MARGIN / sightings.snr.clip(min=1)
    if reading.uses_array:
        arrivals = in_mobile_frame(reading, values, directions)
        responses = array_responses(reading, arrivals, values[..., None, reading.phases])
        of_yaw = (2 * np.pi * reading.settings.heading_noise) ** 2 * reading.antennas.var(0).sum() / 2
        terms["arrival"] = _left_over(sightings.arrivals, responses, tolerance + 4 * of_yaw)
    if reading.uses_departures:
        arrays = reading.station_arrays.astype(np.float32)
        turns = -(directions.swapaxes(1, 2) @ arrays.swapaxes(1, 2)).swapaxes(1, 2)
        responses = _phasors(2 * np.pi * turns) / arrays.shape[1] ** 0.5
        terms["departure"] = _left_over(sightings.departures, responses, tolerance)
    return terms


def _left_over(amplitudes: np.ndarray, responses: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    scaled = (amplitudes / np.sqrt(tolerance)[..., None]).astype(np.complex64)[:, None]
    beams = np.einsum("...e,...e->...", responses.conj(), scaled)
    return np.ascontiguousarray(scaled - responses * beams[..., None], np.complex64).view(np.float32)


def _phasors(angles: np.ndarray) -> np.ndarray:
    """exp(j angles) in single precision, which NumPy's complex `exp` is many times slower at."""
    phasors = np.empty(angles.shape, np.complex64)
    phasors.real = np.cos(angles)
    phasors.imag = np.sin(angles)
    return phasors


def _squares(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", vectors, vectors)
