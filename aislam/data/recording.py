"""A recording, in the one form that the rest of aislam sees."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..radio import Radio
from .storage import Pathlike, fresh_file, write_arrays

# The axes of each field: a letter for a size that fields share, or a fixed number.
SHAPES: dict[str, tuple[str | int, ...]] = {
    "z": ("K", "J", "F", "A"),
    "frequencies": ("F",),
    "carrier_frequency": (),
    "antenna_positions": ("A", 2),
    "station_positions": ("J", 2),
    "times": ("K",),
    "spectrum": ("F",),
    "orientations": ("K",),
    "initial_position": (2,),
    "initial_velocity": (2,),
    "true_positions": ("K", 2),
    "true_visible": ("K", "J"),
    "walls": ("W", 4),
    "true_features": ("J", "D", 5),
    "true_features_visible": ("K", "J", "D"),
    "true_noise_variance": (),
}
REQUIRED = tuple(SHAPES)[:6]
LIMITS = {"K": 10**7, "J": 256, "F": 65536, "A": 1024}
MOST_SAMPLES = 1 << 24  # of one snapshot
_MAY_HAVE_GAPS = ("orientations", "true_positions")


class Stream:
    """Samples [K, J, F, A] that stay in their file until a step, or a slice of steps, is indexed."""

    def __init__(self, shape: tuple[int, ...], read: Callable[[int, int], np.ndarray]) -> None:
        self.shape, self._read, self.dtype = shape, read, read(0, 1).dtype
        self._block = max(1, (1 << 17) // int(np.prod(shape[1:])))
        self._held: tuple[int, np.ndarray] = -1, np.empty(0)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: int | slice) -> np.ndarray:
        if isinstance(index, slice):
            rows = [self[k] for k in range(len(self))[index]]
            return np.array(rows, self.dtype).reshape(-1, *self.shape[1:])
        block, row = divmod(range(len(self))[index], self._block)
        if self._held[0] != block:
            self._held = block, self._read(block * self._block, min(len(self), (block + 1) * self._block))
        return self._held[1][row]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self._read(0, len(self)), dtype)


@dataclass(frozen=True, kw_only=True, eq=False)
class Recording:
    """K snapshots from J stations, on F frequencies and A antennas, in SI units and radians.

    docs/recordings.md defines the fields. Each becomes a NumPy array, but z stays on disk if it comes from HDF5.
    Fields that start with `true_`, and `walls`, serve scores, plots and explicit supervision only.
    """

    z: Any
    frequencies: Any
    carrier_frequency: Any
    antenna_positions: Any
    station_positions: Any
    times: Any
    spectrum: Any = None
    orientations: Any = None
    initial_position: Any = None
    initial_velocity: Any = None
    true_positions: Any = None
    true_visible: Any = None
    walls: Any = None
    true_features: Any = None
    true_features_visible: Any = None
    true_noise_variance: Any = None

    def __post_init__(self) -> None:
        sizes: dict[str | int, int] = {}
        for name, axes in SHAPES.items():
            if getattr(self, name) is None and name not in REQUIRED:
                continue
            value = _numbers(name, getattr(self, name))
            for axis, size in zip(axes, value.shape, strict=False):
                sizes.setdefault(axis, size if isinstance(axis, str) else axis)
            if value.shape != tuple(sizes.get(axis) for axis in axes):
                wanted = ", ".join(f"{a}={sizes[a]}" if isinstance(a, str) and a in sizes else str(a) for a in axes)
                raise ValueError(f"{name} must have shape [{wanted}], not {list(value.shape)}")
            object.__setattr__(self, name, value if axes else float(value))
        check_sizes(self.z.shape)
        if (steps := np.diff(self.times) <= 0).any():
            raise ValueError(f"times must increase, but entry {steps.argmax() + 1} is not after the one before it")
        if len(np.unique(self.frequencies)) < max(2, len(self.frequencies)):
            raise ValueError("frequencies must hold at least two values, all different")
        if self.carrier_frequency <= 0:
            raise ValueError(f"carrier_frequency must be positive, not {self.carrier_frequency}")
        if self.spectrum is not None and np.count_nonzero(self.spectrum) < 2:
            raise ValueError("spectrum must have at least two values that are not zero")
        if self.orientations is None and len(self.antenna_positions) > 1:
            raise ValueError("orientations is missing, and an array of more than one antenna needs it")

    def radio(self) -> Radio:
        """The radio that the recording describes."""
        return Radio(self.frequencies, self.carrier_frequency, self.antenna_positions, self.spectrum)

    def save(self, path: Pathlike, overwrite: bool = False) -> None:
        """Writes an .npz that `load_recording` reads."""
        present = {name: value for name in SHAPES if (value := getattr(self, name)) is not None}
        write_arrays(fresh_file(path, overwrite), "recording", present)

    def __getitem__(self, steps: slice) -> "Recording":
        """These steps alone. The initial position and velocity go if the first step goes."""
        stepped = [name for name, axes in SHAPES.items() if axes[:1] == ("K",) and getattr(self, name) is not None]
        changes = {name: getattr(self, name)[steps] for name in stepped}
        if steps.indices(len(self.times))[0]:
            changes |= {"initial_position": None, "initial_velocity": None}
        return dataclasses.replace(self, **changes)


def check_sizes(shape: tuple[int, ...]) -> None:
    """Refuses a z of [K, J, F, A] that is empty or past the limits."""
    for (axis, limit), size in zip(LIMITS.items(), shape, strict=True):
        if not 1 <= size <= limit:
            raise ValueError(f"z has {axis} = {size}, outside the limits of 1 to {limit}")
    if shape[1] * shape[2] * shape[3] > MOST_SAMPLES:
        raise ValueError(f"z has snapshots of shape {list(shape[1:])}, past the limit of {MOST_SAMPLES} samples")


def _numbers(name: str, given: Any) -> Any:
    value = given if isinstance(given, Stream) else np.asarray(given)
    if name == "z":
        if value.dtype.kind != "c":
            raise ValueError(f"z must be complex, not {value.dtype}")
        return value
    assert isinstance(value, np.ndarray)
    if value.dtype.kind not in ("biufc" if name == "spectrum" else "biuf"):
        raise ValueError(f"{name} must hold real numbers, not {value.dtype}")
    if name not in _MAY_HAVE_GAPS and not np.isfinite(value).all():
        raise ValueError(f"{name} holds NaN or infinity")
    return value.astype(bool if name.endswith("visible") else complex if value.dtype.kind == "c" else float, order="C")
