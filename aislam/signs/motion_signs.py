"""Signs that the first paths move at another speed than the file says. Each is a sentence, or None."""

import numpy as np

from ..data import Recording
from ..data.units import likeliest, oddness
from .course import CLEAR_MOVE, Course, courses
from .readings import Reading
from .slips import USUAL_SPEED, kilohertz_flags, may_be_in_kilohertz
from .units import LENGTHS, SPEEDS, TIMES, in_words

MOST_ODOMETRY = 2.0  # times the first paths' speed, or its inverse
MOST_INITIAL = 2.4  # times that speed. A mobile may well speed up from rest.
LEAST_INITIAL = 1 / 30
LEAST_SPEED = 0.3  # m/s, for initial_velocity to say anything
FASTEST = 70.0  # m/s, where the file gives no speed
NEAR = 0.45  # the logarithm of the most that a ratio may miss a unit by
FEWEST_MOVES = 4
UNEVEN = 2.5  # the upper quartile of the speeds over the lower
SAME_WAY = 0.8  # radians
LARGE_SITE = 150.0  # metres
INTERVALS = (5e-4, 10.0)  # seconds between steps, which a unit of time must give


def speed_sign(fit: Reading, recording: Recording) -> str | None:
    """Compares the course of a fitted reading with `odometry`, with `initial_velocity`, and with what mobiles do."""
    allowed = courses(fit)
    if not allowed:
        return None
    course = min(allowed, key=lambda own: own.jitter)
    lag = course.lag
    if lag is None:
        return None
    speeds = np.abs(course.moves(lag)) / course.durations(lag)
    lower, speed, upper = np.quantile(speeds, [0.25, 0.5, 0.75]).tolist()
    if upper > UNEVEN * lower or len(course.steps) < len(fit.values) / 2:  # such places are no mobile's
        return None

    ratios = {
        "odometry": _of_odometry(recording, course, lag),
        "initial_velocity": _of_initial_velocity(fit, allowed, lag),
    }
    known = {name: ratio for name, ratio in ratios.items() if ratio is not None}
    wrong = {name: ratio for name, ratio in known.items() if _is_wrong(name, ratio)}
    if known and len(wrong) == len(known) and (sign := _of_times_or_places(fit, recording, wrong, speed)):
        return sign
    if wrong:
        return _of_velocities(recording, wrong)
    return _too_fast(fit, recording, speed) if not known and speed > FASTEST else None


def _is_wrong(name: str, ratio: float) -> bool:
    least, most = (1 / MOST_ODOMETRY, MOST_ODOMETRY) if name == "odometry" else (LEAST_INITIAL, MOST_INITIAL)
    return not least < ratio < most


def _of_odometry(recording: Recording, course: Course, lag: int) -> float | None:
    """The median over the moves of the way by odometry, over the move. A move that turns much is shorter."""
    if recording.odometry is None:
        return None
    last = course.steps[-1] + 1
    speeds = np.linalg.norm(recording.odometry[1:last, :2], axis=1)
    intervals = np.diff(recording.times[:last])
    ratios = []
    for first, after, move, turn in zip(course.steps, course.steps[lag:], course.moves(lag), course.turns(lag)):  # noqa: B905
        own = speeds[first:after]
        if np.isfinite(own).any() and abs(move) > CLEAR_MOVE * course.error and not abs(turn) > 1:
            ratios.append(np.nanmean(own) * intervals[first:after].sum() / abs(move))
    return (float(np.median(ratios)) or None) if len(ratios) >= FEWEST_MOVES else None


def _of_initial_velocity(fit: Reading, allowed: list[Course], lag: int) -> float | None:
    """Its speed over that of the first moves, if they start with the recording and go its way. No unit turns it."""
    if fit.site.initial_velocity is None or not fit.sightings.starts_in_sight:
        return None
    stated = fit.site.initial_velocity[:2] @ [1, 1j]
    for course in allowed:
        velocities = (course.moves(lag) / course.durations(lag))[: max(FEWEST_MOVES, lag)]
        is_first = course.steps[0] <= course.steps[1] - course.steps[0]
        if is_first and abs(stated) > LEAST_SPEED and np.median(np.abs(np.angle(velocities / stated))) < SAME_WAY:
            return float(abs(stated) / np.median(np.abs(velocities)))
    return None


def _fact(wrong: dict[str, float]) -> str:
    ratio = next(iter(wrong.values()))
    return f"by {' and '.join(wrong)}, the mobile is {ratio:.3g} times as fast as its first paths move"


def _of_times_or_places(fit: Reading, recording: Recording, wrong: dict[str, float], speed: float) -> str | None:
    """All that the file says of the speed is wrong, so the fault may be on the side of the first paths."""
    ratio = next(iter(wrong.values()))
    intervals = np.diff(recording.times)
    interval = float(np.median(intervals))
    if ratio < LEAST_INITIAL and _may_be_too_large(fit):
        return _too_fast(fit, recording, speed, ratio * speed)
    unit = likeliest(TIMES, ratio, 1)
    is_usual = INTERVALS[0] < interval * TIMES[unit] < INTERVALS[1] and ratio * speed < FASTEST
    if is_usual and oddness(ratio * TIMES[unit], 1) < NEAR:
        return f"{_fact(wrong)}; if times are in {in_words(unit)}, use --unit times={unit}"
    if interval == 1 and (intervals == intervals.round()).all() and ratio * speed < FASTEST:
        return (
            f"{_fact(wrong)}; if times count steps, which would be some {1 / ratio:.2g} s apart, give their interval"
            " with --unit times=SECONDS"
        )
    if speed > FASTEST:
        return _too_fast(fit, recording, speed, ratio * speed)
    return None


def _of_velocities(recording: Recording, wrong: dict[str, float]) -> str:
    name, ratio = next(iter(wrong.items()))
    unit = likeliest(SPEEDS, ratio, 1)
    if oddness(ratio * SPEEDS[unit], 1) < NEAR:
        flags = " ".join(f"--unit {own}={unit}" for own in wrong)
        return f"{_fact(wrong)}; for speeds in {unit}, use {flags}"
    if name == "odometry" and oddness(ratio, float(np.median(np.diff(recording.times)))) < NEAR:
        return f"{_fact(wrong)}; it must be a velocity, so divide a displacement by its step's duration"
    flags = " ".join(f"--value {own}=null" for own in wrong)
    return f"{_fact(wrong)}; speeds must be in m/s and times in seconds, and {flags} does without"


def _may_be_too_large(fit: Reading) -> bool:
    return not fit.uses_lengths and fit.extent > LARGE_SITE


def _too_fast(fit: Reading, recording: Recording, speed: float, usual: float = USUAL_SPEED) -> str:
    """Lengths that are a thousand times too long, a scale that no length checks, or too short a time."""
    fact = f"by its first paths, the mobile moves at {speed:.0f} m/s"
    if fit.uses_lengths and may_be_in_kilohertz(recording):
        return f"{fact}; if frequencies are in kHz, use {kilohertz_flags(recording)}"
    if _may_be_too_large(fit):
        unit = likeliest({unit: LENGTHS[unit] for unit in ("mm", "cm")}, speed, usual)
        return f"{fact}; if station_positions are in {in_words(unit)}, not metres, use --unit positions={unit}"
    unit = likeliest(TIMES, 1 / speed, 1 / usual)
    return f"{fact}; times must be in seconds, and for {in_words(unit)} use --unit times={unit}"
