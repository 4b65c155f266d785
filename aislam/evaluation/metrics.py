"""A track against the truth."""

import math

import numpy as np

from ..data import Recording
from ..data.recording import three_angles
from ..radio import SPEED_OF_LIGHT, unambiguous_range
from ..track import Track

SETTLING = 10  # steps that scores leave out
ELLIPSE = -2 * math.log(0.05)  # squared Mahalanobis radius that holds 95% of a planar Gaussian
WRONG_METRES = 1.0  # a step is wrong if its error passes both of these
WRONG_SIGMAS = 4.0


def position_errors(positions: np.ndarray, heights: np.ndarray | None, truth: np.ndarray) -> np.ndarray:
    """[K] metres from positions [K, 2] to the truth [K, d]. Heights [K] count where both have them."""
    squares = np.square(positions - truth[:, :2]).sum(1)
    if heights is not None and truth.shape[1] == 3:
        squares = squares + np.square(heights - truth[:, 2])
    return np.sqrt(squares)


def flies(track: Track) -> bool:
    """Whether the track's heights were estimated."""
    return track.height_variances is not None and bool((track.height_variances > 0).any())


def track_errors(track: Track, truth: np.ndarray) -> np.ndarray:
    """[K] metres. They are horizontal unless the mobile flies."""
    return position_errors(track.positions, track.heights if flies(track) else None, truth)


def smoothed_errors(track: Track, truth: np.ndarray) -> np.ndarray:
    """[K] the same of the smoothed track."""
    return position_errors(track.smoothed[:, :2], track.smoothed_heights if flies(track) else None, truth)


def in_ellipse(track: Track, truth: np.ndarray) -> np.ndarray:
    """[K] whether the horizontal 95% ellipse holds the truth: eᵀ C⁻¹ e < χ²."""
    x, y = (track.positions - truth[:, :2]).T
    xx, xy, _, yy = track.covariances.reshape(-1, 4).T
    return (yy * x * x - 2 * xy * x * y + xx * y * y) / np.maximum(xx * yy - xy * xy, 1e-60) < ELLIPSE


def silently_wrong(track: Track, truth: np.ndarray) -> np.ndarray:
    """[K] whether a step is over 1 m and over 4 σ off, and not `lost`. A step with no truth is not.

    σ = sqrt(tr C), with the height's variance where the error counts the height. A step that has no estimate is wrong.
    """
    variance = track.covariances.trace(axis1=1, axis2=2)
    if flies(track) and truth.shape[1] == 3:
        variance = variance + track.height_variances
    error = track_errors(track, truth)
    excused = (error <= WRONG_METRES) | (error <= WRONG_SIGMAS * np.sqrt(variance))
    return ~excused & ~track.lost & np.isfinite(truth).all(1)


def true_angles(recording: Recording) -> np.ndarray:
    """[K, 3] the true yaw, pitch and roll. Measured ones stand in if there are none, and zero for the unknown."""
    given = recording.orientations if recording.true_orientations is None else recording.true_orientations
    return np.zeros((len(recording.times), 3)) if given is None else three_angles(np.nan_to_num(given))


def has_free_clock(track: Track) -> bool:
    """Whether the track's clock offsets were estimated."""
    return track.clock_offsets is not None and bool(np.nan_to_num(track.clock_offsets).any())


def delay_period(recording: Recording) -> float:
    """1/Δf in seconds. Delays that differ by whole periods give the same samples, and so do clock offsets."""
    return unambiguous_range(recording.radio()) / SPEED_OF_LIGHT


def nearest_alias(offsets: np.ndarray, others: np.ndarray, period: float) -> np.ndarray:
    """offsets + n · period, with the whole n that brings each nearest to its entry in `others`. All are in seconds."""
    return offsets + period * np.round((others - offsets) / period)


def clock_errors(track: Track, recording: Recording) -> np.ndarray:
    """[K, J] seconds: the track's offsets less `true_clock_offsets`, modulo `delay_period`. NaN if either is."""
    truth = nearest_alias(recording.true_clock_offsets, track.clock_offsets, delay_period(recording))
    return track.clock_offsets - truth


def rms(errors: np.ndarray) -> float | None:
    """The root mean square, or None of nothing."""
    return float(np.sqrt(np.mean(np.square(errors)))) if errors.size else None


def share(flags: np.ndarray) -> float | None:
    """The share that is true, or None of nothing."""
    return float(flags.mean()) if flags.size else None


def scores(track: Track, recording: Recording) -> dict[str, float | None]:
    """Errors in metres from the eleventh step on, over the steps that have both an estimate and a truth.

    The keys are `rmse`, `worst`, `rmse_blocked` (no station has a LOS), `rmse_smoothed`, and `coverage`: the share of
    steps whose 95% ellipse holds the truth. A score over no steps is None. Without `true_positions` there are no keys.
    Errors are horizontal, unless the mobile flies and the truth has heights. The ellipse is always horizontal.

    `lost` and `silently_wrong` are shares of all steps from the eleventh on, with an estimate or not. The second is of
    those that have a truth.

    With a free clock and `true_clock_offsets` there is also `rmse_clock`, of `clock_errors`, in seconds.
    """
    if recording.true_positions is None:
        return {}
    truth = recording.true_positions
    error = track_errors(track, truth)
    settled = np.arange(len(error)) >= SETTLING
    counted = settled & np.isfinite(error)
    blocked = False if recording.true_visible is None else ~recording.true_visible.any(1)
    found = {
        "rmse": rms(error[counted]),
        "worst": float(error[counted].max()) if counted.any() else None,
        "rmse_blocked": rms(error[counted & blocked]),
        "rmse_smoothed": rms(smoothed_errors(track, truth)[counted]),
        "coverage": share(in_ellipse(track, truth)[counted]),
        "lost": share(track.lost[settled]),
        "silently_wrong": share(silently_wrong(track, truth)[settled & np.isfinite(truth).all(1)]),
    }
    if has_free_clock(track) and recording.true_clock_offsets is not None:
        of_clocks = clock_errors(track, recording)[counted]
        found["rmse_clock"] = rms(of_clocks[np.isfinite(of_clocks)])
    return found
