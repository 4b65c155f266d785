"""Steps in linear time and little memory, from a dataset whose chunks each span many steps."""

import dataclasses
import os
import tempfile
import weakref
from typing import IO

import numpy as np

from .containers.content import Content, Index, tile_shape, tiles

BOX_BYTES = 1 << 24


class Spool:
    """A chunk can only be read whole, so each is read once, and written to a temporary file with its steps first.

    A slab is as many steps as a chunk spans. It is cut into boxes of whole chunks, which are spooled when first needed.
    """

    def __init__(self, content: Content, step_axis: int) -> None:
        assert content.chunks is not None
        self._content = content
        self._axis = step_axis
        self._span = content.chunks[step_axis]
        slab = _replaced(content.shape, step_axis, self._span)
        self._boxes = list(tiles(slab, tile_shape(slab, content.chunks, BOX_BYTES // content.dtype.itemsize)))
        self._process = -1  # that made the file. A forked one makes its own.
        self._file: IO[bytes]
        self._places: dict[tuple[int, int], int] = {}  # by slab and box

    @property
    def content(self) -> Content:
        """The same values, which may be read by any steps, with all of the other axes."""
        return dataclasses.replace(self._content, fill=self._fill)

    def _fill(self, out: np.ndarray, index: Index) -> None:
        wanted = index[self._axis]
        for slab in range(wanted.start // self._span, (wanted.stop - 1) // self._span + 1):
            first = slab * self._span
            start = max(wanted.start, first)
            stop = min(wanted.stop, first + self._span)
            for number, box in enumerate(self._boxes):
                steps = slice(start - wanted.start, stop - wanted.start)
                target = np.moveaxis(out[_replaced(box, self._axis, steps)], self._axis, 0)
                step_bytes = target[0].size * self._content.dtype.itemsize
                place = self._place_of(slab, number)
                self._file.seek(place + (start - first) * step_bytes)
                data = self._file.read((stop - start) * step_bytes)
                target[...] = np.frombuffer(data, self._content.dtype).reshape(target.shape)

    def _place_of(self, slab: int, number: int) -> int:
        try:
            if self._process != os.getpid():
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, self._file.close)
                self._process = os.getpid()
                self._places = {}
            if (slab, number) not in self._places:
                steps = slice(slab * self._span, min((slab + 1) * self._span, self._content.shape[self._axis]))
                values = self._content.read(_replaced(self._boxes[number], self._axis, steps))
                place = self._file.seek(0, os.SEEK_END)
                self._file.write(np.ascontiguousarray(np.moveaxis(values, self._axis, 0)).data)
                self._file.flush()
                self._places[slab, number] = place
        except OSError as error:
            raise OSError(
                f"{tempfile.gettempdir()}: z's chunks span {self._span} steps, so it is reordered in this folder, which"
                f" failed: {error.strerror}. Set TMPDIR to another, or save z with fewer steps in a chunk"
            ) from error
        return self._places[slab, number]


def _replaced(entries: tuple, place: int, entry: object) -> tuple:
    return (*entries[:place], entry, *entries[place + 1 :])
