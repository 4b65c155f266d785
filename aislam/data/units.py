"""The units that each field may be in, by the names that people and files give them."""

import contextlib
import math
import re
from collections.abc import Mapping

PLACES = ("station_positions", "initial_position", "true_positions", "walls")  # in the world
ALL_PLACES = "positions"  # stands for these and mobile_height
GEODETIC = ("latlon", "lonlat")

# Each unit, and how many of the SI unit it is. NaN where no factor converts it.
LENGTHS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "km": 1e3, "ft": 0.3048, "in": 0.0254}
DURATIONS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12, "min": 60.0, "h": 3600.0, "days": 86400.0}
SPEEDS = {f"{length}/s": metres for length, metres in LENGTHS.items()} | {"km/h": 1 / 3.6}
_FREQUENCIES = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}
_ANGLES = {"rad": 1.0, "deg": math.pi / 180}

UNITS: dict[str, Mapping[str, float]] = {
    **dict.fromkeys((ALL_PLACES, *PLACES), LENGTHS | dict.fromkeys(GEODETIC, math.nan)),
    **dict.fromkeys(("antenna_positions", "station_antenna_positions"), LENGTHS | {"wavelengths": math.nan}),
    "mobile_height": LENGTHS,
    **dict.fromkeys(("times", "true_times", "delay_offsets", "true_clock_offsets"), DURATIONS),
    **dict.fromkeys(("odometry", "initial_velocity"), SPEEDS),
    **dict.fromkeys(("frequencies", "carrier_frequency", "sample_rate"), _FREQUENCIES),
    **dict.fromkeys(("orientations", "true_orientations"), _ANGLES),
    **dict.fromkeys(("spectrum", "antenna_patterns"), {"linear": 1.0, "dB": math.nan}),  # noqa: RUF024
}

_PREFIXES = {"kilo": "k", "mega": "m", "giga": "g", "centi": "c", "milli": "m", "micro": "u", "nano": "n", "pico": "p"}
_WORDS = {
    r"met(re|er)s?": "m",
    r"sec(ond)?s?": "s",
    r"hertz|sps|s/s|samples/s|^1/s$": "hz",
    r"^(feet|foot)": "ft",
    r"^inch(es)?$": "in",
    r"^min(ute)?s?$": "min",
    r"h(ou)?rs?$": "h",
    r"^(day|d|datenum)$": "days",
    r"^rad(ian)?s?$": "rad",
    r"^(deg(ree)?s?|°)$": "deg",
    r"^(wavelength|lambda|λ)s?$": "wavelengths",
    r"^(db[a-z]*|decibels?)$": "db",
    r"per": "/",
    r"s(\^|\*\*)?-1$": "/s",
    r"[µμ]": "u",
}


def unit_named(field: str, name: str) -> str | None:
    """The key in `UNITS[field]` that a name such as "Millimetres", "m s-1" or "[MHz]" stands for, if there is one."""
    short = re.sub(r"[\s\[\]()]", "", name.lower())
    for word, symbol in (_PREFIXES | _WORDS).items():
        short = re.sub(word, symbol, short)
    return next((unit for unit in UNITS[field] if unit.lower() == short), None)


def si_unit(field: str) -> str:
    """The unit of the documented form."""
    return next(iter(UNITS[field]))


def factor_in(given: object) -> float | None:
    """The number in a unit that is given as a multiple of the SI unit, such as 0.1 or "0.1"."""
    with contextlib.suppress(TypeError, ValueError):
        factor = float(given)  # type: ignore[arg-type]
        if 0 < factor < math.inf and not isinstance(given, bool):
            return factor
    return None


def oddness(value: float, usual: float) -> float:
    """|ln(value / usual)|."""
    return abs(math.log(value / usual))


def likeliest(units: Mapping[str, float], value: float, usual: float) -> str:
    """The unit in which a positive value comes nearest to the usual one, by their ratio."""
    return min(units, key=lambda unit: oddness(value * units[unit], usual))
