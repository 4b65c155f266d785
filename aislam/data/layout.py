"""How a file differs from the documented form."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np

from .recording import SHAPES
from .shapes import AXES, PARTS
from .units import UNITS, factor_in, unit_named

NAMES = (*SHAPES, "true_times", "sample_rate")
CHOICES = {
    "domain": ("frequency", "fft", "taps"),
    "bin_order": ("ascending", "descending", "fft"),
    "points": ("rows", "columns"),
}


@dataclass(frozen=True, kw_only=True)
class Layout:
    """What `load_recording` cannot tell by itself. Each attribute is also a flag, and a key under [input] in TOML.

    Attributes:
        names: the file's name for a field, as {"z": "meas/H"}. A list such as "I,Q" names the real and imaginary parts
            of a complex field, or the columns of any other.
        values: fields that the file lacks or has wrong, as {"carrier_frequency": 7e9}. None leaves a field out.
        units: of fields that are not in SI units, as {"times": "ms"}. "positions" stands for all places in the world.
            A number is the unit's size in SI units.
        z_axes: the order of z's axes as letters of "KJFAB", and C for the parts of a real z. Axes of length one may be
            left out.
        domain: "frequency" for bins that follow `frequencies`; "fft" for bins in FFT order, or "taps" for time-domain
            taps, both at `sample_rate` and with any `spectrum` in FFT order.
        bin_order: "ascending", "descending" or "fft": that of z's bins, where it is not that of `frequencies`. With a
            `sample_rate` in their place, it is that of `spectrum` too.
        first_tap: the delay of z's first tap, in taps: -6 if six come before zero delay.
        points: whether position lists hold one point in each of their "rows" or "columns".
        degrees: `orientations` and `true_orientations` are in degrees.
        conjugate: z has the opposite sign of phase, exp(+j2πfτ), and so have `spectrum` and `antenna_patterns`.
        mirror: negate the "x", "y" or "xy" coordinates of the mobile's array. Its patterns are mirrored with it.
        clockwise: the yaws in `orientations` and `true_orientations` run clockwise.
        heading_offset: where a yaw of zero points, in degrees counter-clockwise from +x. A compass whose north is +y
            is `clockwise` with 90.
        antenna_order: for each antenna of z, its row of `antenna_positions` and `antenna_patterns`, from 0.
        station_order: for each station of z, its row of `station_positions` and `station_antenna_positions`.
        station_heights: metres, in place of any in `station_positions`: one for all, or one for each station of z.
    """

    names: Mapping[str, str] = field(default_factory=dict)
    values: Mapping[str, Any] = field(default_factory=dict)
    units: Mapping[str, str | float] = field(default_factory=dict)
    z_axes: str | None = None
    domain: str | None = None
    bin_order: str | None = None
    first_tap: float = 0.0
    points: str | None = None
    degrees: bool = False
    conjugate: bool = False
    mirror: str | None = None
    clockwise: bool = False
    heading_offset: float = 0.0
    antenna_order: Sequence[int] | None = None
    station_order: Sequence[int] | None = None
    station_heights: float | Sequence[float] | None = None

    def __post_init__(self) -> None:
        for option in ("names", "values"):
            if not isinstance(getattr(self, option), Mapping):
                raise ValueError(f"{option} must map field names to {option}")
            for name in getattr(self, option):
                if name not in NAMES:
                    raise ValueError(f"{option} has the unknown field {name!r}; the fields are {', '.join(NAMES)}")
        if not all(isinstance(name, str) for name in self.names.values()):
            raise ValueError("names must be strings")
        _check_units(self.units)
        for option, choices in (CHOICES | {"mirror": ("x", "y", "xy")}).items():
            if getattr(self, option) not in (None, *choices):
                raise ValueError(f"{option} must be one of {', '.join(choices)}, not {getattr(self, option)!r}")
        for option in ("degrees", "conjugate", "clockwise"):
            if not isinstance(getattr(self, option), bool | np.bool_):
                raise ValueError(f"{option} must be true or false, not {getattr(self, option)!r}")
        axes = self.z_axes
        letters = AXES + PARTS
        if axes is not None and not (isinstance(axes, str) and len(set(axes.upper()) & set(letters)) == len(axes)):
            raise ValueError(f"z_axes must be distinct letters of {letters}, not {axes!r}")
        if not _is_finite(self.first_tap):
            raise ValueError(f"first_tap must be a finite number of taps, not {self.first_tap!r}")
        if self.first_tap and self.domain != "taps":
            raise ValueError("first_tap goes with --domain taps; for bins, use --value delay_offsets=SECONDS")
        if not _is_finite(self.heading_offset):
            raise ValueError(f"heading_offset must be a finite number of degrees, not {self.heading_offset!r}")
        for option in ("antenna_order", "station_order"):
            if (order := getattr(self, option)) is not None and not _is_order(order):
                raise ValueError(f"{option} must list each index from 0 once, as in 0,2,1, not {order!r}")
        heights = self.station_heights
        if heights is not None and not all(map(_is_finite, _entries(heights) or [heights])):
            raise ValueError(f"station_heights must be one finite number of metres, or a list of them, not {heights!r}")


def _check_units(units: Any) -> None:
    if not isinstance(units, Mapping):
        raise ValueError("units must map field names to units")
    for name, unit in units.items():
        if name not in UNITS:
            raise ValueError(f"units has the unknown field {name!r}; those with a unit are {', '.join(UNITS)}")
        if factor_in(unit) is None and unit_named(name, str(unit)) is None:
            raise ValueError(f"the unit of {name} must be one of {', '.join(UNITS[name])}, or a factor, not {unit!r}")


def _entries(value: Any) -> list[Any]:
    """Those of a list, a tuple or an array. Anything else has none."""
    return list(value) if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim) else []


def _is_finite(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _is_order(value: Any) -> bool:
    indices = _entries(value)
    are_whole = all(isinstance(index, Integral) and not isinstance(index, bool) for index in indices)
    return bool(indices) and are_whole and sorted(indices) == list(range(len(indices)))
