"""Numbers that no recording in SI units would hold. These signs need no look at the signal."""

import math
import re
from collections.abc import Iterator

import numpy as np

from ..data import Recording
from ..data.recording import three_angles
from ..data.units import likeliest
from ..radio import SPEED_OF_LIGHT
from .units import (
    LENGTHS,
    SPEEDS,
    TIMES,
    USUAL_SPACING,
    array_flag,
    array_units,
    in_words,
    orders_of_degrees,
    spacing_of,
)

ARRAYS = ("antenna_positions", "station_antenna_positions")
WIDEST_SPACING = 5.0  # wavelengths between neighbouring antennas
NARROWEST_ARRAY = 0.02  # wavelengths from end to end
NARROWEST_BAND = 1e4  # Hz
LOWEST_CARRIER = 1e8  # Hz, under which kHz would give a usual one
WIDEST_BAND_IN_KHZ = 5e6
SMALLEST_SITE = 0.02  # metres between the furthest two of the stations and the start
MOST_REACHES = 10.0  # unambiguous ranges to the nearest station
FAR = 300.0  # metres, likewise
LONGEST_INTERVAL = 10.0  # seconds
SHORTEST_INTERVAL = 5e-5
FASTEST = 150.0  # m/s
USUAL_DISTANCE = 5.0  # metres
USUAL_INTERVAL = 0.15  # seconds
USUAL_SPEED = 1.0  # m/s


def fields_in(message: str) -> set[str]:
    """Those whose unit the flags of a message correct. All places count as "positions"."""
    names = re.findall(r"--(?:unit|value) (\w+)=", message) + ["orientations"] * ("--degrees" in message)
    return {"positions" if name in ("station_positions", "initial_position") else name for name in names}


def path_slips(recording: Recording) -> list[str]:
    """Of the fields that each step's paths are read by."""
    band = _band(recording)
    of_lengths = [band] if band else [*_arrays(recording), _places(recording)]
    return list(filter(None, [_degrees(recording), _spectrum(recording), _patterns(recording), *of_lengths]))


def motion_slips(recording: Recording) -> list[str]:
    """Of the fields that join one step to the next."""
    return list(filter(None, [_times(recording), *_speeds(recording)]))


def may_be_in_kilohertz(recording: Recording) -> bool:
    """Whether a thousand times the band is one that radios have."""
    return bool(np.ptp(recording.frequencies) <= WIDEST_BAND_IN_KHZ)


def kilohertz_flags(recording: Recording) -> str:
    """For a band in kHz. The carrier may be in Hz all the same."""
    of_carrier = " --unit carrier_frequency=kHz" if recording.carrier_frequency < LOWEST_CARRIER else ""
    return f"--unit frequencies=kHz{of_carrier}"


def _degrees(recording: Recording) -> str | None:
    if recording.orientations is None:
        return None
    angles = three_angles(recording.orientations)
    headings = angles[np.isfinite(angles[:, 0]), 0]
    is_whole_turn = np.abs(angles) > 2 * math.pi + 0.5
    is_unwrapped = not (np.abs(headings[:1]) > 2 * math.pi + 0.5).any() and (np.abs(np.diff(headings)) < 1).all()
    if not is_whole_turn[:, 1:].any() and (is_unwrapped or not is_whole_turn.any()):
        return None
    return f"orientations reach {np.nanmax(np.abs(angles)):.0f}; if they are degrees, use --degrees"


def _are_decibels(gains: np.ndarray) -> bool:
    """An amplitude that changes its sign has no lobe below zero that is much larger than the one above."""
    lowest = gains.real.min()
    highest = gains.real.max()
    is_ripple = abs(highest) < -lowest / 10  # below a peak of 0 dB
    return not gains.imag.any() and lowest < highest and (is_ripple or lowest < -max(3, 1.2 * highest))


def _spectrum(recording: Recording) -> str | None:
    if recording.spectrum is None or not _are_decibels(recording.spectrum):
        return None
    lowest = recording.spectrum.real.min()
    return f"spectrum goes down to {lowest:.3g}; it must hold amplitudes, and for decibels use --unit spectrum=dB"


def _patterns(recording: Recording) -> str | None:
    patterns = recording.antenna_patterns
    if patterns is None:
        return None
    if _are_decibels(patterns):
        return (
            f"antenna_patterns go down to {patterns.real.min():.0f}; they must be amplitude gains, not decibels:"
            " use --unit antenna_patterns=dB"
        )
    count = patterns.shape[1]
    if count > 6 and 360 % (count - 1) == 0 and 360 % count and np.allclose(patterns[:, 0], patterns[:, -1]):
        return f"antenna_patterns has {count} azimuths, and ends as it starts; if the last is 360°, leave it out"
    return None


def _band(recording: Recording) -> str | None:
    """A wrong carrier gives a wrong wavelength, so this sign goes before those of the arrays."""
    carrier = recording.carrier_frequency
    band = np.ptp(recording.frequencies)
    centre = recording.frequencies.min() + band / 2
    if band < NARROWEST_BAND:
        unit = likeliest({"MHz": 1e6, "GHz": 1e9}, band, 2e8)
        return f"frequencies span only {band:g} Hz; if they are in {unit}, use --unit frequencies={unit}"
    if may_be_in_kilohertz(recording) and carrier > LOWEST_CARRIER and abs(carrier + centre) < carrier / 100:
        return "frequencies lie far below carrier_frequency; if they are in kHz, use --unit frequencies=kHz"
    has_ranges_alone = math.prod(recording.z.shape[3:]) == 1
    extent = np.ptp(recording.station_positions, axis=0).max()
    if has_ranges_alone and may_be_in_kilohertz(recording) and 1 < extent < SPEED_OF_LIGHT / band / 10:
        return (
            f"frequencies span {band:g} Hz, far too little for stations {extent:.0f} m apart;"
            f" if they are in kHz, use {kilohertz_flags(recording)}"
        )

    arrays = [own for name in ARRAYS if (own := getattr(recording, name)) is not None]
    width = max(np.ptp(own, axis=-2).max() for own in arrays) * carrier / SPEED_OF_LIGHT
    is_off_band = band > 2 * carrier or centre > 10 * carrier
    if carrier >= LOWEST_CARRIER or not (is_off_band or 0 < width < NARROWEST_ARRAY):
        return None
    fact = "which the band does not fit" if is_off_band else f"at which the array is {width:.1g} wavelengths wide"
    if may_be_in_kilohertz(recording) and not is_off_band:
        return f"carrier_frequency is {carrier:g} Hz, {fact}; if all are in kHz, use {kilohertz_flags(recording)}"
    unit = likeliest({"kHz": 1e3, "MHz": 1e6, "GHz": 1e9}, carrier, 7e9)
    return f"carrier_frequency is {carrier:g} Hz, {fact}; if it is in {unit}, use --unit carrier_frequency={unit}"


def _arrays(recording: Recording) -> Iterator[str]:
    wavelength = SPEED_OF_LIGHT / recording.carrier_frequency
    for name in ARRAYS:
        if (arrays := getattr(recording, name)) is None:
            continue
        spacing = spacing_of(arrays)
        units = array_units(spacing, wavelength)
        fact = f"{name} are {spacing / wavelength:.0f} wavelengths apart; they must be in metres"
        if units and spacing >= WIDEST_SPACING * wavelength:
            unit = likeliest(units, spacing, USUAL_SPACING * wavelength)
            yield f"{fact}, and for {in_words(unit)} use {array_flag(name, unit, units[unit])}"
        elif spacing >= 10 * WIDEST_SPACING * wavelength:
            yield f"{fact}, and --unit {name}=UNIT names any other unit"


def _places(recording: Recording) -> str | None:
    stations = recording.station_positions[:, :2]
    start = recording.initial_position
    places = stations if start is None else np.vstack([stations, start[:2]])
    names = "station_positions" if start is None else "station_positions and initial_position"
    extent = np.linalg.norm(np.ptp(places, axis=0))
    orders = orders_of_degrees(places)
    if 0 < extent < SMALLEST_SITE:
        unit = orders[0] if orders else "km"
        remedy = f"if they are {in_words(unit)}, use --unit positions={unit}"
        other = ", or lonlat for the other order" if len(orders) == 2 else ""
        return f"{names} span only {extent:.2g} metres; {remedy}{other}"

    if start is not None:
        distance = float(np.linalg.norm(stations - start[:2], axis=1).min())
    else:
        distance = spacing_of(stations) / 2
    if distance < max(FAR, MOST_REACHES * reach_of(recording)):
        return None
    unit = likeliest({unit: LENGTHS[unit] for unit in ("mm", "cm")}, distance, USUAL_DISTANCE)
    return (
        f"by {names}, the nearest station is some {distance:.0f} metres away, far past the unambiguous range;"
        f" if they are in {in_words(unit)}, use --unit positions={unit}"
    )


def reach_of(recording: Recording, with_offsets: bool = True) -> float:
    """Metres: the unambiguous range, plus the most that `delay_offsets` add to it."""
    delay = 1 / np.median(np.diff(np.sort(recording.frequencies)))
    if with_offsets and recording.delay_offsets is not None:
        delay += np.nan_to_num(recording.delay_offsets).max(initial=0)
    return float(SPEED_OF_LIGHT * delay)


def _times(recording: Recording) -> str | None:
    if len(recording.times) < 2:
        return None
    interval = float(np.median(np.diff(recording.times)))
    if SHORTEST_INTERVAL <= interval < LONGEST_INTERVAL:
        return None
    units = {unit: TIMES[unit] for unit in ("ns", "us", "ms", "days")}
    unit = likeliest(units, interval, USUAL_INTERVAL)
    return f"times are {interval:.3g} apart; they must be in seconds, and for {in_words(unit)} use --unit times={unit}"


def _speeds(recording: Recording) -> Iterator[str]:
    for name in ("odometry", "initial_velocity"):
        if (velocities := getattr(recording, name)) is None:
            continue
        speeds = np.linalg.norm(np.nan_to_num(np.atleast_2d(velocities)), axis=1)
        speed = float(np.quantile(speeds, 0.9))
        if speed > FASTEST:
            unit = likeliest(SPEEDS, speed, USUAL_SPEED / 2)
            yield f"{name} reaches {speed:.0f}; it must be in m/s, and for {unit} use --unit {name}={unit}"
