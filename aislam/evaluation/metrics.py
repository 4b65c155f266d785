"""A track against the truth."""

import math

import numpy as np

from ..data import Recording
from ..tracking import Track

SETTLING = 10  # steps that scores leave out
ELLIPSE = -2 * math.log(0.05)  # squared Mahalanobis radius that holds 95% of a planar Gaussian


def distances(track: Track, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[K] errors in metres, and [K] squared Mahalanobis distances under the track's covariance."""
    (x, y), (a, b, _, c) = (track.positions - truth).T, track.covariances.reshape(-1, 4).T
    return np.hypot(x, y), (c * x * x - 2 * b * x * y + a * y * y) / np.maximum(a * c - b * b, 1e-60)


def rms(errors: np.ndarray) -> float | None:
    """The root mean square, or None of nothing."""
    return float(np.sqrt(np.mean(np.square(errors)))) if errors.size else None


def scores(track: Track, recording: Recording) -> dict[str, float | None]:
    """Errors in metres from the eleventh step on, over the steps that have both an estimate and a truth.

    The keys are `rmse`, `worst`, `rmse_blocked` (no station has a LOS), `rmse_smoothed`, and `coverage`: the share of
    steps whose 95% ellipse holds the truth. A score over no steps is None. Without `true_positions` there are no keys.
    """
    if recording.true_positions is None:
        return {}
    errors, squares = distances(track, recording.true_positions)
    counted = np.isfinite(errors) & (np.arange(len(errors)) >= SETTLING)
    blocked = False if recording.true_visible is None else ~recording.true_visible.any(1)
    return {
        "rmse": rms(errors[counted]),
        "worst": float(errors[counted].max()) if counted.any() else None,
        "rmse_blocked": rms(errors[counted & blocked]),
        "rmse_smoothed": rms(np.hypot(*(track.smoothed[:, :2] - recording.true_positions)[counted].T)),
        "coverage": float(np.mean(squares[counted] < ELLIPSE)) if counted.any() else None,
    }
