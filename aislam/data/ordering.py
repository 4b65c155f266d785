"""Which of a file's axes are which. The lists of points are read along with z, since their lengths are J, A and B."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from .containers import Content
from .layout import Layout
from .shapes import PARTS, axis_orders, point_lists, station_arrays

LISTS = ("station_positions", "antenna_positions", "station_antenna_positions")
Arrays = dict[str, np.ndarray]
Sizes = dict[str, int | None]


def settle_axes(z: Content, arrays: Arrays, layout: Layout, bins: int | None) -> tuple[dict[str, int], Arrays]:
    """The place of each long axis in z, and the lists of points in their documented form.

    Args:
        bins: F, or None if only z tells it.
    """
    shape = z.shape
    if z.dtype.kind not in "cfi":
        raise ValueError(f"z must be complex, or its parts floats or signed integers, and not {z.dtype}")
    if arrays["times"].squeeze().ndim > 1:
        raise ValueError(f"times must be a vector of seconds, not {list(arrays['times'].shape)}, as rows of dates are")
    parts: Sizes = {} if z.dtype.kind == "c" else {PARTS: 2}
    z_axes = layout.z_axes
    if parts and z_axes and PARTS not in z_axes.upper():
        z_axes += PARTS
    readings = []
    tried = []
    for lists in _readings_of_lists(arrays, layout):
        sizes: Sizes = {"K": arrays["times"].size, "J": len(lists["station_positions"]), "F": bins}
        sizes["A"] = len(lists["antenna_positions"])
        if "station_antenna_positions" in lists:
            sizes["B"] = lists["station_antenna_positions"].shape[1]
        tried.append(sizes)
        readings += [(order, lists) for order in axis_orders(shape, sizes | parts, z_axes)]
    if not tried:
        raise ValueError(
            f"station_antenna_positions has shape {list(arrays['station_antenna_positions'].shape)}, but must be"
            f" [B, d], or [J, B, d] for the J station_positions of shape {list(arrays['station_positions'].shape)}"
        )
    if not readings and parts:
        raise ValueError(
            f"z must be complex, or have an axis of 2 for its real and imaginary parts, beside {_counts(tried[0])}. It"
            f" is {z.dtype} of shape {list(shape)}. If the parts are two variables, say --name z=REAL,IMAGINARY"
        )
    if not readings:
        cells = f". Its first {z.cells} axes are those of a cell or struct array" if z.cells else ""
        raise ValueError(_misfit(shape, tried[0], z_axes) + cells)
    if len(readings) > 1:
        options = sorted({"".join(order) for order, _ in readings})
        flag = f"--z-axes {' or '.join(options)}" if len(options) > 1 else "--points rows or columns"
        raise ValueError(f"z has shape {list(shape)}, which can be read in more than one way; say {flag}")
    return readings[0]


def _readings_of_lists(arrays: Arrays, layout: Layout) -> Iterator[Arrays]:
    """Each way to read the lists of points in which they agree on J."""
    lists = {name: point_lists(name, arrays[name], layout.points) for name in LISTS[:2]}
    if "station_antenna_positions" in arrays:
        lists["station_antenna_positions"] = station_arrays(arrays["station_antenna_positions"], layout.points)
    transposed = any(list(ways) == ["columns"] for ways in lists.values())
    for name, ways in lists.items():
        if len(ways) == 2 and ways["rows"].shape == ways["columns"].shape:
            if transposed or _truth_is_transposed(arrays):
                raise ValueError(f"{name} is square, and other lists are transposed; say --points columns or rows")
            del ways["columns"]

    for chosen in product(*(ways.values() for ways in lists.values())):
        reading = dict(zip(lists, chosen, strict=True))
        offsets = reading.get("station_antenna_positions")
        if offsets is None:
            yield reading
            continue
        stations = len(reading["station_positions"])
        if len(offsets) in (1, stations):
            yield reading | {"station_antenna_positions": np.broadcast_to(offsets, (stations, *offsets.shape[1:]))}
        if stations > 1 and offsets.shape[:2] == (1, stations):  # or [J, 1, d], less its axis of length one
            yield reading | {"station_antenna_positions": offsets.swapaxes(0, 1)}


def _truth_is_transposed(arrays: Arrays) -> bool:
    steps = arrays.get("true_times", arrays["times"]).size
    shape = arrays.get("true_positions", np.empty(0)).shape
    return shape in ((2, steps), (3, steps)) and shape[0] != steps


def _counts(sizes: Sizes) -> str:
    counted = ["times", "station_positions", "frequencies", "antenna_positions", "station_antenna_positions"]
    counts = [
        f"{axis} = {'any number of' if size is None else size} {name}"
        for (axis, size), name in zip(sizes.items(), counted, strict=False)
    ]
    return f"{', '.join(counts[:-1])} and {counts[-1]}"


def _misfit(shape: tuple[int, ...], sizes: Sizes, z_axes: str | None) -> str:
    """Says that z does not fit these sizes, and whether an array at the stations is the likely cause."""
    order = f"the order {z_axes} of " if z_axes else ""
    message = f"z has shape {list(shape)}, which does not fit {order}{_counts(sizes)}"
    spare_axes = sum(size != 1 for size in shape) - sum(size != 1 for size in sizes.values())
    if "B" not in sizes and spare_axes > 0:
        return f"{message}. If the stations have arrays, their axis B needs station_antenna_positions [J, B, d]"
    if "B" in sizes and spare_axes < 0:
        return f"{message}. If z has no axis B, use --value station_antenna_positions=null"
    return message
