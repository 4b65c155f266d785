"""Readings of a recording's places, arrays and band in other units."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..data import Recording
from ..data.units import oddness
from ..heights import Site
from .reading_fit import fitted
from .readings import Reading
from .slips import ARRAYS, LOWEST_CARRIER, kilohertz_flags, may_be_in_kilohertz, reach_of
from .suspects import CHOICE, Suspect
from .units import (
    LEAST_SPACING,
    LENGTHS,
    MOST_SPACING,
    USUAL_SPACING,
    array_flag,
    array_units,
    east_and_north,
    in_words,
    orders_of_degrees,
    spacing_of,
)

LEAST_EXTENT = 0.5  # metres between the furthest two of the stations and the start
WIDEST_DEGREES = 0.1  # likewise
MOST_REACHES = 3.0  # unambiguous ranges, likewise, for each station
READ_AS = dict(zip(ARRAYS, ("antennas", "station_arrays"), strict=True))  # in a `Reading`


def array_unit_suspects(given: Reading, recording: Recording) -> Iterator[Suspect]:
    """Each array by itself, and both alike. The grating lobes of a sparse one fit any signal, so that is presumed."""
    wavelength = recording.radio().wavelength
    spacings = _spacings(given)
    units = {name: array_units(spacing * wavelength, wavelength) for name, spacing in spacings.items()}
    choices = [(name,) for name in spacings] + [ARRAYS] * (len(spacings) == 2)
    for names in choices:
        for unit, size in units[names[0]].items():
            if unit not in units[names[-1]] or oddness(size, 1) < 0.2:
                continue
            spacing = spacings[names[0]]
            yield Suspect(
                fitted(_with_scaled_arrays(given, names, size)),
                CHOICE * (1 + 3 * oddness(spacing * size, USUAL_SPACING)),
                f"{' and '.join(names)} are in {in_words(unit)}, not metres",
                " ".join(array_flag(name, unit, size) for name in names),
                is_presumed=all(spacings[name] > MOST_SPACING for name in names),
            )


def has_sparse_array(given: Reading) -> bool:
    """Whether one has so many grating lobes that a good fit says little."""
    return any(spacing > MOST_SPACING for spacing in _spacings(given).values())


def _spacings(given: Reading) -> dict[str, float]:
    """In wavelengths, of each array that there is."""
    spacings = {name: spacing_of(getattr(given, READ_AS[name])) for name in ARRAYS}
    return {name: spacing for name, spacing in spacings.items() if spacing}


def _with_scaled_arrays(reading: Reading, names: tuple[str, ...], size: float) -> Reading:
    return replace(reading, **{READ_AS[name]: getattr(reading, READ_AS[name]) * size for name in names})


def place_suspects(given: Reading, recording: Recording) -> Iterator[Suspect]:
    """All places in one other unit, which the arrays may share. Without lengths, any scale fits as well."""
    places = _places(given)
    extent = np.linalg.norm(np.ptp(places, axis=0))
    names = "station_positions" if recording.initial_position is None else "station_positions and initial_position"
    most = MOST_REACHES * len(given.stations) * reach_of(recording)

    def suspect(reading: Reading, unit: str, arrays: tuple[str, ...] = ()) -> Suspect:
        finding = f"{', '.join([*arrays, names])} are in {in_words(unit)}, not metres"
        flags = " ".join(f"--unit {name}={unit}" for name in ("positions", *arrays))
        return Suspect(fitted(reading), CHOICE * (2 if unit in ("in", "lonlat") else 1), finding, flags)

    if 0 < extent < WIDEST_DEGREES:
        for order in orders_of_degrees(places):
            yield suspect(_from_degrees(given, order), order)
    if not given.uses_lengths:
        return
    if extent > most and recording.initial_position is not None:
        yield from _mixed_places(given, most)
    for unit, size in LENGTHS.items():
        if extent and not LEAST_EXTENT < extent * size < most:
            continue
        scaled = _with_scaled_places(given, size)
        yield suspect(scaled, unit)
        spacings = _spacings(given)
        arrays = tuple(name for name in spacings if spacings[name] > MOST_SPACING > spacings[name] * size)
        if arrays and all(spacings[name] * size > LEAST_SPACING for name in arrays):
            yield suspect(_with_scaled_arrays(scaled, arrays, size), unit, arrays)


def _mixed_places(given: Reading, most: float) -> Iterator[Suspect]:
    """The stations in a small unit and the start in metres, or the converse, if that brings them `most` metres near."""
    site = given.site
    assert site.initial_position is not None
    for unit in ("mm", "cm"):
        across = [LENGTHS[unit], LENGTHS[unit], 1]  # a height that is not given is the mobile's
        sites = {
            "station_positions": replace(site, stations=site.stations * (across if site.in_plane else LENGTHS[unit])),
            "initial_position": replace(site, initial_position=site.initial_position * across),
        }
        for name, own in sites.items():
            reading = _at_site(given, own)
            if np.linalg.norm(np.ptp(_places(reading), axis=0)) < most:
                finding = f"only {name} is in {in_words(unit)}, not metres"
                flags = " ".join(f"--unit {each}={unit if each == name else 'm'}" for each in sites)
                yield Suspect(fitted(reading), 1.5 * CHOICE, finding, flags)


def _places(reading: Reading) -> np.ndarray:
    """[P, 2] the stations, and the start if it is given."""
    start = reading.site.initial_position
    return reading.stations[:, :2] if start is None else np.vstack([reading.stations[:, :2], start[:2]])


def _with_scaled_places(reading: Reading, size: float) -> Reading:
    site = reading.site
    scaled = replace(
        site,
        level=None if site.level is None else site.level * size,
        stations=site.stations * size,
        initial_position=None if site.initial_position is None else site.initial_position * size,
    )
    return _at_site(reading, scaled)


def _from_degrees(reading: Reading, order: str) -> Reading:
    site = reading.site

    def in_metres(points: np.ndarray) -> np.ndarray:
        return np.concatenate([east_and_north(points[..., :2], site.stations[0, :2], order), points[..., 2:]], -1)

    start = None if site.initial_position is None else in_metres(site.initial_position)
    return _at_site(reading, replace(site, stations=in_metres(site.stations), initial_position=start))


def _at_site(reading: Reading, site: Site) -> Reading:
    return replace(reading, site=site, stations=site.stations[reading.sightings.stations])


def band_suspects(given: Reading, recording: Recording) -> Iterator[Suspect]:
    """In kHz, every length is a thousandth. If the carrier is in kHz too, so is the wavelength."""
    if not may_be_in_kilohertz(recording) or recording.delay_offsets is not None:
        return
    own = given.sightings
    sightings = replace(own, lengths=own.lengths / 1e3, width=own.width / 1e3, reach=own.reach / 1e3, tap=own.tap / 1e3)
    reading = replace(given, sightings=sightings)
    if recording.carrier_frequency < LOWEST_CARRIER:
        reading = _with_scaled_arrays(reading, ARRAYS, 1e3)
    yield Suspect(fitted(reading), CHOICE / 2, "frequencies are in kHz", kilohertz_flags(recording))
