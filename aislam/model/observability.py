"""Which set-ups can fix a position, by what their lines of sight measure."""

import torch
from torch import Tensor

from .clock import Clock
from .system import Model

LEAST_ANTENNAS = 8  # of a station, for single bounces


def unlocatable(model: Model, oriented: bool, heard: Tensor | None = None) -> str | None:
    """Why no snapshot can fix the position, or None.

    `oriented`: the heading may be measured. `heard` [J] marks the stations that count, which by default are all.
    """
    axes = model.space.axes
    positions = model.stations if heard is None else model.stations[heard]
    at_mobile, at_station = _apertures(model)
    array = max(at_mobile, at_station)
    stations = _span(positions[:, :axes])
    if array == 0 and stations < axes:
        needed = "three stations that are not in line" if axes == 2 else "four stations that are not in a plane"
        return f"one antenna needs {needed}"
    if array + stations < axes:
        shape = "linear" if array == 1 else "flat"
        return f"a {shape} array cannot tell on which side {'the stations are' if stations else 'a single station is'}"
    if stations == 0 and not oriented and at_station < axes:
        return "without orientations a single station's bearing is unknown"
    if model.clock is None:
        return None

    # An unknown heading costs one bearing, unless the stations take the bearings.
    places = _places(positions, model.width)
    bearings = places * min(array, axes - 1) - (array > 0 and at_station == 0 and not oriented)
    spare = array == 0  # hyperbolas can cross twice
    if _ranges(model.clock, places) + bearings < axes + spare:
        return "a free clock leaves the lines of sight too few ranges and bearings to fix a position"
    return None


def untrackable(model: Model) -> str | None:
    """Why even a known start would not do while the map is unknown, or None."""
    axes = model.space.axes
    places = _places(model.stations, model.width)
    if model.clock is None or any(_apertures(model)) or _ranges(model.clock, places) >= axes:
        return None
    cause = "with one antenna at either end only ranges fix a position"
    if model.clock.count > 1:
        return f"{cause}, and an offset for each station takes them all; give ranges as delay_offsets, or use an array"
    return f"{cause}, and a free clock then needs {axes + 1} stations apart, not {places}"


def rests_on_bounces(model: Model) -> bool:
    """Whether a free clock leaves a mobile on a level no range but that of single bounces, and the arrays show those.

    A smaller array at the station cannot part a wall's path from its echoes off floor and ceiling, and the range that
    it gives is then too short by a metre.
    """
    if model.clock is None or model.space.level is None or _places(model.stations, model.width) > 1:
        return False
    return all(_apertures(model)) and model.radio.snapshot_shape[-1] >= LEAST_ANTENNAS


def _places(stations: Tensor, width: float) -> int:
    """How many of the stations [J, 3] lie a pulse width or more from all before them."""
    near = (stations[:, None] - stations).norm(dim=-1) < width
    return int((~near.tril(-1).any(1)).sum())


def _ranges(clock: Clock, places: int) -> int:
    """How many the lines of sight from so many places give. Each free offset takes one."""
    return places - 1 if clock.count == 1 else 0


def _apertures(model: Model) -> tuple[int, int]:
    """How many of the free axes the mobile's antennas span, and the most that a station's do."""
    radio = model.radio
    axes = model.space.axes
    at_mobile = _span(radio.antenna_positions[:, :axes])
    if radio.antenna_patterns is not None and _span(torch.view_as_real(radio.antenna_patterns + 0j).flatten(1)) > 0:
        at_mobile = max(at_mobile, 2)  # elements that differ tell the azimuth wherever they sit
    arrays = () if radio.station_antenna_positions is None else radio.station_antenna_positions
    return at_mobile, max((_span(array[:, :axes]) for array in arrays), default=0)


def _span(points: Tensor) -> int:
    """0 for points [N, d] that are one, 1 for points in a line, and so on."""
    points = points.double()
    return int(torch.linalg.matrix_rank(points - points.mean(0), atol=1e-6))
