"""Brings a file's fields to SI units, as the flags or else the file's own attributes say."""

import contextlib
import datetime
import re
import warnings
from collections.abc import Mapping

import numpy as np

from ..radio import SPEED_OF_LIGHT
from .layout import Layout
from .units import ALL_PLACES, GEODETIC, PLACES, UNITS, factor_in, si_unit, unit_named

Arrays = dict[str, np.ndarray]

EQUATORIAL_RADIUS = 6_378_137.0  # metres, of WGS 84
FLATTENING = 1 / 298.257223563
FURTHEST = 1e5  # metres from the first station, past which degrees of latitude and longitude are taken for a slip
_KIN = (PLACES, ("times", "true_times"), ("orientations", "true_orientations"))  # which people save in one unit
_PLAIN_REMARKS = (  # on a unit, which leave its meaning as it is
    r"si|enu|x, ?y(, ?z)?|(local|world|body)( frame)?|(ccw|counter-?clockwise) from \+?x"
    r"|utc|(unix|posix)( time)?|since [a-z ]+|baseband|complex|amplitude|normali[sz]ed"
)


def settle_units(stated: Mapping[str, str | None], layout: Layout) -> dict[str, str]:
    """A key of `UNITS`, or a factor, for each field whose unit is said. `stated` is what the file says of each."""
    units = {}
    for name in (name for name in stated if name in UNITS):
        if (unit := flagged_unit(name, layout) or _stated(name, stated[name], layout)) is not None:
            units[name] = unit
        elif layout.degrees and name == "true_orientations":  # which may come from a program that says its own unit
            units[name] = "deg"
    for kin in _KIN:
        other = next((name for name in kin if name in units and units[name] not in (si_unit(name), "1.0")), None)
        for name in kin:
            if other is not None and name in stated and name not in units:
                _warn_of_bare_field(name, other, units[other])
    return units


def flagged_unit(name: str, layout: Layout) -> str | None:
    """The key of `UNITS`, or the factor, that the user gave for a field."""
    is_place = name in PLACES or (name == "mobile_height" and name not in layout.values)
    given = layout.units.get(name, layout.units.get(ALL_PLACES) if is_place else None)
    if given is not None:
        return unit_named(name, str(given)) if factor_in(given) is None else str(float(given))
    return "deg" if layout.degrees and name == "orientations" else None


def unit_in(name: str, text: str) -> str | None:
    """The key of `UNITS` that a file's text stands for, less any remark or epoch."""
    plain, _ = _without_remark(text)
    return unit_named(name, plain.partition(" since ")[0])


def _stated(name: str, text: str | None, layout: Layout) -> str | None:
    if not text or not text.strip():
        return None
    unit = unit_in(name, text)
    if unit is None and name in PLACES and text.lower().startswith(("deg", "°")):
        raise ValueError(f"{name} is in {text}; say which column is which with --unit positions=latlon or lonlat")
    if unit is None and si_unit(name) != "linear":  # a gain's own scale does not matter
        warnings.warn(
            f"{name} is in {text!r}, which aislam does not know, and takes as {si_unit(name)}; settle it with"
            f" --unit {name}=UNIT, for one of {', '.join(UNITS[name])}",
            stacklevel=2,
        )
    if unit is not None and _is_remark_open(name, text, unit, layout):
        _warn_of_remark(name, text, unit)
    return unit


def _without_remark(text: str) -> tuple[str, str]:
    """The unit and what follows it in brackets, as in "metres (ENU)"."""
    found = re.fullmatch(r"(.*?\S)\s+\((.*)\)\s*", text)
    return (found[1], found[2]) if found else (text, "")


def _is_remark_open(name: str, text: str, unit: str, layout: Layout) -> bool:
    """Whether the text has a remark that may change what its unit means, and that no flag has answered."""
    remark = _without_remark(text)[1].lower()
    if not remark or re.fullmatch(_PLAIN_REMARKS, remark) or unit_named(name, remark) == unit:
        return False
    if remark.startswith("scaled"):
        return unit != "linear"
    return not (unit in UNITS["orientations"] and (layout.clockwise or layout.heading_offset))


def _warn_of_remark(name: str, text: str, unit: str) -> None:
    otherwise = f"give its size in {si_unit(name)} with --unit {name}=FACTOR"
    if unit in UNITS["orientations"]:
        otherwise = "add --clockwise or --heading-offset, for headings that do not run counter-clockwise from +x"
    elif unit in UNITS["spectrum"]:
        otherwise = "save it again as amplitudes or as plain dB"
    warnings.warn(
        f"{name} is in {text!r}, which aislam takes as plain {unit}. If that is right, say --unit {name}={unit};"
        f" if not, {otherwise}",
        stacklevel=2,
    )


def _warn_of_bare_field(name: str, other: str, unit: str) -> None:
    warnings.warn(
        f"{other} is in {unit}, but {name} has no unit, and is taken as {si_unit(name)}; settle it with"
        f" --unit {name}={unit} or --unit {name}={si_unit(name)}",
        stacklevel=2,
    )


def scale(arrays: Arrays, units: Mapping[str, str]) -> None:
    """Converts the fields that need nothing but their own values."""
    for name, unit in units.items():
        if unit == "dB":
            if arrays[name].imag.any():
                raise ValueError(f"{name} is complex, and so cannot be in dB; say --unit {name}=linear")
            arrays[name] = 10 ** (arrays[name].real / 20)
        elif unit == "deg":
            arrays[name] = np.radians(arrays[name])
        elif np.isfinite(factor := factor_in(unit) or UNITS[name][unit]):
            arrays[name] = np.asarray(arrays[name] * factor)


def share_epoch(arrays: Arrays, stated: Mapping[str, str | None]) -> None:
    """Counts `true_times` from the date that `times` count from, if each has one, as in "s since 2024-05-01"."""
    own, truths = (_epoch(stated.get(name)) for name in ("times", "true_times"))
    if own is None or truths is None or own == truths:
        return
    dates = [_date(own), _date(truths)]
    if dates[0] is None or dates[1] is None:
        raise ValueError(f"times count from {own!r} and true_times from {truths!r}; write both dates as in ISO 8601")
    arrays["true_times"] = arrays["true_times"] + (dates[1] - dates[0]).total_seconds()


def _epoch(unit: str | None) -> str | None:
    plain, _ = _without_remark(unit or "")
    return plain.partition(" since ")[2].strip() or None


def _date(text: str) -> datetime.datetime | None:
    """One with no zone is in UTC."""
    with contextlib.suppress(ValueError):
        padded = re.sub(r"(?<![\d.])(\d)(?!\d)", r"0\1", text)  # CF allows "2024-5-1 9:00"
        date = datetime.datetime.fromisoformat(re.sub(r"\s*(UTC|GMT)$", "", padded))
        return date if date.tzinfo else date.replace(tzinfo=datetime.UTC)
    return None


def to_metres(arrays: Arrays, units: Mapping[str, str]) -> None:
    """Converts wavelengths, and latitudes and longitudes. Both the carrier and the lists' shapes must be settled."""
    carrier = arrays["carrier_frequency"]
    for name, unit in units.items():
        if unit == "wavelengths" and carrier.shape == () and carrier > 0:  # `Recording` refuses any other
            arrays[name] = arrays[name] * SPEED_OF_LIGHT / carrier
    geodetic = [name for name, unit in units.items() if unit in GEODETIC]
    if not geodetic:
        return
    if "station_positions" not in geodetic:
        raise ValueError(f"{geodetic[0]} is in degrees, so station_positions must be too: --unit positions=latlon")
    origin = _latitudes_and_longitudes("station_positions", arrays["station_positions"], units)[0]
    for name in geodetic:
        points = arrays[name].reshape(-1, 2) if name == "walls" and arrays[name].shape[-1:] == (4,) else arrays[name]
        if points.shape[-1:] not in ((2,), (3,)):  # `Recording` refuses it
            continue
        ground = _east_and_north(_latitudes_and_longitudes(name, points, units), origin, name)
        arrays[name] = np.concatenate([ground, points[..., 2:]], -1).reshape(arrays[name].shape)


def _latitudes_and_longitudes(name: str, points: np.ndarray, units: Mapping[str, str]) -> np.ndarray:
    """[..., 2] radians."""
    degrees = points[..., [0, 1] if units[name] == "latlon" else [1, 0]]
    if (np.abs(degrees) > [90, 360]).any():
        raise ValueError(f"{name} has a latitude past 90° or a longitude past 360°, so it is not in {units[name]}")
    return np.radians(degrees)


def _east_and_north(places: np.ndarray, origin: np.ndarray, name: str) -> np.ndarray:
    """[..., 2] metres in the plane that touches the ellipsoid at `origin`."""
    offsets = _earth_centred(places) - _earth_centred(origin)
    is_far = np.linalg.norm(offsets, axis=-1) > FURTHEST
    if name == "true_positions" and not is_far.all():  # a receiver with no fix logs zeros
        offsets[is_far] = np.nan
    elif is_far.any():
        raise ValueError(f"{name} reaches over 100 km from the first station, if it is latitude and longitude")
    latitude, longitude = origin
    east = [-np.sin(longitude), np.cos(longitude), 0]
    north = [-np.sin(latitude) * np.cos(longitude), -np.sin(latitude) * np.sin(longitude), np.cos(latitude)]
    return offsets @ np.array([east, north]).T


def _earth_centred(places: np.ndarray) -> np.ndarray:
    """[..., 3] (N cos φ cos λ, N cos φ sin λ, N (1 - e²) sin φ), with N = a / √(1 - e² sin² φ) and e² = f (2 - f)."""
    latitude, longitude = np.moveaxis(places, -1, 0)
    eccentricity_squared = FLATTENING * (2 - FLATTENING)
    radius = EQUATORIAL_RADIUS / np.sqrt(1 - eccentricity_squared * np.sin(latitude) ** 2)
    from_axis = radius * np.cos(latitude)
    along_axis = radius * (1 - eccentricity_squared) * np.sin(latitude)
    return np.stack([from_axis * np.cos(longitude), from_axis * np.sin(longitude), along_axis], -1)
