"""What `aislam inspect` says of a recording."""

import warnings
from collections.abc import Iterator

import numpy as np

from ..assembly import Setup, make_model
from ..data import Recording
from ..model.observability import untrackable
from ..radio import pulse_width, unambiguous_range
from ..settings import Settings
from ..signs.survey import Survey

AXES = ("K = {} steps", "J = {} stations", "F = {} bins", "A = {} antennas", "B = {} antennas at each station")
CLOCK_MEANINGS = {
    "synchronised": "delays are taken as times of flight",
    "common": "one drifting offset for all stations",
    "station": "a drifting offset for each station",
    "packet": "a new offset in every snapshot of every station",
}


def sizes(recording: Recording) -> str:
    """The length of each of z's axes."""
    return ", ".join(axis.format(size) for axis, size in zip(AXES, recording.z.shape, strict=False))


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
    yield "antenna patterns", _patterns(recording.antenna_patterns)
    yield "station arrays", _station_arrays(recording.station_antenna_positions, radio.wavelength)
    yield "delay offsets", _delay_offsets(recording.delay_offsets)
    yield "clock", _clock(recording, settings)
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


def _patterns(patterns: np.ndarray | None) -> str:
    """Gains in decibels, or powers in place of amplitudes, show in the span."""
    if patterns is None:
        return "none: taken as isotropic"
    decibels = 20 * np.log10(np.abs(patterns).clip(min=1e-5 * np.abs(patterns).max()))
    return f"at N = {patterns.shape[1]} azimuths, from {decibels.min():.0f} to {decibels.max():.0f} dB"


def _station_arrays(arrays: np.ndarray | None, wavelength: float) -> str:
    if arrays is None:
        return "none"
    shapes = []
    for array in arrays / wavelength:
        width = np.linalg.norm(array[:, None] - array, axis=-1).max()
        span = np.linalg.matrix_rank(array - array.mean(0), tol=1e-2)
        shapes.append(f"{('a point', 'a line', 'a plane', 'a solid')[span]} of {width:.3g} wavelengths")
    return f"each {shapes[0]}" if len(set(shapes)) == 1 else ", ".join(shapes)


def _delay_offsets(offsets: np.ndarray | None) -> str:
    if offsets is None:
        return "none"
    known = 1e9 * offsets[np.isfinite(offsets)]
    if not known.size:
        return "all NaN: no station is ever heard"
    return f"{known.min():.1f} to {known.max():.1f} ns, given for {known.size / offsets.size:.0%} of the snapshots"


def _clock(recording: Recording, settings: Settings) -> str:
    meaning = f"{settings.clock}: {CLOCK_MEANINGS[settings.clock]}"
    if settings.clock == "synchronised":
        return meaning
    with warnings.catch_warnings(action="ignore"):  # the line on the space tells of the heights
        try:
            setup = Setup.of(recording, settings)
            site = setup.site(recording.angles)
        except ValueError:
            return meaning
    reason = untrackable(make_model(setup, site))
    return meaning if reason is None else f"{meaning}; it needs a frozen map, since {reason}"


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
