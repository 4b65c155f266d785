"""A run's estimates as arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .estimate import Estimate

MOST_STATION_STEPS = 1 << 26  # K·J. A track has four numbers for each.


@dataclass(frozen=True, kw_only=True, eq=False)
class Track:
    """K `Estimate`s as arrays, in SI units and radians. Row k uses snapshots up to k only, but for the smoothed ones.

    Attributes:
        times, orientations, lost, log_evidence: [K].
        positions, velocities: [K, 2].
        covariances: [K, 2, 2].
        visibility, fit: [K, J].
        smoothed: [K, 3] x, y and heading after the last refinement that held the step.
        heights, vertical_velocities, height_variances, compass_biases: [K].
        rotations: [K, 3, 3].
        smoothed_heights, smoothed_rotations: [K] and [K, 3, 3], which go with `smoothed`.
        clock_offsets, smoothed_clock_offsets: [K, J] seconds.
    """

    times: np.ndarray
    positions: np.ndarray
    velocities: np.ndarray
    orientations: np.ndarray
    covariances: np.ndarray
    visibility: np.ndarray
    lost: np.ndarray
    smoothed: np.ndarray
    heights: Any = None
    vertical_velocities: Any = None
    height_variances: Any = None
    compass_biases: Any = None
    rotations: Any = None
    smoothed_heights: Any = None
    smoothed_rotations: Any = None
    clock_offsets: Any = None
    smoothed_clock_offsets: Any = None
    log_evidence: Any = None
    fit: Any = None


def check_track_size(steps: int, stations: int) -> None:
    """Refuses a track that is too large to hold."""
    if steps * stations > MOST_STATION_STEPS:
        raise ValueError(
            f"a track of {steps:,} steps and {stations} stations is past the limit of {MOST_STATION_STEPS:,} for"
            " their product; run the recording in parts, or call Slam.step yourself"
        )


def empty_track(times: np.ndarray, stations: int) -> Track:
    """A track whose steps are all still to come."""
    check_track_size(len(times), stations)

    def rows(*shape: int) -> np.ndarray:
        return np.full((len(times), *shape), np.nan)

    return Track(
        times=times,
        positions=rows(2),
        velocities=rows(2),
        orientations=rows(),
        covariances=rows(2, 2),
        visibility=rows(stations),
        lost=np.ones(len(times), bool),
        smoothed=rows(3),
        heights=rows(),
        vertical_velocities=rows(),
        height_variances=rows(),
        compass_biases=rows(),
        rotations=rows(3, 3),
        smoothed_heights=rows(),
        smoothed_rotations=rows(3, 3),
        clock_offsets=rows(stations),
        smoothed_clock_offsets=rows(stations),
        log_evidence=rows(),
        fit=rows(stations),
    )


def enter_estimate(track: Track, step: int, estimate: Estimate) -> None:
    """Fills a step's rows. The smoothed ones hold the estimate until a refinement replaces it."""
    track.positions[step] = estimate.position
    track.velocities[step] = estimate.velocity
    track.orientations[step] = estimate.orientation
    track.covariances[step] = estimate.covariance
    track.visibility[step] = estimate.visibility
    track.lost[step] = estimate.lost
    track.heights[step] = estimate.height
    track.vertical_velocities[step] = estimate.vertical_velocity
    track.height_variances[step] = estimate.height_variance
    track.compass_biases[step] = estimate.compass_bias
    track.rotations[step] = estimate.rotation
    track.clock_offsets[step] = estimate.clock_offsets
    track.smoothed_clock_offsets[step] = estimate.clock_offsets
    track.log_evidence[step] = estimate.log_evidence
    track.fit[step] = estimate.fit
    enter_smoothed(track, step, np.append(estimate.position, estimate.height), estimate.rotation)


def enter_smoothed(track: Track, steps: np.ndarray | int, positions: np.ndarray, rotations: np.ndarray) -> None:
    """Fills the smoothed rows of some steps, from positions [..., 3] and rotations [..., 3, 3]."""
    track.smoothed[steps, :2] = positions[..., :2]
    track.smoothed[steps, 2] = angles_of(rotations)[..., 0]
    track.smoothed_heights[steps] = positions[..., 2]
    track.smoothed_rotations[steps] = rotations


def angles_of(rotations: np.ndarray) -> np.ndarray:
    """[..., 3] yaw, pitch and roll of rotations [..., 3, 3] = Rz(yaw) Ry(pitch) Rx(roll). NaN gives NaN."""
    forward = rotations[..., :, 0]  # the mobile's x axis, in the world's frame
    up = rotations[..., 2, :]  # the world's z axis, in the mobile's frame
    yaw = np.arctan2(forward[..., 1], forward[..., 0])
    pitch = np.arctan2(-forward[..., 2], np.hypot(forward[..., 0], forward[..., 1]))
    roll = np.arctan2(up[..., 1], up[..., 2])
    return np.stack([yaw, pitch, roll], -1) + 0.0  # which turns -0.0 into 0.0
