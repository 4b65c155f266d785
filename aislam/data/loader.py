"""From a file as people save it to a `Recording`."""

import contextlib
import math
import weakref
from pathlib import Path
from typing import Any

import numpy as np

from .containers import Field, in_memory, open_container
from .corrections import corrected
from .layout import NAMES, Layout
from .ordering import LISTS, settle_axes
from .planar import in_plane_if_possible
from .recording import MAY_BE_COMPLEX, REQUIRED, SHAPES, Recording, Stream, check_sizes
from .shapes import AXES, arrange, fit_any
from .storage import Pathlike, check_version

MOST_NUMBERS = 1 << 27  # of any field but z
LEAST_BAND = 1e4  # Hz. A narrower band is taken for a slip of units.
Arrays = dict[str, np.ndarray]


def load_recording(path: Pathlike, layout: Layout | None = None) -> Recording:
    """Reads an .npz, HDF5 or MATLAB file. docs/recordings.md says which forms are understood.

    Frequencies come back sorted and at baseband, less any guard bands. z stays on disk if the file is HDF5. If
    all heights are one, lists of points have two columns, and `mobile_height` is that height.

    Raises:
        ValueError: naming the file, the field, and any flag that settles the matter.
    """
    return in_plane_if_possible(read_recording(path, layout))


def read_recording(path: Pathlike, layout: Layout | None = None) -> Recording:
    """The same, with every list of points left as wide as the file has it."""
    path = Path(path)
    with contextlib.ExitStack() as files:
        fields = open_container(path, files)
        try:
            recording = _assemble(path, fields, layout or Layout())
        except ValueError as error:
            if str(error).startswith(f"{path}: "):
                raise
            raise ValueError(f"{path}: {error}") from error
        if isinstance(recording.z, Stream):
            weakref.finalize(recording.z, files.pop_all().close)
    return recording


def _assemble(path: Path, fields: dict[str, Field], layout: Layout) -> Recording:
    if "format" in fields and fields["format"].kind == "U":
        kind = str(fields["format"].read())
        if kind.startswith("aislam ") and kind != "aislam recording":
            raise ValueError(f"this is an {kind}, not a recording")
    if "format_version" in fields:
        check_version(path, "recording", fields["format_version"].read())
    found = {name: field for name in NAMES if (field := _find(path, name, fields, layout))}
    _require(found, fields, layout)
    z = found.pop("z")
    if z.kind != "c":
        raise ValueError(f"z must be complex, not {z.dtype}")
    arrays = {name: _read(name, field) for name, field in found.items()}
    sampled = layout.domain in ("fft", "taps")
    order, lists = settle_axes(z.shape, arrays, layout, None if sampled else arrays["frequencies"].size)
    arrays |= lists
    axes = AXES if "station_antenna_positions" in arrays else AXES.removesuffix("B")
    sizes = {axis: z.shape[order[axis]] if axis in order else 1 for axis in axes}
    check_sizes(tuple(sizes.values()))
    _reshape(arrays, sizes, layout)
    _repeat_what_is_shared(arrays, sizes)
    _mirror(arrays, layout.mirror or "")
    _settle_band(arrays, sizes["F"], sampled)

    whole = None if z.streams else z.read()
    bins = np.argsort(arrays["frequencies"], kind="stable")

    def read(start: int, stop: int) -> np.ndarray:
        index = tuple(slice(start, stop) if place == order.get("K") else slice(None) for place in range(len(z.shape)))
        block = arrange(z.read(index) if whole is None else whole[index], order, axes)
        block = block.astype(np.complex64 if block.dtype.itemsize == 8 else np.complex128, copy=False)
        block = np.fft.fft(block, axis=2, norm="ortho") if layout.domain == "taps" else block
        return np.ascontiguousarray((block.conj() if layout.conjugate else block)[:, :, bins])

    bins = bins[_used_bins(Stream(tuple(sizes.values()), read))]
    for name in ("frequencies", "spectrum"):
        if name in arrays and arrays[name].shape == (sizes["F"],):
            arrays[name] = arrays[name][bins]
    for name in MAY_BE_COMPLEX:
        if layout.conjugate and name in arrays:
            arrays[name] = arrays[name].conj()
    sizes["F"] = len(bins)
    samples = Stream(tuple(sizes.values()), read)
    return corrected(Recording(z=samples if z.streams else np.asarray(samples), **arrays), layout)


def _find(path: Path, name: str, fields: dict[str, Field], layout: Layout) -> Field | None:
    if name in layout.values:
        if layout.values[name] is None:
            return None
        try:
            value = np.asarray(layout.values[name])
        except ValueError as error:
            raise ValueError(f"the value given for {name} is not a rectangular array") from error
        if value.dtype.hasobject:
            raise ValueError(f"the value given for {name} must hold numbers only; write NaN for one that is missing")
        return in_memory(path, name, value)
    wanted = layout.names.get(name, name)
    if wanted in fields:
        return fields[wanted]
    ending = "/" + wanted.replace(".", "/").strip("/")
    matches = [key for key in fields if f"/{key}".endswith(ending)]
    if len(matches) > 1:
        raise ValueError(f"{name} could be any of {', '.join(matches)}; choose with --name {name}={matches[0]}")
    if not matches and name in layout.names:
        raise ValueError(f"there is no variable {wanted!r} for {name}; the file holds {_listing(fields)}")
    return fields[matches[0]] if matches else None


def _listing(fields: dict[str, Field]) -> str:
    return ", ".join(list(fields)[:30]) + (", ..." if len(fields) > 30 else "") if fields else "no arrays"


def _require(found: dict[str, Field], fields: dict[str, Field], layout: Layout) -> None:
    needed = [name for name in REQUIRED if name != "carrier_frequency"]
    if layout.domain in ("fft", "taps"):
        needed[needed.index("frequencies")] = "sample_rate"
    elif "sample_rate" in found and "frequencies" not in found and "z" in found:
        raise ValueError(
            "there is a sample_rate but no frequencies; say what z holds with --domain taps or --domain fft"
        )
    for name in needed:
        if name not in found:
            supply = "" if name == "z" else f", or give it with --value {name}=..."
            raise ValueError(
                f"{name} is missing; the file holds {_listing(fields)}. Point to it with --name {name}=VARIABLE{supply}"
            )


def _read(name: str, field: Field) -> np.ndarray:
    if math.prod(field.shape) > MOST_NUMBERS:
        raise ValueError(f"{name} of shape {list(field.shape)} is past the limit of {MOST_NUMBERS} numbers")
    array = field.read()
    if array.dtype.kind not in ("biufc" if name in MAY_BE_COMPLEX else "biuf"):
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    return array.astype(complex if array.dtype.kind == "c" else float)


def _reshape(arrays: Arrays, sizes: dict[str, int], layout: Layout) -> None:
    for name, array in arrays.items():
        if name in LISTS:
            continue
        allowed = SHAPES.get(name, ((),))
        shapes = [tuple(sizes.get(axis) if isinstance(axis, str) else axis for axis in axes) for axes in allowed]
        if layout.points == "columns" and array.ndim == 2 and name in ("true_positions", "odometry", "walls"):
            array = array.T
        arrays[name] = fit_any(array, shapes)
    for name in ("orientations", "true_orientations"):
        if layout.degrees and name in arrays:
            arrays[name] = np.radians(arrays[name])


def _repeat_what_is_shared(arrays: Arrays, sizes: dict[str, int]) -> None:
    """Fills in tables that are given once for all steps, stations or antennas. `Recording` refuses other shapes."""
    steps = sizes["K"]
    stations = sizes["J"]
    if "delay_offsets" in arrays:  # as of cables. With K = J, a vector could as well go by step.
        offsets = arrays["delay_offsets"].squeeze()
        if offsets.shape == () or (offsets.shape == (stations,) and stations != steps):
            arrays["delay_offsets"] = np.broadcast_to(offsets, (steps, stations))
    if "true_clock_offsets" in arrays:  # of a common clock
        offsets = arrays["true_clock_offsets"].squeeze()
        if offsets.shape == (steps,) and stations != steps:
            arrays["true_clock_offsets"] = np.broadcast_to(offsets[:, None], (steps, stations))
    if "antenna_patterns" in arrays:  # of elements that are alike. A vector of A is one gain for each.
        pattern = arrays["antenna_patterns"].squeeze()
        if pattern.ndim == 1 and len(pattern) != sizes["A"]:
            arrays["antenna_patterns"] = np.broadcast_to(pattern, (sizes["A"], len(pattern)))


def _mirror(arrays: Arrays, axes: str) -> None:
    """Negates these axes of the mobile's array. Each element's pattern goes with it, so an outward one stays so."""
    antennas = arrays["antenna_positions"]
    signs = [-1 if axis in axes else 1 for axis in "xyz"[: antennas.shape[1]]]
    arrays["antenna_positions"] = antennas * signs
    patterns = arrays.get("antenna_patterns")
    if patterns is None or patterns.ndim != 2 or not patterns.size:  # `Recording` refuses a wrong shape
        return
    count = patterns.shape[1]
    if "x" in axes:  # g(φ) becomes g(φ + π), whose harmonic m has the factor (-1)^m. For odd N, π is between samples.
        harmonics = np.fft.fftfreq(count, 1 / count).round()
        patterns = np.fft.ifft(np.fft.fft(patterns) * (-1.0) ** harmonics)
    if len(axes) == 1:  # and a reflection turns g(φ) into g(-φ)
        patterns = patterns[:, -np.arange(count)]
    arrays["antenna_patterns"] = patterns


def _settle_band(arrays: dict[str, Any], bins: int, sampled: bool) -> None:
    rate = arrays.pop("sample_rate", None)
    if sampled:
        if rate.shape or not 0 < rate < math.inf:
            raise ValueError("sample_rate must be one positive number")
        arrays["frequencies"] = np.fft.fftfreq(bins, 1 / rate)
    frequencies = arrays["frequencies"]
    if frequencies.ndim != 1 or not np.isfinite(frequencies).all():
        raise ValueError("frequencies must be a vector of finite numbers")
    band = np.ptp(frequencies)
    if band < LEAST_BAND:
        raise ValueError(f"frequencies span only {band:g} Hz; they must be in Hz, not MHz or GHz")
    absolute = frequencies.min() > band / 10
    if "carrier_frequency" not in arrays:
        if not absolute:
            raise ValueError("carrier_frequency is missing; give it with --value carrier_frequency=HZ, or use --name")
        arrays["carrier_frequency"] = np.asarray(frequencies.min() + band / 2)
    carrier = arrays["carrier_frequency"]
    if carrier.shape == () and 0 < carrier < LEAST_BAND:
        raise ValueError(f"carrier_frequency is {carrier:g} Hz; it must be in Hz, not MHz or GHz")
    if absolute and carrier.shape == ():
        arrays["frequencies"] = frequencies - carrier


def _used_bins(z: Stream) -> np.ndarray:
    """[F] whether a bin is no guard band, which is zero or NaN throughout the first ten heard snapshots."""
    used, seen = np.zeros(z.shape[2], bool), 0
    for k in range(len(z)):
        samples = z[k].reshape(*z.shape[1:3], -1)
        live = (np.isfinite(samples) & (samples != 0)).any((0, 2))
        used, seen = used | live, seen + int(live.any())
        if used.all() or seen == 10:
            break
    if not used.any():
        raise ValueError("z holds nothing but zeros and NaN")
    return used
