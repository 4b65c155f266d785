"""Truth that was logged on its own clock, at the times of the snapshots."""

import numpy as np

LONGEST_GAP = 5.0  # times the truth's usual interval, and a second at least. Nothing is interpolated over a longer one.
SAME_TIME = 1e-6  # seconds


def at_times(times: np.ndarray, true_times: np.ndarray, rows: np.ndarray, are_angles: bool) -> np.ndarray:
    """[K, ...] rows [N, ...] at `times` [K], linearly between their `true_times` [N]. Angles turn the short way.

    The result is NaN outside the truth, in a gap, and beside a row of NaN.
    """
    logged, places = np.unique(true_times, return_index=True)  # in order, each once, and with any NaN last
    rows = rows[places[np.isfinite(logged)]]
    logged = logged[np.isfinite(logged)]
    if not len(logged) or logged[0] > times[-1] + SAME_TIME or logged[-1] < times[0] - SAME_TIME:
        span = f"run from {logged[0]:.10g} to {logged[-1]:.10g} s" if len(logged) else "are all NaN"
        raise ValueError(
            f"true_times {span}, and times from {times[0]:.10g} to {times[-1]:.10g} s; they must have one zero, and"
            " --unit true_times=UNIT gives a unit of their own"
        )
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
