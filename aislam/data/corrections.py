"""The options of a `Layout` that mend what a file says of its headings, its antennas and its stations."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .layout import Layout
from .recording import Recording

Fields = dict[str, np.ndarray]


def corrected(recording: Recording, layout: Layout) -> Recording:
    """z keeps its order, and so does all that is listed by step and station. The geometry is reordered to match."""
    changes = _headings(recording, layout)
    changes |= _reordered(recording, "antenna", layout.antenna_order, "antenna_patterns")
    changes |= _reordered(recording, "station", layout.station_order, "station_antenna_positions")
    if layout.station_heights is not None:
        stations = changes.get("station_positions", recording.station_positions)
        changes["station_positions"] = _at_heights(stations, np.atleast_1d(layout.station_heights))
    return dataclasses.replace(recording, **changes) if changes else recording


def _headings(recording: Recording, layout: Layout) -> Fields:
    """yaw = offset ± the file's yaw. Pitch and roll stay."""
    if not (layout.clockwise or layout.heading_offset):
        return {}
    names = [name for name in ("orientations", "true_orientations") if getattr(recording, name) is not None]
    if not names:
        raise ValueError("clockwise and heading_offset need orientations, which the file lacks")
    sign = -1 if layout.clockwise else 1
    changes = {name: getattr(recording, name).copy() for name in names}
    for angles in changes.values():
        yaws = angles if angles.ndim == 1 else angles[:, 0]
        yaws[:] = np.radians(layout.heading_offset) + sign * yaws
    return changes


def _reordered(recording: Recording, thing: str, order: Sequence[int] | None, companion: str) -> Fields:
    """The positions of each "antenna" or "station", and the field whose rows go with theirs."""
    if order is None:
        return {}
    positions = f"{thing}_positions"
    if len(order) != (count := len(getattr(recording, positions))):
        raise ValueError(f"{thing}_order has {len(order)} entries, but there are {count} {thing}s")
    return {
        name: rows[list(order)] for name in (positions, companion) if (rows := getattr(recording, name)) is not None
    }


def _at_heights(stations: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """[J, 3] of stations [J, d], and heights [1] or [J] in metres."""
    if len(heights) not in (1, len(stations)):
        raise ValueError(f"station_heights has {len(heights)} entries, but there are {len(stations)} stations")
    return np.column_stack([stations[:, :2], np.broadcast_to(heights, len(stations))])


def mirror(arrays: Fields, axes: str) -> None:
    """Negates these axes of the mobile's array. Each element's pattern goes with it, so an outward one stays so."""
    antennas = arrays["antenna_positions"]
    signs = [-1 if axis in axes else 1 for axis in "xyz"[: antennas.shape[1]]]
    arrays["antenna_positions"] = antennas * signs
    patterns = arrays.get("antenna_patterns")
    if patterns is None or patterns.ndim != 2 or not patterns.size:  # `Recording` refuses a wrong shape
        return
    count = patterns.shape[1]
    if "x" in axes:  # g(φ) becomes g(φ + π), whose harmonic m has the factor (-1)^m. For odd N, π is between samples.
        harmonics = np.fft.fftfreq(count, 1 / count).round()
        patterns = np.fft.ifft(np.fft.fft(patterns) * (-1.0) ** harmonics)
    if len(axes) == 1:  # and a reflection turns g(φ) into g(-φ)
        patterns = patterns[:, -np.arange(count)]
    arrays["antenna_patterns"] = patterns
