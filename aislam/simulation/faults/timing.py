"""Faults of time: a pause in the recording, and a clock that is freer than the file's user thinks."""

import dataclasses

import numpy as np

from ...data.recording import SHAPES
from ..clocks import WALK
from ..scenarios import Scenario
from ..signals import shifted, simulate
from .scene import Outcome, Scene, draw_onset

PAUSE_SECONDS = (3.0, 60.0)  # drawn evenly in the logarithm
WALKED_SECONDS = (1.5, 3.0)  # of the walk that a pause cuts out
LATE_SECONDS = (3e-9, 15e-9)
DRIFT = (5e-9, 30e-9)  # s/s, of either sign
PACKET_SECONDS = (20e-9, 80e-9)  # the range of the greatest offset in a packet


def pause(scene: Scene, rng: np.random.Generator) -> Outcome:
    """The recording stops, and goes on some metres further along the walk. It keeps its number of steps."""
    assert scene.scenario is not None
    first = draw_onset(scene, rng)
    cut = max(1, round(rng.uniform(*WALKED_SECONDS) / scene.interval))
    seconds = float(np.exp(rng.uniform(*np.log(PAUSE_SECONDS))))
    standstill = max(0.0, seconds - (cut + 1) * scene.interval)

    whole = simulate(_stretched(scene.scenario, scene.steps + cut), scene.seed)
    resumed = np.arange(scene.steps) >= first
    kept = np.arange(scene.steps) + cut * resumed
    stepped = [name for name, (axes, *_) in SHAPES.items() if axes[:1] == ("K",)]
    fields = {name: field[kept] for name in stepped if (field := getattr(whole, name)) is not None}
    fields["times"] += standstill * resumed
    if "odometry" in fields:  # which did not measure the way in between
        fields["odometry"][first] = np.nan
    scene = dataclasses.replace(scene, recording=whole).changed(**fields)

    if scene.clock in ("common", "station"):
        rates = _drifts(whole.true_clock_offsets, whole.times)
        count = 1 if scene.clock == "common" else scene.station_count
        jumps = rates * standstill + rng.normal(0, WALK * np.sqrt(standstill), count)
        scene = _later(scene, resumed[:, None] * jumps)
    gap = float(np.diff(scene.recording.times)[first - 1])
    moved = float(np.linalg.norm(scene.positions[first] - scene.positions[first - 1]))
    return scene, {"before_step": first, "seconds": gap, "moved_metres": moved}


def late_clock(scene: Scene, rng: np.random.Generator) -> Outcome:
    """b(t) = b₀, for all stations."""
    offset = rng.uniform(*LATE_SECONDS)
    return _later(scene, np.array(offset)), {"offset_ns": 1e9 * offset}


def drifting_clock(scene: Scene, rng: np.random.Generator) -> Outcome:
    """b(t) = r t, for all stations."""
    rate = float(rng.choice([-1, 1]) * rng.uniform(*DRIFT))
    elapsed = scene.recording.times - scene.recording.times[0]
    return _later(scene, rate * elapsed[:, None]), {"drift_ppb": 1e9 * rate}


def packet_offsets(scene: Scene, rng: np.random.Generator) -> Outcome:
    """b is uniform from zero, and new in every snapshot of every station."""
    most = rng.uniform(*PACKET_SECONDS)
    offsets = rng.uniform(0, most, (scene.steps, scene.station_count))
    return _later(scene, offsets), {"most_ns": 1e9 * most}


def _later(scene: Scene, seconds: np.ndarray) -> Scene:
    """Every path comes later by `seconds`, which broadcast to [K, J]. An aligning chip puts them in its offsets."""
    recording = scene.recording
    seconds = np.broadcast_to(seconds, (scene.steps, scene.station_count))
    before = 0.0 if recording.true_clock_offsets is None else recording.true_clock_offsets
    scene = scene.changed(true_clock_offsets=before + seconds)
    if recording.delay_offsets is not None:
        return scene.changed(delay_offsets=recording.delay_offsets + seconds)
    return scene.with_samples(shifted(scene.samples(), seconds, recording.radio()))


def _drifts(offsets: np.ndarray, times: np.ndarray) -> np.ndarray:
    """[J] s/s, the mean slope of clock offsets [K, J] that may have gaps."""
    slopes = np.diff(offsets, axis=0) / np.diff(times)[:, None]
    return np.nansum(slopes, 0) / np.maximum(np.isfinite(slopes).sum(0), 1)


def _stretched(scenario: Scenario, steps: int) -> Scenario:
    """With at least this many steps. A walk that has fewer is taken more slowly."""
    track = np.asarray(scenario.track, float)
    if len(track) >= steps:
        return scenario
    places = np.linspace(0, len(track) - 1, steps)

    def resampled(values: np.ndarray) -> np.ndarray:
        return np.apply_along_axis(lambda column: np.interp(places, np.arange(len(track)), column), 0, values)

    angles = None if scenario.angles is None else resampled(np.unwrap(np.asarray(scenario.angles, float), axis=0))
    return dataclasses.replace(scenario, track=resampled(track), angles=angles)
