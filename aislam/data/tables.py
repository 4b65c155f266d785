"""The fields of a file other than z, as floats in their documented shapes."""

import warnings
from collections.abc import Mapping

import numpy as np

from .containers import Content
from .fills import OF_INTEGERS, without_fill_values
from .layout import Layout
from .ordering import LISTS
from .recording import SHAPES, real_or_complex
from .shapes import fit_any
from .truth import ON_ITS_OWN_CLOCK
from .units import GEODETIC, PLACES

Arrays = dict[str, np.ndarray]

MOST_NUMBERS = 1 << 27
COARSEST_PLACE = 0.02  # metres between two neighbouring floats
COARSEST_TIME = 0.05  # of a step, likewise
METRES_PER_DEGREE = 111e3
_MEASURED = ("orientations", "odometry", "true_positions", "true_orientations")


def read_table(name: str, content: Content) -> np.ndarray:
    """The whole field. If every element of a struct array repeats what does not go by step, that counts once."""
    real_or_complex(name, np.empty(0, content.dtype))  # which refuses another type before it is read
    if content.size > MOST_NUMBERS:
        raise ValueError(f"{name} of shape {list(content.shape)} is past the limit of {MOST_NUMBERS} numbers")
    array = without_fill_values(real_or_complex(name, content.read()))
    if content.dtype.kind == "i" and name in _MEASURED:
        array[array == OF_INTEGERS] = np.nan
    goes_by_step = name == "true_times" or SHAPES.get(name, ((),))[0][:1] == ("K",)
    if goes_by_step or not content.cells or not array.size:
        return array
    cells = array.reshape(-1, *array.shape[content.cells :])
    filled = cells[~np.isnan(cells).reshape(len(cells), -1).all(1)]
    is_repeated = len(filled) and (filled == filled[0]).all()
    is_list_of_numbers = cells[0].size == 1 and SHAPES.get(name, ((),)) != ((),)
    return np.asarray(filled[0]) if is_repeated and not is_list_of_numbers else array


def unit_of(content: Content) -> str | None:
    """As the file states it. NumPy's dates and durations have become seconds."""
    return {"M": "s since 1970-01-01", "m": "s"}.get(content.dtype.kind, content.unit)


def warn_of_rounding(arrays: Arrays, contents: Mapping[str, Content], units: Mapping[str, str]) -> None:
    """Says when single precision has cost large values, such as survey coordinates, the digits that matter."""
    for name, content in contents.items():
        values = arrays[name][np.isfinite(arrays[name])]
        if content.dtype.kind != "f" or values.size < 2 or name not in (*PLACES, "times"):
            continue
        rounding = np.abs(values).max() * float(np.finfo(content.dtype).eps) / 2
        if units.get(name) in GEODETIC:
            rounding *= METRES_PER_DEGREE
        unit = "s" if name == "times" else "m"
        allowed = COARSEST_TIME * np.ptp(values) / (values.size - 1) if name == "times" else COARSEST_PLACE
        if content.dtype.itemsize < 8 and rounding > allowed:
            warnings.warn(
                f"{name} is stored as {content.dtype}, which rounds it to about {rounding:.1g} {unit}; save it as"
                " float64, or from a nearer zero",
                stacklevel=2,
            )


def reshape(arrays: Arrays, sizes: Mapping[str, int], layout: Layout) -> None:
    """Adds and drops axes of length one, and transposes. `Recording` refuses what fits no shape."""
    if "true_times" in arrays:
        arrays["true_times"] = fit_any(arrays["true_times"], [(None,)])
    for name, array in arrays.items():
        if name in (*LISTS, "true_times"):
            continue
        clocks = [sizes]
        if name in ON_ITS_OWN_CLOCK and "true_times" in arrays:
            clocks.insert(0, {"K": arrays["true_times"].size})
        allowed = SHAPES.get(name, ((),))
        shapes = [tuple(own.get(a) if isinstance(a, str) else a for a in axes) for own in clocks for axes in allowed]
        if layout.points == "columns" and array.ndim == 2 and name in ("true_positions", "odometry", "walls"):
            array = array.T
        arrays[name] = fit_any(array, shapes)


def repeat_what_is_shared(arrays: Arrays, sizes: Mapping[str, int]) -> None:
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
