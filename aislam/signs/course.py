"""The positions that a fitted reading gives, taken together as the mobile's course."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .first_paths import FEWEST_STEPS, Sightings
from .glance import MOST_ACCELERATION, SUDDEN_DECIBELS, sudden
from .reading_fit import costs, spare_measurements
from .readings import Reading, lines_of_sight

AZIMUTHS = 360  # on the ring about a lone station
AS_GOOD = 0.4  # a difference in a path's cost that tells two bearings not apart
MOST_BRANCHES = 4
CLOSE_BEARINGS = 0.8  # radians
MOST_COST = 0.5  # of a measurement, in a step that places the mobile
BEARING_ERROR = 0.025  # radians
CLEAR_MOVE = 3.0  # times a position's error


@dataclass(frozen=True)
class Course:
    """The N steps in which the first paths place the mobile.

    Attributes:
        steps, times, yaws: [N] as in the `Reading` and its `Sightings`.
        places: [N] x + jy in metres.
        error: metres by which a place may be off.
    """

    steps: np.ndarray
    times: np.ndarray
    yaws: np.ndarray
    places: np.ndarray
    error: float

    @cached_property
    def lag(self) -> int | None:
        """The fewest of these steps in which the mobile usually moves clearly, or None if it does not."""
        least = CLEAR_MOVE * max(self.error, self.jitter)
        lags = range(1, len(self.places) // 2 + 1)
        return next((lag for lag in lags if np.median(np.abs(self.moves(lag))) > least), None)

    def moves(self, lag: int) -> np.ndarray:
        """[N - lag] x + jy in metres, from each place to the one that comes `lag` later."""
        return self.places[lag:] - self.places[:-lag]

    def durations(self, lag: int) -> np.ndarray:
        """[N - lag] of those moves."""
        return self.times[lag:] - self.times[:-lag]

    def turns(self, lag: int) -> np.ndarray:
        """[N - lag] radians by which the yaw changes in those moves."""
        return np.angle(np.exp(1j * (self.yaws[lag:] - self.yaws[:-lag])))

    @cached_property
    def jitter(self) -> float:
        """Metres: the median distance of a place from the even motion between its two neighbours."""
        shares = self.durations(1)[:-1] / self.durations(2)
        return float(np.median(np.abs(self.moves(1)[:-1] - shares * self.moves(2))))

    @property
    def allowed_jitter(self) -> float:
        """What errors and acceleration give."""
        return 2 * self.error + MOST_ACCELERATION * float(np.median(self.durations(1))) ** 2 / 2


def is_lone(reading: Reading) -> bool:
    """Whether one station's length and one bearing place the mobile, with nothing to spare."""
    has_one_bearing = reading.uses_array != reading.uses_departures
    is_level = reading.site.level is not None
    return len(reading.stations) == 1 and has_one_bearing and is_level and reading.clock == "synchronised"


def courses(reading: Reading) -> list[Course]:
    """Those that a fitted reading allows. There are none if too few steps place the mobile."""
    sightings = reading.sightings
    is_placed = reading.measurements >= reading.own.any(2).sum(1)
    is_placed &= costs(reading, reading.values[:, None]).sum((1, 2)) < MOST_COST * reading.measurements
    if np.median(spare_measurements(reading)) >= 1:  # then a step that nothing checks is likely to be blocked
        is_placed &= spare_measurements(reading) >= 1
    if is_lone(reading):
        is_placed &= _is_before_any_blockage(sightings)
    rows = np.flatnonzero(is_placed)
    if len(rows) < FEWEST_STEPS:
        return []

    distances, _ = lines_of_sight(reading, reading.values[:, None])
    across = BEARING_ERROR * np.median(distances[rows].min(2))
    error = math.hypot(reading.range_tolerance, across) if reading.uses_lengths else 2 * across
    branches = _branches(reading, rows) if is_lone(reading) else (reading.values[rows, :2] @ [1, 1j])[None]
    rows = rows[: branches.shape[1]]
    if len(rows) < FEWEST_STEPS:
        return []
    return [Course(sightings.steps[rows], sightings.times[rows], reading.yaws[rows], own, error) for own in branches]


def _is_before_any_blockage(sightings: Sightings) -> np.ndarray:
    """[N] until a lone station's first path suddenly changes its length or strength. Nothing checks a reflection."""
    intervals = np.diff(sightings.times)
    of_length = sudden(np.diff(sightings.lengths[:, 0]), intervals, sightings.width)
    of_strength = sudden(np.diff(10 * np.log10(sightings.snr[:, 0])), intervals, SUDDEN_DECIBELS)
    return np.append(0, np.abs(of_length) + np.abs(of_strength)).cumsum() == 0


def _branches(reading: Reading, rows: np.ndarray) -> np.ndarray:
    """Places [P, N] for each bearing that fits the first of the rows, going on to the nearest that fits the next.

    An array can have several: a line hears both sides alike, and half a wavelength's spacing both ends of its axis.
    They end early where two bearings come so close that the mobile could go on along either.
    """
    centre = reading.stations[0, :2] @ [1, 1j]
    radii = np.abs(reading.values[:, :2] @ [1, 1j] - centre)
    rings = centre + np.outer(radii, np.exp(2j * np.pi * np.arange(AZIMUTHS) / AZIMUTHS))
    values = reading.values[:, None].repeat(AZIMUTHS, 1)
    values[..., 0] = rings.real
    values[..., 1] = rings.imag
    cost = costs(reading, values)[..., 0]
    is_dip = cost <= np.minimum(np.roll(cost, 1, 1), np.roll(cost, -1, 1))
    fits = is_dip & (cost <= cost.min(1, keepdims=True) + AS_GOOD)

    first = rows[0]
    azimuths = sorted(np.flatnonzero(fits[first]), key=cost[first].__getitem__)[:MOST_BRANCHES]
    places = [rings[first, azimuths]]
    for row in rows[1:]:
        choices = rings[row, fits[row]]
        if (np.abs(choices - choices[:, None]) < CLOSE_BEARINGS * radii[row]).sum() > len(choices):
            break
        places.append(choices[np.abs(choices - places[-1][:, None]).argmin(1)])
    return np.transpose(places)
