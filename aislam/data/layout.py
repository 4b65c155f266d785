"""How a file differs from the documented form."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .recording import SHAPES
from .shapes import AXES

NAMES = (*SHAPES, "sample_rate")
CHOICES = {"domain": ("frequency", "fft", "taps"), "points": ("rows", "columns")}


@dataclass(frozen=True, kw_only=True)
class Layout:
    """What `load_recording` cannot tell by itself. Each attribute is also a flag, and a key under [input] in TOML.

    Attributes:
        names: the file's name for a field, as {"z": "meas/H"}.
        values: fields that the file lacks or has wrong, as {"carrier_frequency": 7e9}. None leaves a field out.
        z_axes: the order of z's axes as letters of "KJFAB". Axes of length one may be left out.
        domain: "frequency" for bins that follow `frequencies`; "fft" for bins in FFT order, or "taps" for time-domain
            taps, both at `sample_rate` and with any `spectrum` in FFT order.
        points: whether position lists hold one point in each of their "rows" or "columns".
        degrees: `orientations` and `true_orientations` are in degrees.
        conjugate: z has the opposite sign of phase, exp(+j2πfτ), and so have `spectrum` and `antenna_patterns`.
        mirror: negate the "x", "y" or "xy" coordinates of the mobile's array. Its patterns are mirrored with it.
    """

    names: Mapping[str, str] = field(default_factory=dict)
    values: Mapping[str, Any] = field(default_factory=dict)
    z_axes: str | None = None
    domain: str | None = None
    points: str | None = None
    degrees: bool = False
    conjugate: bool = False
    mirror: str | None = None

    def __post_init__(self) -> None:
        for option in ("names", "values"):
            if not isinstance(getattr(self, option), Mapping):
                raise ValueError(f"{option} must map field names to {option}")
            for name in getattr(self, option):
                if name not in NAMES:
                    raise ValueError(f"{option} has the unknown field {name!r}; the fields are {', '.join(NAMES)}")
        if not all(isinstance(name, str) for name in self.names.values()):
            raise ValueError("names must be strings")
        for option, choices in (CHOICES | {"mirror": ("x", "y", "xy")}).items():
            if getattr(self, option) not in (None, *choices):
                raise ValueError(f"{option} must be one of {', '.join(choices)}, not {getattr(self, option)!r}")
        for option in ("degrees", "conjugate"):
            if not isinstance(getattr(self, option), bool):
                raise ValueError(f"{option} must be true or false, not {getattr(self, option)!r}")
        axes = self.z_axes
        if axes is not None and not (isinstance(axes, str) and len(set(axes.upper()) & set(AXES)) == len(axes)):
            raise ValueError(f"z_axes must be distinct letters of {AXES}, not {axes!r}")
