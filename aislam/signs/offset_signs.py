"""The sign of a constant delay that the start shows. With one station nothing else does."""

import math

import numpy as np

from ..data import Recording
from ..radio import SPEED_OF_LIGHT
from .reading_fit import fitted
from .reading_misfit import AS_GOOD, misfit
from .readings import Reading, wrapped_lengths
from .suspects import NANOSECONDS, early_taps

DEVIATIONS = 3.0  # of initial_position, by which the first paths must miss it
ROUGH = 0.05  # of a site's extent, by which a start may be off whatever its spread is said to be
LEAST_WIDTHS = 1.5  # of the pulse. Echoes that merge with the first path move it by less.
SETTLING_STEPS = 7
MET = 0.5  # the start's cost at one tolerance


def start_lateness(reading: Reading) -> np.ndarray:
    """[J] metres by which the first paths are longer than the distances from `initial_position`, or NaN.

    Each is read off a line through the first few lengths, with the median of their slopes, so one odd step is harmless.
    """
    sightings = reading.sightings
    lateness = np.full(len(reading.stations), np.nan)
    if reading.start is None:
        return lateness
    assert reading.site.initial_position is not None
    distances = np.linalg.norm(reading.stations - reading.site.initial_position, axis=1)
    excess = sightings.lengths[:SETTLING_STEPS] - distances
    for station in np.flatnonzero(np.isfinite(excess[0]) & (np.isfinite(excess).sum(0) > SETTLING_STEPS / 2)):
        is_known = np.isfinite(excess[:, station])
        times = sightings.times[:SETTLING_STEPS][is_known]
        changes = wrapped_lengths(reading, excess[is_known, station] - excess[0, station])
        slope = np.median(np.diff(changes) / np.diff(times))
        lateness[station] = excess[0, station] + np.median(changes - slope * times)
    return wrapped_lengths(reading, lateness)


def offset_sign(given: Reading, fit: Reading, recording: Recording) -> str | None:
    """All first paths miss the start by one length, and without it they lead there, and fit each other no worse."""
    if given.clock != "synchronised":
        return None
    lateness = start_lateness(given)
    of_errors = math.hypot(DEVIATIONS * given.settings.position_spread, 2 * given.range_tolerance)
    least = max(of_errors, ROUGH * given.extent, LEAST_WIDTHS * given.sightings.width)
    if not ((lateness > least).all() or (lateness < -least).all()):
        return None
    offset = float(lateness.mean())
    after = misfit(fitted(given.having(given.late, offset)))
    if after.start > MET or after.paths > misfit(fit).paths + AS_GOOD:
        return None

    seconds = f"{-offset / SPEED_OF_LIGHT:.3g}"
    remedy = f"use --value delay_offsets={seconds}"
    if recording.delay_offsets is not None:
        remedy = f"add {seconds} s to delay_offsets"
    taps = early_taps(given, offset, doubt=2 * given.settings.position_spread)
    doubts = "a start that is blocked or wrong" if offset > 0 else "a wrong start"
    return (
        f"the first path comes {abs(offset) * NANOSECONDS:.1f} ns ({abs(offset):.1f} m)"
        f" {'later' if offset > 0 else 'earlier'} than initial_position says. For a constant delay, as of a cable,"
        f" {remedy}.{taps} These numbers are only as good as initial_position, and {doubts}"
        " looks the same"
    )
