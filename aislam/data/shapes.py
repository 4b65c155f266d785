"""Undoes what tools do to shapes: added and dropped axes of length one, and other orders."""

from collections.abc import Mapping
from itertools import permutations

import numpy as np

AXES = "KJFAB"
PARTS = "C"  # the axis of a real z that holds its real and imaginary parts


def fit(array: np.ndarray, shape: tuple[int | None, ...]) -> np.ndarray:
    """The array in this shape, if squeezing or reversing its axes gives that. None stands for one unknown size."""
    known = int(np.prod([size for size in shape if size is not None]))
    full = [array.size // max(known, 1) if size is None else size for size in shape]
    for candidate in (array, array.T):
        if candidate.squeeze().shape == tuple(size for size in full if size != 1):
            return candidate.reshape(full)
    return array


def fit_any(array: np.ndarray, shapes: list[tuple[int | None, ...]]) -> np.ndarray:
    """The array in the first of these shapes that it has, or failing that can be fitted to."""
    if array.shape in shapes:
        return array
    for shape in shapes:
        fitted = fit(array, shape)
        if len(shape) == fitted.ndim and all(n in (None, m) for n, m in zip(shape, fitted.shape, strict=True)):
            return fitted
    return array


def point_lists(name: str, array: np.ndarray, points: str | None) -> dict[str, np.ndarray]:
    """The ways to read a list of points, by whether they are its "rows" or its "columns"."""
    table = np.atleast_2d(array.squeeze())
    if table.ndim == 2 and len(table) > 1:
        ways = {"rows": table, "columns": table.T}
        ways = {key: way for key, way in ways.items() if way.shape[1] in (2, 3)}
        ways = {points: ways[points]} if points in ways else ways
    else:
        ways = {"single": table} if table.ndim == 2 and table.shape[1] in (2, 3) else {}
    if not ways:
        raise ValueError(f"{name} must be a list of points, [N, 2] or [N, 3], not {list(array.shape)}")
    return ways


def station_arrays(array: np.ndarray, points: str | None) -> dict[str, np.ndarray]:
    """The ways to read `station_antenna_positions`, each [J, B, d], or [1, B, d] for one array that serves all.

    Its points are "rows" in [J, B, d] and [B, d], and "columns" in [d, B, J] and [d, B].
    """
    table = array.squeeze()
    if table.ndim == 3:
        ways = {"rows": table, "columns": table.T}
    elif table.ndim == 2:
        ways = {"rows": table[None], "columns": table.T[None]}
    else:
        ways = {"single": table[None, None]} if table.ndim == 1 else {}
    ways = {key: way for key, way in ways.items() if way.shape[2] in (2, 3)}
    if not ways:
        raise ValueError(f"station_antenna_positions must be [J, B, d] or [B, d], d = 2 or 3, not {list(array.shape)}")
    return {points: ways[points]} if points in ways else ways


def axis_orders(shape: tuple[int, ...], sizes: dict[str, int | None], given: str | None) -> list[dict[str, int]]:
    """Each way to place those of the axes in `sizes` that are longer than one. The documented order wins if it fits."""
    places = [place for place, size in enumerate(shape) if size != 1]
    letters = "".join(axis for axis, size in sizes.items() if size != 1)
    if len(places) != len(letters):
        return []
    stated = None if given is None else "".join(a for a in given.upper() if a in letters)
    orders = ["".join(order) for order in permutations(letters)]
    orders = [o for o in orders if all(sizes[a] in (None, shape[p]) for a, p in zip(o, places, strict=True))]
    if stated is not None or letters in orders:
        orders = [order for order in orders if order == (letters if stated is None else stated)]
    return [dict(zip(order, places, strict=True)) for order in orders]


def in_file_order(block: np.ndarray, axes: str, order: Mapping[str, int], count: int) -> np.ndarray:
    """A view of a block with these `axes` that has `count` axes, the long ones where `order` says."""
    long_axes = [axis for axis in axes if axis in order]
    squeezed = block.squeeze(tuple(place for place, axis in enumerate(axes) if axis not in order))
    moved = squeezed.transpose([long_axes.index(axis) for axis in sorted(order, key=order.__getitem__)])
    return np.expand_dims(moved, tuple(place for place in range(count) if place not in order.values()))
