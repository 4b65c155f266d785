"""What `aislam inspect` says of a recording."""

from collections.abc import Iterator

import numpy as np

from ..assembly import Setup
from ..data import Recording
from ..evaluation.diagnosis import Survey
from ..radio import pulse_width, unambiguous_range
from ..settings import Settings


def describe(recording: Recording, seen: Survey, settings: Settings) -> Iterator[tuple[str, str]]:
    """Lines, each as its label and its text."""
    radio = recording.radio()
    low, high = recording.frequencies[[0, -1]] / 1e6
    spectrum = " (no spectrum: taken as flat)" if recording.spectrum is None else ""
    start = recording.initial_position
    truth = [name for name, value in vars(recording).items() if name.startswith("true_") and value is not None]
    yield "duration", f"{np.ptp(recording.times):g} s"
    yield "band", f"{low:g} to {high:g} MHz about {recording.carrier_frequency / 1e9:g} GHz"
    yield "pulse width", f"{pulse_width(radio):.3g} m{spectrum}"
    yield "unambiguous range", f"{unambiguous_range(radio):.4g} m"
    yield "array width", f"{np.ptp(recording.antenna_positions, axis=0).max() / radio.wavelength:.3g} wavelengths"
    yield "space", _space(recording, settings)
    yield "orientations", _orientations(recording)
    yield "odometry", "none" if recording.odometry is None else _measured_in(recording.odometry)
    yield "initial position", "to be acquired" if start is None else str(start.round(3).tolist())
    yield "truth", ", ".join(truth) or "none"
    for j, snr in enumerate(seen.snr.T):
        heard = snr[np.isfinite(snr)]
        place = recording.station_positions[j].round(3).tolist()
        level = f"median SNR {10 * np.log10(np.median(heard)):.0f} dB" if len(heard) else "never heard"
        yield f"station {j}", f"at {place}, {level}, heard in {len(heard) / len(snr):.0%} of steps"


def _space(recording: Recording, settings: Settings) -> str:
    try:
        site = Setup.of(recording, settings).site(recording.angles)
    except ValueError as error:
        return f"unsettled: {error}"
    if site.level is None:
        return "3d: the mobile flies"
    if site.in_plane:
        return f"{site.space}: the mobile and the stations are all at a height of {site.level:g} m"
    return f"level: the mobile is at a height of {site.level:g} m"


def _orientations(recording: Recording) -> str:
    if recording.orientations is None:
        return "none"
    return f"{'yaw, pitch and roll' if recording.angles == 3 else 'yaw'}, {_measured_in(recording.orientations)}"


def _measured_in(rows: np.ndarray) -> str:
    return f"measured in {np.isfinite(rows).reshape(len(rows), -1).any(1).mean():.0%} of steps"
