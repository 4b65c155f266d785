"""The dict in a file of `torch.save`: a pickle that describes each tensor, and a zip member for each storage."""

import math
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from .content import Content, Index, Unreadable, in_memory, pour
from .field import Field
from .pickles import Call, described
from .trees import Cells, Node, Struct, fields_under

LONGEST_PICKLE = 1 << 28  # bytes
_TYPES = {
    "torch.ComplexDoubleStorage": "c16",
    "torch.ComplexFloatStorage": "c8",
    "torch.DoubleStorage": "f8",
    "torch.FloatStorage": "f4",
    "torch.HalfStorage": "f2",
    "torch.LongStorage": "i8",
    "torch.IntStorage": "i4",
    "torch.ShortStorage": "i2",
    "torch.CharStorage": "i1",
    "torch.ByteStorage": "u1",
    "torch.BoolStorage": "?",
}


def torch_fields(path: Path, archive: zipfile.ZipFile, folder: str) -> Iterator[Field]:
    """The tensors and numbers of an archive that holds `folder` + "data.pkl"."""
    if archive.getinfo(f"{folder}data.pkl").file_size > LONGEST_PICKLE:
        raise Unreadable("is a pickle of more than 256 MiB; give torch.save tensors, and not arrays or lists")
    if not archive.getinfo(f"{folder}data.pkl").CRC:  # torch can be told to write none
        for member in archive.infolist():
            del member.CRC  # and zipfile then checks none
    is_big_endian = f"{folder}byteorder" in archive.namelist() and archive.read(f"{folder}byteorder") == b"big"
    saved = _Saved(archive, folder, ">" if is_big_endian else "<", lru_cache(1)(archive.read))
    root = described(archive.read(f"{folder}data.pkl"))
    if not isinstance(root, list) and not _items(root):
        raise Unreadable("is no dict; give torch.save a dict from the fields' names to tensors")
    yield from fields_under(path, "", partial(saved.node, root))


def _items(value: Any) -> dict[str, Any]:
    if isinstance(value, Call):
        return value.items
    return value if isinstance(value, dict) else {}


@dataclass(frozen=True)
class _Saved:
    archive: zipfile.ZipFile
    folder: str
    byte_order: str
    storage: Callable[[str], bytes]  # by its name. It keeps the last, since a list of tensors may all be views of one.

    def node(self, value: Any) -> Node:
        if items := _items(value):
            return Struct({key: partial(self.node, item) for key, item in items.items()})
        if isinstance(value, int | float | str):
            return in_memory(np.asarray(value))
        if isinstance(value, list | tuple):
            return Cells((len(value),), lambda number: self.node(value[number]))
        if value is None or isinstance(value, dict):
            return None
        name = value.name if isinstance(value, Call) else "object"
        if name == "torch._utils._rebuild_parameter":
            return self.node(value.arguments[0])
        if name == "torch._utils._rebuild_tensor_v2":
            return self._tensor(*value.arguments)
        raise Unreadable(f"is a pickled object ({name}), and aislam never unpickles; give torch.save a dense tensor")

    def _tensor(self, storage: Any, offset: int, shape: Any, strides: Any, *others: Any) -> Content:
        """A view of a storage. After its gradient's flag and hooks may come the marks of a lazy `conj` or `neg`."""
        _, kind, key, _, count = storage.key
        if kind.name not in _TYPES:
            raise Unreadable(f"is a tensor of {kind.name}, which NumPy lacks; save it as float32 or complex64")
        if not all(isinstance(number, int) and number >= 0 for number in (count, offset, *shape, *strides)):
            raise ValueError("its sizes are not whole numbers")
        stored = np.dtype(self.byte_order + _TYPES[kind.name])
        member = self.archive.getinfo(f"{self.folder}data/{key}")
        marks = _items(others[2]) if len(others) > 2 else {}
        slowest_first = sorted(range(len(shape)), key=lambda axis: -strides[axis])
        packed = {axis: math.prod(shape[a] for a in slowest_first[n + 1 :]) for n, axis in enumerate(slowest_first)}
        is_packed = all(strides[axis] == stride or shape[axis] == 1 for axis, stride in packed.items())

        def fill(out: np.ndarray, index: Index) -> None:
            if member.file_size != count * stored.itemsize:
                raise ValueError("its storage has another length")
            if is_packed and out.size == count:
                with self.archive.open(member) as file:
                    pour(file.read, stored, out.transpose(slowest_first))
            else:
                steps = [stride * stored.itemsize for stride in strides]
                out[...] = np.ndarray(shape, stored, self.storage(member.filename), offset * stored.itemsize, steps)
            if marks.get("conj"):
                np.conjugate(out, out=out)
            if marks.get("neg"):
                np.negative(out, out=out)

        return Content(tuple(shape), stored.newbyteorder("="), fill)
