"""Truth that was logged on its own clock, at the times of the snapshots."""

import warnings

import numpy as np

ON_ITS_OWN_CLOCK = ("true_positions", "true_orientations", "true_visible")
LONGEST_GAP = 5.0  # times the truth's usual interval, and a second at least. Nothing is interpolated over a longer one.
SAME_TIME = 1e-6  # seconds
SLIP = 100  # A truth so many times as long as the recording, with a row in ten steps or fewer, has another unit
_ADVICE = "They must have one zero, and --unit true_times=UNIT gives them a unit of their own"


def on_steps(name: str, rows: np.ndarray, true_times: np.ndarray, times: np.ndarray) -> np.ndarray | None:
    """[K, ...] a field of the truth that may go by `true_times`. The track does not need it, so nothing here raises."""
    is_by_step = rows.shape[:1] == times.shape
    if rows.shape[:1] != true_times.shape or (is_by_step and name == "true_visible"):  # which is of snapshots as a rule
        return rows
    logged = true_times[np.isfinite(true_times)]
    span = f"run from {logged.min():.10g} to {logged.max():.10g} s" if len(logged) else "are all NaN"
    spans = f"true_times {span}, and times from {times[0]:.10g} to {times[-1]:.10g} s"
    overlap = len(logged) and logged.min() <= times[-1] + SAME_TIME and logged.max() >= times[0] - SAME_TIME
    if overlap and not _is_in_another_unit(logged, times):
        resampled = _at_times(times, true_times, rows, are_angles=name == "true_orientations")
        if name == "true_visible":  # a step is scored as blocked only where the log says so
            return np.nan_to_num(resampled, nan=1).round()
        return resampled
    warnings.warn(f"{spans}, so {name} is {'taken row by row' if is_by_step else 'left out'}. {_ADVICE}", stacklevel=2)
    return rows if is_by_step else None


def _is_in_another_unit(logged: np.ndarray, times: np.ndarray) -> bool:
    if min(len(logged), len(times)) < 2:
        return False
    is_long = np.ptp(logged) > SLIP * np.ptp(times)
    return bool(is_long and np.ptp(logged) / len(logged) > 10 * np.ptp(times) / len(times))


def _at_times(times: np.ndarray, true_times: np.ndarray, rows: np.ndarray, are_angles: bool) -> np.ndarray:
    """[K, ...] rows [N, ...] at `times` [K], linearly between their `true_times` [N]. Angles turn the short way.

    The result is NaN outside the truth, in a gap, and beside a row of NaN.
    """
    logged, places = np.unique(true_times, return_index=True)  # in order, each once, and with any NaN last
    rows = rows[places[np.isfinite(logged)]]
    logged = logged[np.isfinite(logged)]
    before = (np.searchsorted(logged, times + SAME_TIME, side="right") - 1).clip(min=0)
    after = (before + 1).clip(max=len(logged) - 1)
    intervals = logged[after] - logged[before]
    elapsed = times - logged[before]
    usual = np.median(np.diff(logged)) if len(logged) > 1 else 0
    is_between = (elapsed > 0) & (intervals > 0) & (intervals <= max(1, LONGEST_GAP * usual))
    shares = np.divide(elapsed, intervals, out=np.full(len(times), np.nan), where=is_between)

    changes = rows[after] - rows[before]
    if are_angles:
        changes = (changes + np.pi) % (2 * np.pi) - np.pi
    resampled = rows[before] + (shares * changes.T).T
    is_logged = np.abs(elapsed) <= 2 * SAME_TIME
    resampled[is_logged] = rows[before[is_logged]]
    return resampled
