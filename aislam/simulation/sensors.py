"""The simulated mobile's true motion, and what its compass and wheels make of it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from ..data.recording import three_angles
from ..heights import at_height
from ..model.state import rotation_matrix
from .scenarios import Scenario


@dataclass(frozen=True)
class Walk:
    """K steps of the truth."""

    times: np.ndarray  # [K] seconds
    positions: np.ndarray  # [K, 3] metres
    velocities: np.ndarray  # [K, 3] m/s
    reported_angles: np.ndarray  # [K] yaw, or [K, 3] if the mobile tilts or flies
    flies: bool

    @staticmethod
    def of(scenario: Scenario) -> "Walk":
        """The scenario's walk, checked."""
        track = np.asarray(scenario.track, float)
        if track.ndim != 2 or track.shape[1] not in (2, 3) or len(track) < 2:
            raise ValueError(f"track must have shape [K, 2] or [K, 3] with K >= 2, not {list(track.shape)}")
        flies = track.shape[1] == 3
        if flies and scenario.mobile_height is not None:
            raise ValueError("mobile_height contradicts a track that has heights of its own; give one or the other")
        positions = at_height(track, scenario.mobile_height or 0)
        velocities = np.gradient(positions, scenario.interval, axis=0)
        along_velocity = np.arctan2(velocities[:, 1], velocities[:, 0])
        angles = along_velocity if scenario.angles is None else np.asarray(scenario.angles, float)
        if angles.shape not in ((len(track),), (len(track), 3)):
            raise ValueError(f"angles must have shape [K] or [K, 3] with K = {len(track)}, not {list(angles.shape)}")
        times = scenario.interval * np.arange(len(track))
        return Walk(times, positions, velocities, three_angles(angles) if flies else angles, flies)

    @property
    def level(self) -> float:
        """The first height."""
        return float(self.positions[0, 2])

    @cached_property
    def angles(self) -> np.ndarray:
        """[K, 3] yaw, pitch and roll."""
        return three_angles(self.reported_angles)


def during(span: tuple[float, float] | None, times: np.ndarray) -> np.ndarray:
    """[K] whether each time is from the span's first second to its last."""
    return np.zeros(len(times), bool) if span is None else (times >= span[0]) & (times <= span[1])


def measured_orientations(scenario: Scenario, walk: Walk, rng: np.random.Generator) -> np.ndarray | None:
    """[K] or [K, 3]. The draws are made even without a compass, so that the others stay the same."""
    measured = walk.reported_angles + rng.normal(0, scenario.heading_noise, walk.reported_angles.shape)
    measured.reshape(len(measured), -1)[:, 0] += scenario.compass_bias
    measured[during(scenario.compass_gap, walk.times)] = np.nan
    return measured if scenario.compass else None


def measured_odometry(scenario: Scenario, walk: Walk, rng: np.random.Generator) -> np.ndarray | None:
    """[K, d] Rᵀ (p_k - p_{k-1}) / T + noise, with R half-way through the step. The first row is NaN."""
    if scenario.odometry_noise is None:
        return None
    angles = np.unwrap(walk.angles, axis=0)
    rotations = rotation_matrix(torch.from_numpy(angles[1:] + angles[:-1]) / 2).numpy()
    velocities = np.einsum("kij,ki->kj", rotations, np.diff(walk.positions, axis=0) / scenario.interval)
    measured = velocities + rng.normal(0, scenario.odometry_noise, velocities.shape)
    return np.pad(measured, ((1, 0), (0, 0)), constant_values=np.nan)[:, : 3 if walk.flies else 2]
