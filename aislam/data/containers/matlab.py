"""MATLAB's v5, after MathWorks' "MAT-File Format". v6 and v7 are the same, the latter with compression.

SciPy's reader takes a struct whole, cannot list a file with an object in it, and may end the process on a damaged one.
So the format is read here.
"""

import contextlib
import math
import os
import struct
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np

from .content import Content, Index, Shape, Unreadable, in_memory, pour
from .field import Field
from .inflating import Inflated, Plain
from .trees import Cells, Node, Struct, fields_under

HEADER_BYTES = 128
LONGEST_NAMES = 1 << 20  # bytes of a shape, of a name, or of a struct's names
CHECKED_BYTES = 1 << 16  # A compressed variable up to this size is always verified, as damage may have changed its name

# Types of data elements
MATRIX = 14
COMPRESSED = 15
NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
ENCODINGS = {1: "latin-1", 2: "latin-1", 4: "utf-16", 16: "utf-8", 17: "utf-16", 18: "utf-32"}

# Classes of arrays
CELL = 1
STRUCT = 2
OBJECT = 3
CHAR = 4
OPAQUE = 17
CLASSES = {6: "f8", 7: "f4", 8: "i1", 9: "u1", 10: "i2", 11: "u2", 12: "i4", 13: "u4", 14: "i8", 15: "u8"}
OTHER_CLASSES = {5: "sparse", 16: "function_handle"}
IS_COMPLEX = 0x800

_CONVERSIONS = {
    "datetime": "posixtime(x)",
    "duration": "seconds(x)",
    "sparse": "full(x)",
    "table": "table2struct(x, ToScalar=true)",
    "gpuArray": "gather(x)",
}


def not_an_array(kind: str) -> Unreadable:
    """The refusal of a variable of this MATLAB class."""
    return Unreadable(f"is a MATLAB {kind}, and not a plain array; save {_CONVERSIONS.get(kind, 'numbers')} instead")


def is_matlab_5(head: bytes) -> bool:
    """Whether a file that starts so is of v5, or was of v7.3."""
    return head.startswith(b"MATLAB") or head[126:128] in (b"IM", b"MI")


def matlab_5_fields(path: Path, files: contextlib.ExitStack) -> Iterator[Field]:
    """The arrays of a v5 file."""
    file = files.enter_context(open(path, "rb"))  # noqa: SIM115
    everything = Plain(file, 0, os.fstat(file.fileno()).st_size)
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(everything.read(HEADER_BYTES - 4, 4))
    if order is None:
        raise ValueError("it has a MATLAB header, and no data of that version")
    is_octaves = b"Octave" in everything.read(0, HEADER_BYTES)
    at = HEADER_BYTES
    while at < everything.length:
        kind, length = struct.unpack(f"{order}II", everything.read(at, 8))
        source = (
            Inflated(Plain(file, at + 8, length)) if kind == COMPRESSED else Plain(file, at, everything.length - at)
        )
        variable = _Variable(source, order, is_octaves)
        if kind == MATRIX:
            length = variable.end(0) - 8
        if kind not in (MATRIX, COMPRESSED) or at + 8 + length > everything.length:
            raise EOFError(f"the variable at byte {at} is not whole")
        if name := variable.header(0).name:  # the data of all objects are in one variable with no name
            if length <= CHECKED_BYTES:
                _warn_if_damaged(path, name, source)
            yield from fields_under(path, name, cache(partial(variable.node, 0)))
        at += 8 + length


def _warn_if_damaged(path: Path, name: str, source: Plain | Inflated) -> None:
    try:
        source.verify()
    except Exception:
        warnings.warn(f"{path}: the variable {name!r} is damaged", stacklevel=2)


@dataclass(frozen=True)
class _Element:
    """A data element: its type, and where its data start and stop."""

    kind: int
    start: int
    stop: int

    @property
    def next(self) -> int:
        """Where the next element starts."""
        return _aligned(self.stop)


def _aligned(place: int) -> int:
    return place + -place % 8


@dataclass(frozen=True)
class _Header:
    """Of an array. `rest` is where the element after its name starts."""

    kind: int
    is_complex: bool
    shape: Shape
    name: str
    rest: int


@dataclass(frozen=True, eq=False)
class _Variable:
    """One variable's bytes, in which all places are counted."""

    source: Plain | Inflated
    order: str
    is_octaves: bool

    def end(self, at: int) -> int:
        """Of the array that starts here. Octave overstates the length of a small char matrix, and of what holds one."""
        matrix = self.element(at)
        if not self.is_octaves or matrix.start == matrix.stop:
            return matrix.stop
        header = self.header(at)
        if header.kind == CHAR:
            return self.element(header.rest).next
        if header.kind not in (CELL, STRUCT):
            return matrix.stop
        names, place = self._names(header) if header.kind == STRUCT else ([""], header.rest)
        for _ in range(math.prod(header.shape) * len(names)):
            if self.element(place).kind != MATRIX:
                raise ValueError("an array is not where it should be")
            place = self.end(place)
        return place

    def element(self, at: int) -> _Element:
        kind, length = struct.unpack(f"{self.order}II", self.source.read(at, 8))
        if kind >> 16:  # the short form, with up to four bytes of data inside its tag
            return _Element(kind & 0xFFFF, at + 4, at + 4 + (kind >> 16))
        return _Element(kind, at + 8, at + 8 + length)

    def data(self, element: _Element) -> bytes:
        if element.stop - element.start > LONGEST_NAMES:
            raise ValueError("a header is too long")
        return self.source.read(element.start, element.stop - element.start)

    def integers(self, element: _Element) -> list[int]:
        return np.frombuffer(self.data(element), f"{self.order}u4").tolist()

    def text(self, element: _Element) -> str:
        return self.data(element).decode(errors="replace")

    def header(self, at: int) -> _Header:
        flags = self.element(self.element(at).start)
        bits = self.integers(flags)[0]
        kind = bits & 0xFF
        after_flags = self.element(flags.next)
        shape = () if kind == OPAQUE else tuple(self.integers(after_flags))
        name = after_flags if kind == OPAQUE else self.element(after_flags.next)
        return _Header(kind, bool(bits & IS_COMPLEX), shape, self.text(name), name.next)

    def node(self, at: int) -> Node:
        """The array whose element starts here."""
        matrix = self.element(at)
        if matrix.kind != MATRIX:
            raise ValueError("an array is not where it should be")
        if matrix.start == matrix.stop:
            return None
        header = self.header(at)
        if header.kind == OPAQUE:  # the names of its type system and of its class follow
            raise not_an_array(self.text(self.element(self.element(header.rest).next)))
        if header.kind == OBJECT:
            raise not_an_array(self.text(self.element(header.rest)))
        if header.kind in OTHER_CLASSES:
            raise not_an_array(OTHER_CLASSES[header.kind])
        if not math.prod(header.shape):
            return None
        if header.kind == CELL:
            return Cells(header.shape, _Sequence(self, header.rest, matrix.stop).node)
        if header.kind == STRUCT:
            return self._struct(header, matrix.stop)
        return self._string(header) if header.kind == CHAR else self._numbers(header)

    def _names(self, header: _Header) -> tuple[list[str], int]:
        """Of a struct's members, and the place of the first value."""
        width_element = self.element(header.rest)
        names_element = self.element(width_element.next)
        (width,) = self.integers(width_element)
        padded = self.data(names_element)
        names = [padded[at : at + width].partition(b"\0")[0] for at in range(0, len(padded), max(width, 1))]
        return [name.decode(errors="replace") for name in names], names_element.next

    def _struct(self, header: _Header, stop: int) -> Struct:
        """Its elements follow one another, each with all of its members."""
        names, start = self._names(header)
        values = _Sequence(self, start, stop)

        def member(place: int) -> Node:
            if math.prod(header.shape) == 1:
                return values.node(place)
            return Cells(header.shape, lambda number: values.node(number * len(names) + place))

        return Struct({name: partial(member, place) for place, name in enumerate(names)})

    def _string(self, header: _Header) -> Content:
        element = self.element(header.rest)
        encoding = ENCODINGS[element.kind]
        if encoding in ("utf-16", "utf-32"):
            encoding += "-le" if self.order == "<" else "-be"
        return in_memory(np.asarray(self.data(element).decode(encoding, errors="replace")))

    def _numbers(self, header: _Header) -> Content:
        """All real parts come first, and then all imaginary ones. Each may be stored in a narrower type."""
        dtype = np.dtype(CLASSES[header.kind])

        def fill(out: np.ndarray, index: Index) -> None:
            if not header.is_complex:
                self._pour(header.rest, out)
            else:
                after_real = self._pour(header.rest, out.real)
                self._pour(after_real, out.imag)
            self.source.verify()

        return Content(header.shape, np.result_type(dtype, np.complex64) if header.is_complex else dtype, fill)

    def _pour(self, at: int, out: np.ndarray) -> int:
        """Fills `out` from the element here, and gives the place of the next."""
        element = self.element(at)
        stored = np.dtype(self.order + NUMBERS[element.kind])
        if element.stop - element.start != out.size * stored.itemsize:
            raise ValueError("its length is not that of its shape")
        place = element.start

        def read(count: int) -> bytes:
            nonlocal place
            place += count
            return self.source.read(place - count, count)

        pour(read, stored, out.T)
        return element.next


class _Sequence:
    """Arrays that follow one another. Their places are found only as far as they are needed."""

    def __init__(self, variable: _Variable, start: int, stop: int) -> None:
        self._variable = variable
        self._places = [start]
        self._stop = stop

    def node(self, number: int) -> Node:
        while len(self._places) <= number and self._places[-1] < self._stop:
            self._places.append(_aligned(self._variable.end(self._places[-1])))
        if number >= len(self._places) or self._places[number] >= self._stop:
            raise EOFError("it holds fewer arrays than it says")
        return self._variable.node(self._places[number])
