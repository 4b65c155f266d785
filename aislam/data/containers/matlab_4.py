"""MATLAB's v4: matrices one after another, each with five integers and its name before it.

SciPy's reader never returns if damage makes a size negative, so they are read here.
"""

import contextlib
import os
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from .content import Content, Index, in_memory, pour
from .field import Field
from .inflating import Plain
from .matlab import not_an_array

HEADER_BYTES = 20
NUMBERS = ("f8", "f4", "i4", "i2", "u2", "u1")
TEXT = 1
SPARSE = 2


@dataclass(frozen=True)
class _Header:
    stored: np.dtype
    kind: int
    shape: tuple[int, int]
    is_complex: bool
    name_bytes: int

    @property
    def part_bytes(self) -> int:
        """Of all real parts, after which come any imaginary ones."""
        return self.shape[0] * self.shape[1] * self.stored.itemsize


def _header(data: bytes) -> _Header | None:
    """The first integer has the decimal digits MOPT: byte order, zero, number type and kind of matrix."""
    for machine, order in enumerate("<>"):
        digits, rows, columns, is_complex, name_bytes = struct.unpack(f"{order}5i", data.ljust(HEADER_BYTES, b"\0"))
        number, kind = divmod(digits - 1000 * machine, 10)
        has_type = 0 <= number < len(NUMBERS) and kind <= SPARSE
        if has_type and min(rows, columns) >= 0 and is_complex in (0, 1) and 1 < name_bytes <= 256:
            return _Header(np.dtype(order + NUMBERS[number]), kind, (rows, columns), bool(is_complex), name_bytes)
    return None


def is_matlab_4(head: bytes) -> bool:
    """There is no signature, so this asks whether the file starts as a matrix does."""
    return _header(head[:HEADER_BYTES]) is not None


def matlab_4_fields(path: Path, files: contextlib.ExitStack) -> Iterator[Field]:
    """The matrices of a v4 file."""
    file = files.enter_context(open(path, "rb"))  # noqa: SIM115
    everything = Plain(file, 0, os.fstat(file.fileno()).st_size)
    at = 0
    while at < everything.length:
        header = _header(everything.read(at, HEADER_BYTES))
        if header is None:
            raise ValueError(f"no variable starts at byte {at}")
        name = everything.read(at + HEADER_BYTES, header.name_bytes).partition(b"\0")[0].decode(errors="replace")
        start = at + HEADER_BYTES + header.name_bytes
        at = start + header.part_bytes * (1 + header.is_complex)
        if at > everything.length:
            raise EOFError(f"{name} is not whole")
        yield Field(path, name, partial(_matrix, everything, start, header))


def _matrix(everything: Plain, start: int, header: _Header) -> Content | None:
    def fill(out: np.ndarray, index: Index) -> None:
        everything.file.seek(start)
        for part in (out.real, out.imag) if header.is_complex else (out,):
            pour(everything.file.read, header.stored, part.T)

    if header.kind == SPARSE:
        raise not_an_array("sparse")
    if not header.part_bytes:
        return None
    dtype = np.result_type(header.stored, np.complex64) if header.is_complex else header.stored.newbyteorder("=")
    content = Content(header.shape, dtype, fill)
    if header.kind == TEXT:
        return in_memory(np.asarray(content.read().astype(np.uint8).tobytes().decode("latin-1")))
    return content
