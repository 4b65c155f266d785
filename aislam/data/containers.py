"""The arrays in an .npz, HDF5 or MATLAB file, known by their headers until they are read."""

import contextlib
import math
import pickletools
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

MOST_BYTES = 8 << 30  # of an array that is read whole
_PARTS = (("real", "imag"), ("r", "i"), ("re", "im"))


@contextlib.contextmanager
def _reading(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the parsers raise many kinds on a damaged file
        raise ValueError(f"{what} cannot be read; the file may be truncated or damaged ({error})") from error


@dataclass(frozen=True)
class Field:
    """One array of a file."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[tuple[slice, ...]], Any]
    streams: bool = False

    @property
    def kind(self) -> str:
        """NumPy's letter for the type that `read` returns."""
        return "c" if _complex_parts(self.dtype) else self.dtype.kind

    def read(self, index: tuple[slice, ...] | None = None) -> np.ndarray:
        """The whole array, or a part of one that streams."""
        if self.dtype.hasobject:
            raise ValueError(f"{self.path}: {self.name} holds objects; aislam reads plain arrays, and never unpickles")
        if index is None and math.prod(self.shape) * self.dtype.itemsize > MOST_BYTES:
            raise ValueError(f"{self.path}: {self.name} of shape {list(self.shape)} is past the limit of 8 GiB")
        with _reading(f"{self.path}: {self.name}"):
            array = np.asarray(self.fetch(index or (slice(None),) * len(self.shape)))
        if parts := _complex_parts(array.dtype):
            joined = np.empty(array.shape, np.result_type(array[parts[0]], np.complex64))
            joined.real, joined.imag = array[parts[0]], array[parts[1]]
            return joined
        return array


def _complex_parts(dtype: np.dtype) -> tuple[str, ...] | None:
    names = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    return next(((names[re], names[im]) for re, im in _PARTS if set(names) == {re, im}), None)


def in_memory(path: Path, name: str, array: np.ndarray) -> Field:
    """A field for an array that is already here."""
    return Field(path, name, array.shape, array.dtype, array.__getitem__)


def open_container(path: Path, files: contextlib.ExitStack) -> dict[str, Field]:
    """The file's fields, with those of groups and structs as "outer/inner". The content tells the format."""
    try:
        with open(path, "rb") as file:
            head = file.read(2056)
    except OSError as error:
        raise type(error)(f"{path}: {error.strerror}") from error
    if head.startswith(b"PK"):
        reader = _npz
    elif any(head.startswith(b"\x89HDF", offset) for offset in (0, 512, 1024, 2048)):
        reader = _hdf5
    elif head.startswith(b"MATLAB") or head[126:128] in (b"IM", b"MI"):
        reader = _matlab
    else:
        raise ValueError(f"{path}: " + ("this is not an .npz, HDF5 or MATLAB file" if head else "the file is empty"))
    with _reading(f"{path}: its content"):
        return {field.name: field for field in reader(path, files)}


def _npz(path: Path, files: contextlib.ExitStack) -> Iterator[Field]:
    archive = files.enter_context(zipfile.ZipFile(path))
    npy = np.lib.format

    def describe(member: str) -> Field | None:
        def fetch(_: tuple[slice, ...]) -> np.ndarray:
            with archive.open(member) as file:
                return npy.read_array(file, allow_pickle=False)

        with archive.open(member) as file:
            header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
            shape, _, dtype = header(file)
            if shape == () and dtype.hasobject and _is_pickled_none(file):
                return None
        return Field(path, member.removesuffix(".npy"), shape, dtype, fetch)

    return filter(None, (describe(member) for member in archive.namelist() if member.endswith(".npy")))


def _is_pickled_none(file: IO[bytes]) -> bool:
    """Whether `np.savez` was given None here, as for a field that is absent. The pickle is parsed, and never run."""
    longest = 512  # bytes; that of None has about 150
    try:
        opcodes = [opcode.name for opcode, _, _ in pickletools.genops(file.read(longest))]
    except ValueError:
        return False
    meaningful = [name for name in opcodes if name not in ("MEMOIZE", "BINPUT")]
    return meaningful[-6:] == ["EMPTY_LIST", "NONE", "APPEND", "TUPLE", "BUILD", "STOP"]


def _hdf5(path: Path, files: contextlib.ExitStack) -> Iterator[Field]:
    import h5py

    def describe(name: str, data: Any) -> Field:
        if "MATLAB_class" in data.attrs:  # MATLAB stores the axes in reverse
            return Field(path, name, data.shape[::-1], data.dtype, lambda index: data[index[::-1]].T, True)
        return Field(path, name, data.shape, data.dtype, data.__getitem__, True)

    root = files.enter_context(h5py.File(path, "r"))
    names = ["/"]
    root.visit(names.append)
    for name in (name for name in names if not name.startswith("#")):
        item = root[name]
        if isinstance(item, h5py.Dataset) and item.shape is not None and not item.attrs.get("MATLAB_empty"):
            yield describe(name, item)
        for key in (key for key in item.attrs if not key.startswith("MATLAB")):
            yield in_memory(path, f"{name}/{key}".lstrip("/"), np.asarray(item.attrs[key]))


def _matlab(path: Path, files: contextlib.ExitStack) -> Iterator[Field]:
    from scipy.io import loadmat, whosmat

    def members(name: str, value: Any) -> Iterator[Field]:
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            for inner in value.dtype.names:
                yield from members(f"{name}/{inner}", value[inner].item())
        elif isinstance(value, np.ndarray) and value.size:
            yield in_memory(path, name, value)

    file = files.enter_context(open(path, "rb"))  # noqa: SIM115
    for name, shape, kind in whosmat(file):
        if math.prod(shape) * 16 > MOST_BYTES:
            yield Field(path, name, shape, np.dtype(complex), lambda _: None)  # `read` refuses it by its shape
        elif kind not in ("cell", "char", "sparse", "function", "opaque", "object"):
            yield from members(name, loadmat(file, variable_names=[name])[name])
