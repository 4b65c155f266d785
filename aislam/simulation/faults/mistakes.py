"""Files that misdescribe the hardware: where the stations are, where the array points, and how it is wired."""

import numpy as np

from .scene import Array, Outcome, Scene

COMPASS_DEGREES = (10.0, 45.0)  # of either sign
CHAIN_DEGREES = (30.0, 100.0)  # RMS over the antennas, about their mean


def swapped_stations(scene: Scene, rng: np.random.Generator) -> Outcome:
    """Two stations trade places in the file's list, with their arrays, but not in z."""
    recording = scene.recording
    pair = np.sort(rng.choice(scene.station_count, 2, replace=False))
    order = np.arange(scene.station_count)
    order[pair] = pair[::-1]
    arrays = recording.station_antenna_positions
    swapped = scene.changed(
        station_positions=recording.station_positions[order],
        station_antenna_positions=None if arrays is None else arrays[order],
    )
    return swapped, {"stations": pair.tolist()}


def missing_heights(scene: Scene, _: np.random.Generator) -> Outcome:
    """The file has the stations as a floor plan shows them, and no `mobile_height`."""
    flat = scene.changed(station_positions=scene.stations[:, :2], mobile_height=None)
    return flat, {"station_heights_metres": scene.stations[:, 2].tolist()}


def compass_offset(scene: Scene, rng: np.random.Generator) -> Outcome:
    """The measured yaw is off by a constant."""
    degrees = float(rng.choice([-1, 1]) * rng.uniform(*COMPASS_DEGREES))
    return _with_yaw(scene, sign=1, offset=np.radians(degrees)), {"offset_degrees": degrees}


def clockwise_headings(scene: Scene, _: np.random.Generator) -> Outcome:
    """The measured yaw has the wrong sign."""
    return _with_yaw(scene, sign=-1, offset=0.0), {}


def antenna_order(scene: Scene, rng: np.random.Generator) -> Outcome:
    """Column n of z comes from the antenna `order[n]` of one array."""
    array = Array.drawn(scene, rng)
    listed = np.arange(array.size)
    order = listed
    while np.array_equal(order, listed):
        order = rng.permutation(listed)
    z = scene.samples()
    columns = array.view(z)
    columns[...] = columns[..., order]
    return scene.with_samples(z), {"array": array.name, "order": order.tolist()}


def chain_phases(scene: Scene, rng: np.random.Generator) -> Outcome:
    """Each receive chain of one array adds a constant phase, which the file does not report."""
    array = Array.drawn(scene, rng)
    pattern = rng.normal(size=array.size)
    degrees = rng.uniform(*CHAIN_DEGREES) * (pattern - pattern.mean()) / pattern.std()
    z = scene.samples()
    columns = array.view(z)
    columns *= np.exp(1j * np.radians(degrees))
    return scene.with_samples(z), {"array": array.name, "phases_degrees": degrees.tolist()}


def _with_yaw(scene: Scene, sign: int, offset: float) -> Scene:
    """The measured yaw becomes sign · yaw + offset, in radians. Any pitch and roll stay."""
    orientations = scene.recording.orientations.copy()
    yaw = orientations if orientations.ndim == 1 else orientations[:, 0]
    yaw *= sign
    yaw += offset
    return scene.changed(orientations=orientations)
