"""Disturbances that take something away: the LOS, the signal, an antenna, or the start."""

import numpy as np

from .scene import Array, Outcome, Scene, draw_length, draw_noise, draw_onset

BLOCKED_SECONDS = (1.0, 4.0)
NOISE_SECONDS = (2.0, 6.0)
SILENT_SECONDS = (1.0, 5.0)
NOISE_FROM_THE_START = 0.25  # probability


def hidden_station(scene: Scene, rng: np.random.Generator) -> Outcome:
    """One station never has a LOS. Its reflections stay."""
    station = int(rng.integers(scene.station_count))
    until = np.where(np.arange(scene.station_count) == station, np.inf, 0)
    return _hidden(scene, until), {"station": station}


def blocked_start(scene: Scene, rng: np.random.Generator) -> Outcome:
    """No station has a LOS in the first steps. The reflections stay."""
    steps = draw_length(scene, BLOCKED_SECONDS, rng)
    return _hidden(scene, scene.recording.times[steps]), {"steps": steps}


def noise_alone(scene: Scene, rng: np.random.Generator) -> Outcome:
    """For some seconds no path arrives from any station. A chip that aligns its responses then reports nothing."""
    first = 0 if rng.random() < NOISE_FROM_THE_START else draw_onset(scene, rng)
    steps = draw_length(scene, NOISE_SECONDS, rng)
    span = slice(first, first + steps)
    if scene.recording.delay_offsets is None:
        z = scene.samples()
        _replace_by_noise(z[span], scene.recording.true_noise_variance, rng)
        scene = scene.with_samples(z)
    else:
        scene = _filled(scene, span, np.nan, "z", "delay_offsets", "true_clock_offsets")
    scene = _filled(scene, span, False, "true_visible", "true_features_visible")
    return scene, {"first_step": first, "steps": steps}


def silent_start(scene: Scene, rng: np.random.Generator) -> Outcome:
    """Nothing is heard in the first steps, while the mobile walks off."""
    steps = draw_length(scene, SILENT_SECONDS, rng)
    return _filled(scene, slice(steps), np.nan, "z", "delay_offsets"), {"steps": steps}


def dead_antenna(scene: Scene, rng: np.random.Generator) -> Outcome:
    """One antenna gives zeros or noise, from the start or from a step on the way."""
    array = Array.drawn(scene, rng)
    antenna = int(rng.integers(array.size))
    first = 0 if rng.random() < 0.5 else draw_onset(scene, rng)
    gives = "zeros" if rng.random() < 0.5 else "noise"
    variance = scene.recording.true_noise_variance if gives == "noise" else 0.0
    z = scene.samples()
    _replace_by_noise(array.view(z)[first:, ..., antenna], variance, rng)
    return scene.with_samples(z), {"array": array.name, "antenna": antenna, "first_step": first, "gives": gives}


def no_initial_position(scene: Scene, _: np.random.Generator) -> Outcome:
    """The file says neither where the mobile starts, nor how fast."""
    return scene.changed(initial_position=None, initial_velocity=None), {}


def _hidden(scene: Scene, until: np.ndarray) -> Scene:
    """With no LOS before these seconds, one number or [J], besides what is hidden already."""
    assert scene.scenario is not None
    return scene.simulated_again(hidden_until=np.maximum(scene.scenario.hidden_until, until))


def _replace_by_noise(samples: np.ndarray, variance: float, rng: np.random.Generator) -> None:
    """In place. What was not heard stays NaN."""
    noise = draw_noise(samples.shape, variance, rng)
    np.copyto(samples, noise, where=~np.isnan(samples))


def _filled(scene: Scene, steps: slice, value: float, *names: str) -> Scene:
    """With this value at these steps of each named field that the recording has."""
    fields = {}
    for name in names:
        if (field := getattr(scene.recording, name)) is not None:
            fields[name] = np.array(field)
            fields[name][steps] = value
    return scene.changed(**fields)
