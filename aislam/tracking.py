"""A whole recording through `Slam`."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import nn

from .data import Recording
from .data.storage import Pathlike
from .geometry import Features, unpack
from .settings import Settings
from .slam import Slam


@dataclass(frozen=True, kw_only=True, eq=False)
class Track:
    """K `Estimate`s as arrays. Row k uses snapshots up to k only, but for `smoothed`.

    Attributes:
        times, orientations, lost: [K].
        positions, velocities: [K, 2].
        covariances: [K, 2, 2].
        visibility: [K, J].
        smoothed: [K, 3] x, y and heading after the last refinement that held the step.
    """

    times: np.ndarray
    positions: np.ndarray
    velocities: np.ndarray
    orientations: np.ndarray
    covariances: np.ndarray
    visibility: np.ndarray
    lost: np.ndarray
    smoothed: np.ndarray


class Tracker:
    """Feeds a recording to `Slam` step by step, and fills a `Track`."""

    def __init__(
        self,
        recording: Recording,
        settings: Settings,
        supervised_steps: int = 0,
        map: nn.Module | Pathlike | None = None,
    ) -> None:
        if supervised_steps < 0:
            raise ValueError(f"supervised_steps must not be negative, and is {supervised_steps}")
        if supervised_steps and recording.true_positions is None:
            raise ValueError("supervision needs true_positions, which the recording lacks")
        if settings.method == "genie" and recording.true_features is None:
            raise ValueError("the method genie needs true_features, which only simulated recordings have")
        if settings.frozen and map is None:
            raise ValueError("the setting frozen needs a map to start from; give one with --load-map")
        self.recording, self.supervised_steps, self.done = recording, supervised_steps, 0
        self.slam = Slam(
            recording.radio(),
            recording.station_positions,
            settings,
            initial_position=recording.initial_position,
            initial_velocity=recording.initial_velocity,
            map=map if isinstance(map, nn.Module) else None,
        )
        self.map_file = None if isinstance(map, nn.Module) else map
        if self.map_file is not None:
            self.slam.load_map(self.map_file)
        steps, stations = recording.z.shape[:2]
        shapes = {"positions": (2,), "velocities": (2,), "orientations": (), "covariances": (2, 2), "smoothed": (3,)}
        empty = {
            name: np.full((steps, *shape), np.nan) for name, shape in (shapes | {"visibility": (stations,)}).items()
        }
        self.track = Track(times=recording.times, lost=np.ones(steps, bool), **empty)

    def advance(self) -> None:
        """One more step. After the last, the learner takes what is left."""
        k, recording, track = self.done, self.recording, self.track
        known = recording.true_positions[k] if k < self.supervised_steps else None
        estimate = self.slam.step(
            recording.z[k],
            recording.times[k],
            None if recording.orientations is None else recording.orientations[k],
            known_position=known if known is not None and np.isfinite(known).all() else None,
            known_features=true_features(recording, k) if self.slam.settings.method == "genie" else None,
        )
        track.positions[k], track.velocities[k], track.orientations[k] = (
            estimate.position,
            estimate.velocity,
            estimate.orientation,
        )
        track.covariances[k], track.visibility[k], track.lost[k] = (
            estimate.covariance,
            estimate.visibility,
            estimate.lost,
        )
        track.smoothed[k] = *estimate.position, estimate.orientation
        self.done += 1
        if self.done == len(track.times):
            self.slam.learn()
        if self.slam.settings.refine:
            steps, poses = self.slam.smoothed()
            track.smoothed[steps] = poses

    def state_dict(self) -> dict[str, np.ndarray]:
        """All that `load_state_dict` needs to go on."""
        rows = {f"track.{name}": value for name, value in vars(self.track).items()}
        return self.slam.state_dict() | rows | {"done": np.array(self.done)}

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        """The inverse of `state_dict`."""
        self.slam.load_state_dict(state)
        self.track = Track(**{field.name: state[f"track.{field.name}"].copy() for field in dataclasses.fields(Track)})
        self.done = int(state["done"])


def true_features(recording: Recording, step: int) -> Features:
    """The simulator's features that this step sees."""
    table = recording.true_features.copy()
    if recording.true_features_visible is not None:
        table[..., 4] *= recording.true_features_visible[step]
    order = np.argsort(table[..., 4] == 0, 1, kind="stable")[:, : (table[..., 4] > 0).sum(1).max()]
    return unpack(torch.from_numpy(np.take_along_axis(table, order[..., None], 1)))


def run(
    recording: Recording,
    settings: Settings | None = None,
    *,
    supervised_steps: int = 0,
    map: nn.Module | Pathlike | None = None,
) -> tuple[Track, Slam]:
    """Tracks a whole recording. Returns the track, and the `Slam` that holds the map.

    Args:
        recording: its truth is read only for `supervised_steps` and for the method "genie".
        settings: the default is `Settings()`.
        supervised_steps: this many first rows of `true_positions` are given to the estimator, except those with NaN.
        map: a saved map to start from, or a module of your own.
    """
    tracker = Tracker(recording, settings or Settings(), supervised_steps, map)
    while tracker.done < len(recording.times):
        tracker.advance()
    return tracker.track, tracker.slam
