"""The units that people write in place of SI, and which of them would make a number a usual one."""

import math

import numpy as np

from ..data import units as known
from .first_paths import central

# One of each unit in metres, seconds and m/s, under its name for `--unit`
LENGTHS = {unit: known.LENGTHS[unit] for unit in ("mm", "cm", "in", "ft", "km")}
TIMES = {unit: known.DURATIONS[unit] for unit in ("ns", "us", "ms", "min", "h", "days")}
SPEEDS = {unit: known.SPEEDS[unit] for unit in ("mm/s", "cm/s", "km/h")}
WORDS = {
    "mm": "millimetres",
    "cm": "centimetres",
    "in": "inches",
    "ft": "feet",
    "km": "kilometres",
    "ns": "nanoseconds",
    "us": "microseconds",
    "ms": "milliseconds",
    "min": "minutes",
    "h": "hours",
    "latlon": "degrees of latitude and longitude",
    "lonlat": "degrees of longitude and latitude",
}

HALF_WAVELENGTHS = "half wavelengths"  # which `--unit` has no name for
USUAL_SPACING = 0.5  # wavelengths between neighbouring antennas
LEAST_SPACING = 0.1
MOST_SPACING = 1.5
MOST_ARRAYS = 10  # of the stations', that are looked at
EARTH_RADIUS = 6.371e6  # metres


def in_words(unit: str) -> str:
    """As a sentence has it."""
    return WORDS.get(unit, unit)


def spacing_of(arrays: np.ndarray) -> float:
    """The median distance from an element of arrays [..., E, d] to the nearest other place, or 0 if there is none."""
    gaps = []
    for array in arrays.reshape(-1, *arrays.shape[-2:])[:MOST_ARRAYS]:
        distances = np.linalg.norm(array[central(array), None] - array, axis=-1)
        nearest = np.where(distances > 1e-6 * distances.max(), distances, np.inf).min(1)
        gaps.extend(nearest[np.isfinite(nearest)])
    return float(np.median(gaps)) if gaps else 0.0


def array_units(spacing: float, wavelength: float) -> dict[str, float]:
    """Metres in each unit that would make this spacing, as the file has it, that of a dense array."""
    units = {"wavelengths": wavelength, HALF_WAVELENGTHS: wavelength / 2}
    units |= {unit: LENGTHS[unit] for unit in ("mm", "cm", "in")}
    return {unit: size for unit, size in units.items() if LEAST_SPACING <= spacing * size / wavelength <= MOST_SPACING}


def array_flag(name: str, unit: str, size: float) -> str:
    """What makes a run read the field's arrays in a unit of `size` metres."""
    return f"--unit {name}={size:.6g}" if unit == HALF_WAVELENGTHS else f"--unit {name}={unit}"


def orders_of_degrees(places: np.ndarray) -> list[str]:
    """Those of "latlon" and "lonlat" that places [P, 2] are in the range of. Those near zero are in neither."""
    first, second = np.abs(places).max(0)
    fits = {"latlon": first <= 90 and second <= 360, "lonlat": second <= 90 and first <= 360}
    return [order for order, does_fit in fits.items() if does_fit and max(first, second) > 1]


def east_and_north(places: np.ndarray, origin: np.ndarray, order: str) -> np.ndarray:
    """[..., 2] metres from the origin [2], of places [..., 2] in degrees. A sphere is near enough to test a reading."""
    columns = [1, 0] if order == "latlon" else [0, 1]
    latitude = math.radians(origin[columns[1]])
    return np.radians(places - origin)[..., columns] * [EARTH_RADIUS * math.cos(latitude), EARTH_RADIUS]
