"""Bytes at any place in a stretch of a file, be it plain or compressed with zlib."""

import bisect
import zlib
from dataclasses import dataclass
from typing import Any, BinaryIO

from .content import PIECE_BYTES

BOOKMARK_BYTES = 1 << 22  # inflated between two bookmarks, which take about 100 kB each
INPUT_BYTES = 1 << 14
HEADER_BYTES = 128  # inflated first. The pieces then double, so little is inflated past a header.


@dataclass
class Plain:
    """`length` bytes of a file, from `start`."""

    file: BinaryIO
    start: int
    length: int

    def read(self, at: int, count: int) -> bytes:
        """Exactly `count` bytes."""
        if at + count > self.length:
            raise EOFError("a variable ends early")
        self.file.seek(self.start + at)
        return self.file.read(count)

    def verify(self) -> None:
        """There is no checksum."""


@dataclass
class _Place:
    """How far the inflater is, in its output and its input."""

    given: int
    taken: int
    inflater: Any

    def copy(self) -> "_Place":
        return _Place(self.given, self.taken, self.inflater.copy())


class Inflated:
    """The same for the inflated bytes. It holds little of them, and goes back by bookmarks."""

    def __init__(self, packed: Plain) -> None:
        self._packed = packed
        self._place = _Place(0, 0, zlib.decompressobj())
        self._bookmarks = [self._place.copy()]
        self._held = b""  # the bytes just before the place
        self._is_verified = False

    def read(self, at: int, count: int) -> bytes:
        """Exactly `count` bytes."""
        self._go_near(at)
        pieces = []
        stop = at + count
        while at < stop:
            while at >= self._place.given:
                self._advance()
            first_held = self._place.given - len(self._held)
            pieces.append(self._held[at - first_held : stop - first_held])
            at += len(pieces[-1])
        return b"".join(pieces)

    def verify(self) -> None:
        """Inflates to the end, where zlib compares its checksum."""
        if not self._is_verified:
            self._go_near(max(self._bookmarks[-1].given, self._place.given))
        while not self._is_verified:
            self._advance()

    def _go_near(self, at: int) -> None:
        bookmark = self._bookmarks[bisect.bisect_right(self._bookmarks, at, key=lambda place: place.given) - 1]
        if at < self._place.given - len(self._held) or bookmark.given > self._place.given:
            self._place = bookmark.copy()
            self._held = b""

    def _advance(self) -> None:
        place = self._place
        if place.inflater.eof:
            raise EOFError("a variable ends early")
        data = self._packed.read(place.taken, min(INPUT_BYTES, self._packed.length - place.taken))
        inflated = place.inflater.decompress(data, min(PIECE_BYTES, HEADER_BYTES + place.given))
        if not data and not inflated and not place.inflater.eof:
            raise EOFError("a variable ends early")
        place.taken += len(data) - len(place.inflater.unconsumed_tail)
        place.given += len(inflated)
        self._held = self._held[-PIECE_BYTES:] + inflated  # headers are often read twice
        self._is_verified |= place.inflater.eof
        if place.given >= self._bookmarks[-1].given + BOOKMARK_BYTES and not place.inflater.eof:
            self._bookmarks.append(place.copy())
