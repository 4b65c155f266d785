"""A whole recording through `Slam`."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.optim import Optimizer

from . import formats
from .data import Recording
from .data.storage import Pathlike
from .intake import Reading
from .model import Factor, Process
from .model.features import Features, unpack
from .ops.threads import one_thread
from .settings import Settings
from .signs.causes import likely_cause
from .signs.survey import survey
from .slam import Slam
from .track import Track, empty_track, enter_estimate, enter_smoothed

SURVEYED_STEPS = 30


@dataclass(frozen=True)
class Feed:
    """A recording as the arguments of `Slam.step`. Its truth is read only for supervision and for the genie.

    Attributes:
        supervised_steps: this many first rows of `true_positions` are given, except those with NaN.
        genie: whether the true features are given.
        aiding: K rows for each extra measurement.
    """

    recording: Recording
    supervised_steps: int = 0
    genie: bool = False
    aiding: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        recording = self.recording
        if self.supervised_steps < 0:
            raise ValueError(f"supervised_steps must not be negative, and is {self.supervised_steps}")
        if self.supervised_steps and recording.true_positions is None:
            raise ValueError("supervision needs true_positions, which the recording lacks")
        if self.genie and recording.true_features is None:
            raise ValueError("the method genie needs true_features, which only simulated recordings have")
        for name, rows in (self.aiding or {}).items():
            if np.shape(rows)[:1] != recording.times.shape:
                steps = len(recording.times)
                raise ValueError(f"aiding[{name!r}] must have a row for each of {steps} steps, not {np.shape(rows)}")

    def __getitem__(self, step: int) -> Reading:
        recording = self.recording
        known = recording.true_positions[step] if step < self.supervised_steps else None
        return Reading(
            recording.z[step],
            recording.times[step],
            None if recording.orientations is None else recording.orientations[step],
            None if recording.odometry is None else recording.odometry[step],
            known_position=known if known is not None and np.isfinite(known).all() else None,
            known_features=true_features(recording, step) if self.genie else None,
            aiding={name: rows[step] for name, rows in (self.aiding or {}).items()},
            delay_offsets=None if recording.delay_offsets is None else recording.delay_offsets[step],
        )


class Tracker:
    """Feeds a recording to `Slam` step by step, and fills a `Track`. The arguments are those of `run`."""

    def __init__(
        self,
        recording: Recording,
        settings: Settings,
        supervised_steps: int = 0,
        map: nn.Module | Pathlike | None = None,
        motion: Process | None = None,
        factors: Sequence[Factor] = (),
        aiding: Mapping[str, Any] | None = None,
        optimiser: Optimizer | None = None,
    ) -> None:
        self.recording = recording
        self.feed = Feed(recording, supervised_steps, settings.method == "genie", aiding)
        if settings.frozen and map is None:
            raise ValueError("the setting frozen needs a map to start from; give one with --load-map")
        self.slam = Slam(
            recording.radio(),
            recording.station_positions,
            settings,
            initial_position=recording.initial_position,
            initial_velocity=recording.initial_velocity,
            mobile_height=recording.mobile_height,
            angles=recording.angles,
            map=map if isinstance(map, nn.Module) else None,
            optimiser=optimiser,
            motion=motion,
            factors=factors,
        )
        self.map_file = None if isinstance(map, nn.Module) else map
        if self.map_file is not None:
            self.slam.load_map(self.map_file)
        self.track = empty_track(recording.times, len(recording.station_positions))
        self.done = 0

    def advance(self) -> None:
        """One more step. After the last, the learner takes what is left."""
        enter_estimate(self.track, self.done, self.slam.step(**vars(self.feed[self.done])))
        self.done += 1
        if self.done == len(self.track.times):
            self.slam.learn()
        if self.slam.settings.refine:
            steps, positions, rotations = self.slam.smoothed_in_3d()
            enter_smoothed(self.track, steps, positions, rotations)
            if self.slam.settings.clock != "synchronised":
                self.track.smoothed_clock_offsets[steps] = self.slam.smoothed_clock_offsets()

    def state_dict(self) -> dict[str, np.ndarray]:
        """All that `load_state_dict` needs to go on."""
        return self.slam.state_dict() | formats.encode_track(self.track, "track.") | {"done": np.array(self.done)}

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        """The inverse of `state_dict`."""
        track = formats.decode_track(state, int(state["state_version"]), "track.", self.recording.mobile_height or 0)
        done = int(state["done"])
        self.slam.load_state_dict(state)
        self.track = track
        self.done = done


def true_features(recording: Recording, step: int) -> Features:
    """The simulator's features that this step sees."""
    every = unpack(torch.from_numpy(recording.true_features))
    heard = every.variances > 0
    if recording.true_features_visible is not None:
        heard = heard & torch.from_numpy(recording.true_features_visible[step])
    order = heard.argsort(dim=1, descending=True, stable=True)[:, : int(heard.sum(1).max())]
    chosen = torch.arange(len(heard))[:, None], order
    seen = unpack(torch.from_numpy(recording.true_features)[chosen])
    mirrors = (
        None if recording.true_feature_mirrors is None else torch.from_numpy(recording.true_feature_mirrors)[chosen]
    )
    return Features(seen.positions, seen.variances * heard[chosen], seen.biases, seen.heights, mirrors)


@one_thread()
def signs_and_cause(recording: Recording, settings: Settings) -> tuple[list[str], str | None]:
    """What is said before a run: the likely cause of a misfit, if there is one, and the signs that it leaves to say."""
    cause = likely_cause(recording, settings)
    return survey(recording, SURVEYED_STEPS, settings.space, settings.clock).warnings_beside(cause), cause


def run(
    recording: Recording,
    settings: Settings | None = None,
    *,
    supervised_steps: int = 0,
    map: nn.Module | Pathlike | None = None,
    optimiser: Optimizer | None = None,
    motion: Process | None = None,
    factors: Sequence[Factor] = (),
    aiding: Mapping[str, Any] | None = None,
) -> tuple[Track, Slam]:
    """Tracks a whole recording. Returns the track, and the `Slam` that holds the map.

    It first warns if the recording seems to mean something else than it says; see docs/warnings.md.

    Args:
        recording: its truth is read only for `supervised_steps` and for the method "genie".
        settings: the default is `Settings()`.
        supervised_steps: this many first rows of `true_positions` are given to the estimator, except those with NaN.
        map: a saved map to start from, or a module of your own.
        optimiser: for that module's parameters, as for `Slam`.
        motion, factors: a motion model and measurements of your own, as for `Slam`.
        aiding: [K, size] for each name in their `inputs`, with NaN where a step did not measure it.
    """
    with torch.inference_mode(False):  # learning takes gradients
        tracker = Tracker(recording, settings or Settings(), supervised_steps, map, motion, factors, aiding, optimiser)
    blind = replace(recording, true_positions=None, true_visible=None)
    signs, cause = signs_and_cause(blind, tracker.slam.settings)
    for message in filter(None, [*signs, cause]):
        warnings.warn(message, stacklevel=2)
    while tracker.done < len(recording.times):
        tracker.advance()
    return tracker.track, tracker.slam
