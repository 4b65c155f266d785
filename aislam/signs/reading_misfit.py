"""How badly a fitted reading explains the first paths, and what else is known of the mobile."""

import math
from dataclasses import dataclass

import numpy as np

from .course import Course, courses, is_lone
from .first_paths import FEWEST_STEPS
from .glance import ROUGH_START
from .reading_fit import costs, spare_measurements, start_costs, start_tolerance
from .readings import Reading

KEPT = 2 / 3  # of the steps. The worst may be blocked under any reading.
AS_GOOD = 0.025  # a difference in misfit that tells two readings not apart
CLUE_WEIGHT = 0.08
UNKNOWN = 0.5  # the cost of a clue that the course does not give
DIRECTION_ERROR = 0.33  # radians, of a move
CRAB_ERROR = 0.45  # radians, of its angle to the heading
LEAST_SPEED = 0.3  # m/s, for initial_velocity to have a direction
LONGEST_OPENING = 3.0  # seconds for which the mobile is taken to keep that direction
CLEAR_TURN = 0.3  # radians
FEWEST_TURNS = 3


@dataclass(frozen=True)
class Misfit:
    """Costs, each near zero for a fit, and near one for signals that are unrelated to the reading.

    With a lone station, a mirrored or turned array fits each step too. Only the clues after `paths` show it.

    Attributes:
        paths: for each measurement that is left over once the steps' own numbers are fitted, in the better steps.
            It is zero if too few steps have one.
        start: for missing `initial_position`.
        departure: for setting off in another direction than `initial_velocity`.
        jitter: for leaping about from step to step.
        swerve: for moving at another angle to the heading in turns than elsewhere.
    """

    paths: float
    start: float
    departure: float = UNKNOWN
    jitter: float = UNKNOWN
    swerve: float = UNKNOWN

    @property
    def clues(self) -> np.ndarray:
        """[4] all costs but that of the paths, with `start` first."""
        return np.array([self.start, self.departure, self.jitter, self.swerve])

    @property
    def total(self) -> float:
        """What readings are ranked by."""
        return self.paths + CLUE_WEIGHT * float(self.clues.sum())


def misfit(reading: Reading) -> Misfit:
    """Of a fitted reading. Of several courses, the best counts."""
    paths = _of_paths(reading)
    start = float(start_costs(reading, reading.values[:, None]).sum())
    if not is_lone(reading) or not (allowed := courses(reading)):
        return Misfit(paths, start)
    return min((_of_course(reading, course, paths, start) for course in allowed), key=lambda own: own.total)


def _of_paths(reading: Reading) -> float:
    cost = costs(reading, reading.values[:, None])[:, 0].sum(1)
    shapes = reading.uses_array * (reading.sightings.live.sum() > 2)  # three antennas show if a wave is plane
    shapes += reading.station_arrays.shape[1] > 2 and is_lone(reading)
    spare = spare_measurements(reading) + shapes * reading.sightings.heard.sum(1)
    is_telling = spare > 0
    if is_telling.sum() < FEWEST_STEPS:
        return 0.0
    ordered = np.sort(cost[is_telling] / spare[is_telling])
    return float(ordered[: round(KEPT * len(ordered))].mean())


def _of_course(reading: Reading, course: Course, paths: float, start: float) -> Misfit:
    if reading.start is not None and course.steps[0] == 0:
        miss = abs(course.places[0] - reading.start @ [1, 1j])
        start = _bounded(miss / math.hypot(start_tolerance(reading), course.error))
    jitter = _bounded(max(course.jitter / course.allowed_jitter, _leap(course)))
    return Misfit(paths, start, _departure(reading, course), jitter, _swerve(course))


def _bounded(ratio: float) -> float:
    return float(ratio**2 / (1 + ratio**2))


def _leap(course: Course) -> float:
    """The longest move, in tolerances. A course leaps when the bearing that it has followed no longer fits."""
    durations = course.durations(1)
    moves = np.abs(course.moves(1))
    usual = np.median(moves) * (durations / np.median(durations)).clip(min=1) + course.error
    return float((moves / (ROUGH_START + 2 * usual)).max())


def _departure(reading: Reading, course: Course) -> float:
    """The first clear move may be further off by as much as the mobile turns in it."""
    velocity = reading.site.initial_velocity
    lag = course.lag
    if velocity is None or lag is None or not reading.sightings.starts_in_sight:
        return UNKNOWN
    stated = velocity[:2] @ [1, 1j]
    if abs(stated) < LEAST_SPEED or course.times[lag] > LONGEST_OPENING:
        return UNKNOWN
    first_moves = course.moves(lag)[: max(1, lag // 2 + 1)]
    angle = np.median(np.abs(np.angle(first_moves / stated)))
    half_turn = np.nan_to_num(course.turns(lag)[0]) / 2
    return _bounded(angle / math.hypot(DIRECTION_ERROR, LEAST_SPEED / abs(stated), half_turn))


def _swerve(course: Course) -> float:
    """A yaw that turns the wrong way swings the course round the station. The array may be mounted at any angle."""
    lags = range(course.lag or len(course.steps), len(course.steps) // 4 + 1)
    lag = next((own for own in lags if (np.abs(course.turns(own)) > CLEAR_TURN).sum() >= FEWEST_TURNS), None)
    if lag is None:
        return UNKNOWN
    turns = course.turns(lag)
    is_known = np.isfinite(turns)
    is_turning = np.abs(turns[is_known]) > CLEAR_TURN
    crabs = (np.angle(course.moves(lag)) - course.yaws[:-lag] - turns / 2)[is_known]
    gaps = np.abs(np.angle(np.exp(1j * (crabs[:, None] - crabs))))
    from_typical = gaps[gaps.sum(1).argmin()]
    return _bounded(np.median(from_typical[is_turning]) / CRAB_ERROR)
