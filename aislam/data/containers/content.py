"""An array that is still in its file, and the ways to read one in pieces."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

Shape = tuple[int, ...]
Index = tuple[slice, ...]  # a start and a stop for every axis

PIECE_BYTES = 1 << 18  # that are read at once
PART_NAMES = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"), ("i", "q"))


class Unreadable(ValueError):
    """A sound part of a file that aislam cannot take. The message goes on from that part's name: "holds text"."""


@dataclass(frozen=True)
class Content:
    """What a header says of an array.

    Attributes:
        dtype: of the values, once parts are joined and scales applied.
        fill: `fill(out, index)` writes that part of the array to `out`, which may have any strides and a wider type.
            So the samples are copied once, to where they stay.
        chunks: the shape of the pieces that can be read by themselves. With None, only the whole can.
        unit: as the file spells it.
        cells: how many leading axes come from a cell or struct array.
        files: any others that hold its values.
    """

    shape: Shape
    dtype: np.dtype
    fill: Callable[[np.ndarray, Index], None]
    chunks: Shape | None = None
    unit: str | None = None
    cells: int = 0
    files: tuple[Path, ...] = ()

    @property
    def size(self) -> int:
        """The number of values."""
        return math.prod(self.shape)

    def read(self, index: Index | None = None) -> np.ndarray:
        """The whole array, or a part of one that has chunks."""
        index = whole(self.shape) if index is None else index
        out = np.empty([part.stop - part.start for part in index], self.dtype)
        self.fill(out, index)
        return out

    def transposed(self) -> "Content":
        """With its axes in reverse."""

        def fill(out: np.ndarray, index: Index) -> None:
            self.fill(out.T, index[::-1])

        return dataclasses.replace(self, shape=self.shape[::-1], fill=fill, chunks=self.chunks and self.chunks[::-1])


def whole(shape: Shape) -> Index:
    """The index of everything."""
    return tuple(slice(0, size) for size in shape)


def view(array: np.ndarray, index: tuple[int | slice, ...]) -> np.ndarray:
    """`array[index]`, which can be written to even if it is one value."""
    with_the_rest: Any = (*index, ...)
    return array[with_the_rest]


def in_memory(array: np.ndarray) -> Content:
    """The content of an array that is already here."""

    def fill(out: np.ndarray, index: Index) -> None:
        out[...] = joined(array)

    return Content(array.shape, value_type(array.dtype), fill)


def tile_shape(shape: Shape, chunks: Shape, most: int) -> Shape:
    """Of as many whole chunks as make `most` values, and of one at least. It grows from the last axis."""
    tile = [max(1, min(chunk, size)) for chunk, size in zip(chunks, shape, strict=True)]
    for axis in reversed(range(len(shape))):
        tile[axis] = max(1, min(shape[axis], tile[axis] * max(1, most // math.prod(tile))))
        if tile[axis] < shape[axis]:
            break
    return tuple(tile)


def tiles(shape: Shape, tile: Shape) -> Iterator[Index]:
    """The parts of an array of this shape, in C order."""
    if 0 in shape:
        return
    for corner in itertools.product(*(range(0, size, step) for size, step in zip(shape, tile, strict=True))):
        yield tuple(slice(at, min(at + step, size)) for at, step, size in zip(corner, tile, shape, strict=True))


def pour(read: Callable[[int], bytes], stored: np.dtype, out: np.ndarray) -> None:
    """Fills `out` in C order with the next values of the type `stored`. `read(n)` gives the next n bytes."""
    if not stored.itemsize:
        return
    for index in tiles(out.shape, tile_shape(out.shape, (1,) * out.ndim, PIECE_BYTES // stored.itemsize)):
        target = view(out, index)
        target[...] = joined(np.frombuffer(read(target.size * stored.itemsize), stored).reshape(target.shape))


def complex_parts(dtype: np.dtype) -> tuple[str, str] | None:
    """The names of the real and the imaginary member, if these are all that a compound type has, and are signed."""
    if not dtype.names or any(dtype[name].kind not in "if" for name in dtype.names):
        return None
    names = {name.lower(): name for name in dtype.names}
    return next(((names[real], names[imag]) for real, imag in PART_NAMES if set(names) == {real, imag}), None)


def value_type(stored: np.dtype) -> np.dtype:
    """The type that `joined` gives, in this machine's byte order."""
    if parts := complex_parts(stored):
        return np.result_type(stored[parts[0]], stored[parts[1]], np.complex64)
    return stored.newbyteorder("=")


def joined(array: np.ndarray) -> np.ndarray:
    """Complex numbers of a compound of their parts. Any other array stays as it is."""
    parts = complex_parts(array.dtype)
    if parts is None:
        return array
    values = np.empty(array.shape, value_type(array.dtype))
    values.real = array[parts[0]]
    values.imag = array[parts[1]]
    return values
