"""The arrays in an .npz, HDF5, MATLAB or torch file. They are known by name, and not touched until they are needed."""

import contextlib
import os
import stat
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

from .content import Content, in_memory
from .field import Field, reading
from .hdf5 import hdf5_fields, is_hdf5
from .matlab import is_matlab_5, matlab_5_fields
from .matlab_4 import is_matlab_4, matlab_4_fields
from .zips import zip_fields

__all__ = ["Content", "Field", "in_memory", "open_container"]

Reader = Callable[[Path, contextlib.ExitStack], Iterator[Field]]
_OTHER_FORMATS = {
    b"\x93NUMPY": "this .npy file holds one array; save it and the other fields together, with np.savez",
    b"\x80": "this is a pickle, or an old torch file, and aislam never unpickles; save the arrays with np.savez",
    b"CDF": "this is a classic netCDF file; convert it with `nccopy -k nc4`",
    b"\x1f\x8b": "this file is compressed with gzip; unpack it first",
    b"# Created by Octave": "this is Octave's text format; save it with `save -v7`",
    b"Octave-1-": "this is Octave's binary format; save it with `save -v7`",
    b"version https://git-lfs": "this is a pointer of Git LFS; fetch the file with `git lfs pull`",
}


def open_container(path: Path, files: contextlib.ExitStack) -> dict[str, Field]:
    """The file's fields, with those of groups and structs as "outer/inner". The content tells the format."""
    try:
        if stat.S_ISFIFO(os.stat(path).st_mode):
            raise ValueError(f"{path}: this is a pipe, which can be read only once; save it to a file first")
        with open(path, "rb") as file:
            reader = _reader_of(path, file)
    except OSError as error:
        raise type(error)(f"{path}: {error.strerror}") from error
    with reading(path, "its content"):
        return {field.name: field for field in reader(path, files)}


def _reader_of(path: Path, file: BinaryIO) -> Reader:
    head = file.read(128)
    if is_hdf5(file):  # first, since its user block may hold anything
        return hdf5_fields
    if head.startswith(b"PK"):
        return zip_fields
    if is_matlab_5(head):
        return matlab_5_fields
    if is_matlab_4(head):
        return matlab_4_fields
    for start, advice in _OTHER_FORMATS.items():
        if head.startswith(start):
            raise ValueError(f"{path}: {advice}")
    raise ValueError(f"{path}: " + ("this is not an .npz, HDF5, MATLAB or torch file" if head else "the file is empty"))
