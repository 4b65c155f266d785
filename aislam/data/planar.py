"""A recording's heights, and its planar shapes if they are all one."""

import dataclasses

import numpy as np

from ..heights import SAME_HEIGHT, Heights, all_one, heights_of, warn_of_assumed_height
from .recording import Recording

_PLACES = ("station_positions", "initial_position")


def heights_in(recording: Recording) -> Heights:
    """What the recording says of where things are. Its truth has no part in that."""
    initial = recording.initial_position, recording.initial_velocity
    return Heights(recording.station_positions, *initial, recording.mobile_height)


def in_plane_if_possible(recording: Recording) -> Recording:
    """The recording with two columns in its lists of points, if that loses nothing. Their height is `mobile_height`.

    Programs for planar files rely on those shapes, whether or not the file has a constant third coordinate.
    """
    given = [] if recording.mobile_height is None else [recording.mobile_height]
    heights = np.concatenate([given, *(heights_of(getattr(recording, name)) for name in _PLACES)])
    climbs = np.abs(heights_of(recording.initial_velocity)).sum() > SAME_HEIGHT
    if recording.angles == 3 or climbs or not all_one(heights):
        return recording
    level = float(heights[0]) if heights.size else None
    if level is not None and not given and not heights_of(recording.initial_position).size:
        warn_of_assumed_height(level)

    flat = [*_PLACES, "initial_velocity"]
    if np.ptp(recording.antenna_positions[:, -1]) <= 1e-9:
        flat.append("antenna_positions")
    station_arrays = recording.station_antenna_positions
    if station_arrays is not None and np.ptp(station_arrays[..., -1], axis=1).max() <= 1e-9:
        flat.append("station_antenna_positions")
    if all_one(np.append(heights_of(recording.true_positions), heights)):
        flat.append("true_positions")
    changes = {name: points[..., :2] for name in flat if (points := getattr(recording, name)) is not None}
    return dataclasses.replace(recording, **changes, mobile_height=level if given or level else None)
