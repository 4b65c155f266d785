"""One trial: a method on a recording, as the arrays that are stored of it."""

import dataclasses
import json
import time
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np

from ..data import Recording
from ..simulation import Fault
from ..simulation.faults import CONTRADICTIONS
from ..track import Track
from .bound import NEEDED_TRUTH, position_bound
from .map_scores import Heard, heard_features, heard_images, map_score, truth_flies
from .methods import Outcome
from .metrics import in_ellipse, position_errors, silently_wrong, smoothed_errors, track_errors
from .plan import Task
from .trial_files import UNKNOWN

Trial = Mapping[str, np.ndarray]


def scene_fields(task: Task, recording: Recording, faults: Sequence[Fault], bound: bool) -> dict[str, Any]:
    """What the trials of all methods on this recording share."""
    has_visibility = recording.true_visible is not None
    fields = {
        "times": recording.times,
        "has_truth": np.isfinite(recording.true_positions).all(1),
        "blocked": ~recording.true_visible.any(1) if has_visibility else np.zeros(len(recording.times), bool),
        "bound": _bound(task, recording, faults) if bound else UNKNOWN,
        "faults": json.dumps([dataclasses.asdict(fault) for fault in faults]),
        "true_positions": recording.true_positions,
        "station_positions": recording.station_positions,
        "walls": np.zeros((0, 4)) if recording.walls is None else recording.walls,
    }
    return fields if recording.true_features is None else fields | {"images": _audible(heard_images(recording))}


def method_fields(task: Task, recording: Recording) -> dict[str, Any]:
    """Runs the method, and scores it."""
    start = time.perf_counter()
    outcome = task.method(recording, task.settings)
    fields = {
        "seconds": time.perf_counter() - start,
        "description": json.dumps(task.description),
        "common": json.dumps(task.common),
        "particular": json.dumps(task.particular),
        "aislam": version("aislam"),
        "refusal": outcome.refusal,
    }
    return fields | _track_fields(outcome.track, recording) | _map_fields(outcome, recording)


def _track_fields(track: Track | np.ndarray, recording: Recording) -> dict[str, np.ndarray]:
    """Plain positions have no covariance and no flags to be judged by. Their heights count only in flight."""
    truth = recording.true_positions
    if isinstance(track, Track):
        return {
            "positions": track.positions,
            "errors": track_errors(track, truth),
            "smoothed": smoothed_errors(track, truth),
            "inside": in_ellipse(track, truth),
            "lost": track.lost,
            "silently_wrong": silently_wrong(track, truth),
        }
    heights = track[:, 2] if track.shape[1] == 3 and truth_flies(recording) else None
    known = {"positions": track[:, :2], "errors": position_errors(track[:, :2], heights, truth)}
    return known | dict.fromkeys(("smoothed", "inside", "lost", "silently_wrong"), UNKNOWN)


def _map_fields(outcome: Outcome, recording: Recording) -> dict[str, Any]:
    if outcome.features is None or recording.true_features is None:
        return {"map_score": "{}"}
    return {
        "map_score": json.dumps(map_score(outcome.features, recording, space=outcome.space)),
        "features": _audible(heard_features(outcome.features, recording, outcome.space)),
    }


def _audible(stations: Sequence[Heard]) -> np.ndarray:
    """[N, 4] x, y, height and bias of every station's audible sources."""
    return np.concatenate([own.points[own.audible] for own in stations])


def _bound(task: Task, recording: Recording, faults: Sequence[Fault]) -> np.ndarray:
    """[K] metres, for an estimator that knows the start and is told the truth about the hardware."""
    if any(fault.name in CONTRADICTIONS for fault in faults):
        recording, _ = task.case.made({**task.conditions, "fault": None})
    if any(getattr(recording, name) is None for name in NEEDED_TRUTH) or np.isnan(recording.true_positions).any():
        return UNKNOWN
    if recording.initial_position is None:
        recording = dataclasses.replace(recording, initial_position=recording.true_positions[0])
    try:
        return position_bound(recording, task.bound_settings)
    except ValueError:  # these settings do not fit the recording, which the methods' refusals will say
        return UNKNOWN
