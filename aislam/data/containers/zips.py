"""Zip archives: NumPy's .npz, and the files of `torch.save`."""

import contextlib
import math
import pickletools
import warnings
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from .content import Content, Index, Unreadable, pour, value_type
from .field import Field
from .torch_files import torch_fields

_DIRECTORY_ENTRY = b"PK\x01\x02"


def zip_fields(path: Path, files: contextlib.ExitStack) -> Iterator[Field]:
    """The fields of either kind of archive."""
    archive = files.enter_context(zipfile.ZipFile(path))
    _check_directory(archive)
    names = archive.namelist()
    if pickled := next((name for name in names if name.partition("/")[2] == "data.pkl"), None):
        yield from torch_fields(path, archive, pickled.removesuffix("data.pkl"))
        return
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            yield Field(path, member.filename.removesuffix(".npy"), partial(_npy, archive, member))


def _check_directory(archive: zipfile.ZipFile) -> None:
    """The directory has no checksum, and a flipped bit in it could hide a member. But each member repeats its name."""
    for member in archive.infolist():
        if _DIRECTORY_ENTRY in member.comment + member.extra:
            raise zipfile.BadZipFile(f"the entry of {member.filename} runs into the next")
        with contextlib.suppress(
            RuntimeError
        ):  # an unknown compression or a password, of a member that may be unneeded
            archive.open(member).close()


def _npy(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Content | None:
    npy = np.lib.format
    with archive.open(member) as file, warnings.catch_warnings(action="ignore"):  # NumPy warns of Python 2's headers
        header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, is_fortran, stored = header(file)
        start = file.tell()
        if stored.hasobject:
            if shape == () and _is_pickled_none(file):
                return None
            raise Unreadable("holds objects; aislam reads plain arrays, and never unpickles")
    if min(shape, default=0) < 0:
        raise ValueError("its shape is negative")

    def fill(out: np.ndarray, index: Index) -> None:
        if start + math.prod(shape) * stored.itemsize != member.file_size:
            raise ValueError("its length is not that of its shape")
        with archive.open(member) as file:  # which checks the CRC when the last byte is read
            file.read(start)
            pour(file.read, stored, out.T if is_fortran else out)

    return Content(shape, value_type(stored), fill)


def _is_pickled_none(file: IO[bytes]) -> bool:
    """Whether `np.savez` was given None here, as for a field that is absent. The pickle is parsed, and never run."""
    longest = 512  # bytes; that of None has about 150
    try:
        opcodes = [opcode.name for opcode, _, _ in pickletools.genops(file.read(longest))]
    except ValueError:
        return False
    meaningful = [name for name in opcodes if name not in ("MEMOIZE", "BINPUT")]
    return meaningful[-6:] == ["EMPTY_LIST", "NONE", "APPEND", "TUPLE", "BUILD", "STOP"]
