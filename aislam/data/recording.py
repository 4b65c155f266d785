"""A recording, in the one form that the rest of aislam sees."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..radio import Radio
from .containers.field import MOST_BYTES
from .storage import Pathlike, fresh_file, write_arrays
from .stream import Stream
from .truth import ON_ITS_OWN_CLOCK, on_steps

Shape = tuple[str | int, ...]


def _points(*leading: str) -> tuple[Shape, ...]:
    return (*leading, 2), (*leading, 3)


# The shapes that each field may have. An axis is a letter for a size that fields share, or a fixed number.
SHAPES: dict[str, tuple[Shape, ...]] = {
    "z": (("K", "J", "F", "A"), ("K", "J", "F", "A", "B")),
    "frequencies": (("F",),),
    "carrier_frequency": ((),),
    "antenna_positions": _points("A"),
    "station_positions": _points("J"),
    "times": (("K",),),
    "spectrum": (("F",),),
    "antenna_patterns": (("A", "N"),),
    "station_antenna_positions": (*_points("J", "B"), *_points("B")),
    "delay_offsets": (("K", "J"),),
    "mobile_height": ((),),
    "orientations": (("K",), ("K", 3)),
    "odometry": _points("K"),
    "initial_position": _points(),
    "initial_velocity": _points(),
    "true_positions": _points("K"),
    "true_orientations": (("K",), ("K", 3)),
    "true_visible": (("K", "J"),),
    "true_clock_offsets": (("K", "J"),),
    "walls": (("W", 4),),
    "true_features": (("J", "D", 5),),
    "true_feature_mirrors": (("J", "D", 3),),
    "true_features_visible": (("K", "J", "D"),),
    "true_noise_variance": ((),),
}
REQUIRED = tuple(SHAPES)[:6]
TRUTH = tuple(name for name in SHAPES if name.startswith("true_") or name == "walls")
LIMITS = {"K": 10**7, "J": 256, "F": 65536, "A": 1024, "B": 1024}
MOST_ANTENNA_PAIRS = 4096  # A·B
MOST_AZIMUTHS = 4096  # N
MOST_SAMPLES = 1 << 24  # of one snapshot
LONGEST_OFFSET = 1e-3  # seconds, or 300 km. A longer delay offset is taken for a slip of units.
MAY_BE_COMPLEX = ("spectrum", "antenna_patterns")
_MAY_HAVE_GAPS = (
    "delay_offsets",
    "orientations",
    "odometry",
    "true_positions",
    "true_orientations",
    "true_times",
    "true_visible",
    "true_clock_offsets",
)

_MEANINGS = {
    "antenna_patterns": "each element's gain at N even azimuths from 0",
    "delay_offsets": "seconds to add to each station's delays, with NaN where it was not heard",
    "mobile_height": "one number, or none and --space 3d if the height changes",
    "orientations": "the yaw, or yaw, pitch and roll",
    "true_positions": "a row for each step, or for each of true_times",
    "true_orientations": "the yaw, or yaw, pitch and roll",
    "odometry": "velocity in the mobile's frame, with x forward and NaN where it is not measured",
}


@dataclass(frozen=True, kw_only=True, eq=False)
class Recording:
    """K snapshots from J stations, on F frequencies and A antennas, in SI units and radians.

    z is [K, J, F, A], or [K, J, F, A, B] if `station_antenna_positions` gives each station B antennas. One array
    [B, d] for all stations becomes [J, B, d].

    docs/recordings.md defines the fields. Each becomes a NumPy array, but z stays on disk if it comes from HDF5.
    Fields that start with `true_`, and `walls`, serve scores, plots and explicit supervision only.

    With `true_times` [N], `true_positions` and `true_orientations` may have N rows. They are interpolated to `times`,
    and `true_times` is then None. A masked value becomes NaN, and NumPy's dates and durations become seconds.
    """

    z: Any
    frequencies: Any
    carrier_frequency: Any
    antenna_positions: Any
    station_positions: Any
    times: Any
    spectrum: Any = None
    antenna_patterns: Any = None
    station_antenna_positions: Any = None
    delay_offsets: Any = None
    mobile_height: Any = None
    orientations: Any = None
    odometry: Any = None
    initial_position: Any = None
    initial_velocity: Any = None
    true_positions: Any = None
    true_orientations: Any = None
    true_visible: Any = None
    true_clock_offsets: Any = None
    walls: Any = None
    true_features: Any = None
    true_feature_mirrors: Any = None
    true_features_visible: Any = None
    true_noise_variance: Any = None
    true_times: Any = None

    def __post_init__(self) -> None:
        if self.true_times is not None:
            self._take_truth_to_times()
        sizes: dict[str | int, int] = {}
        for name, shapes in SHAPES.items():
            if getattr(self, name) is None and name not in REQUIRED:
                continue
            value = _numbers(name, getattr(self, name))
            _check_shape(name, value.shape, shapes, sizes)
            object.__setattr__(self, name, value if value.shape else float(value))
        check_sizes(self.z.shape)
        if (steps := np.diff(self.times) <= 0).any():
            raise ValueError(f"times must increase, but entry {steps.argmax() + 1} is not after the one before it")
        if len(np.unique(self.frequencies)) < max(2, len(self.frequencies)):
            raise ValueError("frequencies must hold at least two values, all different")
        if self.carrier_frequency <= 0:
            raise ValueError(f"carrier_frequency must be positive, not {self.carrier_frequency}")
        if self.spectrum is not None and np.count_nonzero(self.spectrum) < 2:
            raise ValueError("spectrum must have at least two values that are not zero")
        object.__setattr__(self, "station_antenna_positions", _array_of_each_station(self))
        if self.antenna_patterns is not None:
            _check_patterns(self.antenna_patterns)
        if self.delay_offsets is not None:
            check_delay_offsets(self.delay_offsets)
        if self.true_feature_mirrors is not None and (np.abs(self.true_feature_mirrors[..., 1:]) != 1).any():
            raise ValueError("true_feature_mirrors must hold a turn, a parity of ±1 and a flip of ±1 in each row")

    def _take_truth_to_times(self) -> None:
        times = _numbers("times", self.times)
        true_times = _numbers("true_times", self.true_times)
        if true_times.ndim != 1:
            raise ValueError(f"true_times must have shape [N], not {list(true_times.shape)}")
        are_valid = times.ndim == 1 and len(times) and (np.diff(times) > 0).all()  # or else they are refused later
        for name in ON_ITS_OWN_CLOCK:
            if getattr(self, name) is None or not are_valid:
                continue
            rows = real_or_complex(name, plain_array(getattr(self, name)))
            object.__setattr__(self, name, on_steps(name, rows, true_times, times))
        object.__setattr__(self, "true_times", None)

    @property
    def angles(self) -> int:
        """How many angles `orientations` has for each step: 0, 1 or 3."""
        return 0 if self.orientations is None else self.orientations[0].size

    def radio(self) -> Radio:
        """The radio that the recording describes."""
        return Radio(
            self.frequencies,
            self.carrier_frequency,
            self.antenna_positions,
            self.spectrum,
            antenna_patterns=self.antenna_patterns,
            station_antenna_positions=self.station_antenna_positions,
        )

    def save(self, path: Pathlike, overwrite: bool = False) -> None:
        """Writes an .npz that `load_recording` reads."""
        if math.prod(self.z.shape) * self.z.dtype.itemsize > MOST_BYTES:
            raise ValueError(
                f"z of shape {list(self.z.shape)} is past the limit of 8 GiB for an .npz; save fewer steps"
            )
        present = {name: value for name in SHAPES if (value := getattr(self, name)) is not None}
        write_arrays(fresh_file(path, overwrite, "recording"), "recording", present)

    def __getitem__(self, steps: slice) -> "Recording":
        """These steps alone. The initial values go if the first step goes, and the odometry if steps between go."""
        stepped = [name for name, (axes, *_) in SHAPES.items() if axes[:1] == ("K",)]
        changes = {name: getattr(self, name)[steps] for name in stepped if getattr(self, name) is not None}
        first, _, stride = steps.indices(len(self.times))
        if stride != 1 and self.odometry is not None:
            changes["odometry"] = None
        if first:
            changes |= {"initial_position": None, "initial_velocity": None}
        return dataclasses.replace(self, **changes)


def check_sizes(shape: tuple[int, ...]) -> None:
    """Refuses a z of [K, J, F, A] or [K, J, F, A, B] that is empty or past the limits."""
    for (axis, limit), size in zip(LIMITS.items(), shape, strict=False):
        if not 1 <= size <= limit:
            raise ValueError(f"z has {axis} = {size}, outside the limits of 1 to {limit}")
    if (pairs := math.prod(shape[3:])) > MOST_ANTENNA_PAIRS:
        raise ValueError(f"z has A·B = {pairs} pairs of antennas, past the limit of {MOST_ANTENNA_PAIRS}")
    if math.prod(shape[1:]) > MOST_SAMPLES:
        raise ValueError(f"z has snapshots of shape {list(shape[1:])}, past the limit of {MOST_SAMPLES} samples")


def three_angles(angles: np.ndarray) -> np.ndarray:
    """[K, 3] yaw, pitch and roll of angles [K] or [K, 3]. A yaw alone is that of a mobile that does not tilt."""
    return angles if angles.ndim == 2 else np.pad(angles[:, None], ((0, 0), (0, 2)))


def _array_of_each_station(recording: Recording) -> np.ndarray | None:
    """[J, B, d] `station_antenna_positions`, which must come with the axis B of z, and only with it."""
    offsets = recording.station_antenna_positions
    shape = list(recording.z.shape)
    if offsets is None:
        if len(shape) == 5:
            raise ValueError(f"z has shape {shape}, whose fifth axis B needs station_antenna_positions [J, B, d]")
        return None
    if len(shape) == 4:
        raise ValueError(f"station_antenna_positions needs z of shape [K, J, F, A, B], not {shape}")
    offsets = np.broadcast_to(offsets, (shape[1], *offsets.shape[-2:])).copy()

    centres = offsets.mean(1)[:, :2]
    from_stations = np.linalg.norm(centres - recording.station_positions[:, :2], axis=1)
    if from_stations.max() < 0.5 and np.linalg.norm(centres, axis=1).max() > 2:
        raise ValueError("station_antenna_positions must be offsets from each station; subtract station_positions")
    return offsets


def _check_patterns(patterns: np.ndarray) -> None:
    if not 1 <= patterns.shape[1] <= MOST_AZIMUTHS:
        raise ValueError(f"antenna_patterns has N = {patterns.shape[1]}, outside the limits of 1 to {MOST_AZIMUTHS}")
    if not patterns.any():
        raise ValueError("antenna_patterns holds nothing but zeros; it must hold amplitude gains, not decibels")


def check_delay_offsets(offsets: np.ndarray) -> None:
    """Refuses offsets that cannot be in seconds."""
    known = offsets[~np.isnan(offsets)]
    if (longest := np.abs(known).max(initial=0)) > LONGEST_OFFSET:
        raise ValueError(
            f"delay_offsets reach {longest:g}; they must be in seconds, not nanoseconds, metres or taps;"
            " a file's may be given a unit, as with --unit delay_offsets=ns"
        )


def _check_shape(name: str, shape: tuple[int, ...], allowed: tuple[Shape, ...], sizes: dict[str | int, int]) -> None:
    """Raises unless the shape is one of those allowed. Notes in `sizes` what it shows of the shared axes."""
    for axes in allowed:
        shown = {axis: size for axis, size in zip(axes, shape, strict=False) if isinstance(axis, str)} | sizes
        if shape == tuple(shown.get(axis, axis) for axis in axes):
            sizes |= shown
            return
    forms = [", ".join(f"{axis}={sizes[axis]}" if axis in sizes else str(axis) for axis in axes) for axes in allowed]
    wanted = f"{name} must have shape [{'] or ['.join(forms)}]"
    meaning = f" ({_MEANINGS[name]})" if name in _MEANINGS else ""
    way_round = "" if name in REQUIRED else f"; --value {name}=null leaves it out"
    raise ValueError(f"{wanted}{meaning}, not {list(shape)}{way_round}")


def plain_array(given: Any) -> np.ndarray:
    """An array of a list, of a tensor on any device, or of a masked array, whose masked values become NaN."""
    if isinstance(given, torch.Tensor):
        return given.numpy(force=True)
    if isinstance(given, list | tuple) and any(isinstance(row, np.ma.MaskedArray | torch.Tensor) for row in given):
        return np.array([plain_array(row) for row in given])
    if np.ma.is_masked(given):
        return np.where(given.mask, np.array("NaT", given.dtype) if given.dtype.kind in "mM" else np.nan, given.data)
    return np.asarray(given)


def real_or_complex(name: str, array: np.ndarray) -> np.ndarray:
    """A field's values in double precision. Dates become seconds since 1970, and durations seconds."""
    if [member.lower() for member in array.dtype.names or ()] in (["x", "y"], ["x", "y", "z"]):
        array = np.stack([array[member] for member in array.dtype.names or ()], -1)
    if array.dtype.kind in "mM" and name.endswith(("times", "offsets")):
        durations = array - np.datetime64(0, "s") if array.dtype.kind == "M" else array
        return np.asarray(durations.astype("m8[ns]") / np.timedelta64(1, "s"))
    if array.dtype.kind not in ("biufc" if name in MAY_BE_COMPLEX else "biuf"):
        found = "text" if array.dtype.kind in "SU" else array.dtype
        raise ValueError(f"{name} must hold real numbers, not {found}")
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def _numbers(name: str, given: Any) -> Any:
    if name == "z":
        z = given if isinstance(given, Stream) else plain_array(given)
        if z.dtype.kind != "c":
            raise ValueError(f"z must be complex, not {z.dtype}")
        return z
    value = real_or_complex(name, plain_array(given))
    if name not in _MAY_HAVE_GAPS and not np.isfinite(value).all():
        raise ValueError(f"{name} holds NaN or infinity, or values that are marked as missing")
    return value.astype(bool if name.endswith("visible") else value.dtype, order="C")
