"""The groups, links and attributes of an HDF5 file. netCDF-4 and MATLAB v7.3 are such files."""

import contextlib
import dataclasses
import errno
import os
import warnings
from collections import Counter
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .content import Content, Unreadable, in_memory
from .datasets import DESCRIPTIVE, attribute, dataset_content
from .field import Field, text_of
from .matlab import not_an_array
from .trees import Cells, Node, Struct, content_of, fields_under

SIGNATURE = b"\x89HDF\r\n\x1a\n"
MOST_ALIASES = 4  # names under which one group is listed. Links may form a loop.
_MATLAB_ARRAYS = ("double", "single", "logical", "cell", "struct", "char", "canonical empty")


def is_hdf5(file: BinaryIO) -> bool:
    """The signature stands at byte 0, or after a user block of 512 bytes times a power of two."""
    size = os.fstat(file.fileno()).st_size
    at = 0
    while at < size:
        file.seek(at)
        if file.read(len(SIGNATURE)) == SIGNATURE:
            return True
        at = max(512, 2 * at)
    return False


def hdf5_fields(path: Path, files: contextlib.ExitStack) -> Iterator[Field]:
    """Every dataset and attribute, under each of its names."""

    root = files.enter_context(_opened(path))
    has_cells = "#refs#" in root  # MATLAB keeps them there
    listed: Counter[Any] = Counter()
    groups = [("", root["/"])]
    for prefix, group in groups:
        if "OCTAVE_NEW_FORMAT" in group.attrs:
            raise Unreadable("is in Octave's own layout; save it with `save -v7`")
        is_remote = group.id.fileno != root.id.fileno
        for field in _fields_of(path, prefix, group, has_cells):
            if isinstance(field, Field):
                yield dataclasses.replace(field, is_remote=True) if is_remote else field
                continue
            name, identity = field
            listed[identity] += 1
            if listed[identity] <= MOST_ALIASES:
                groups.append((f"{prefix}{name}/", group[name]))


def _fields_of(path: Path, prefix: str, group: Any, has_cells: bool) -> Iterator[Field | tuple[str, Any]]:
    """A group's own fields, and the name and the identity of each group in it."""
    import h5py

    yield from _attributes(path, prefix, group, ".")
    for key in group:
        if isinstance(key, bytes):  # a name that is not UTF-8
            yield Field(path, prefix + key.decode(errors="replace"), partial(_content, group, key))
            continue
        if key.startswith("#"):
            continue
        name = prefix + key
        header = _header(path, name, group, key)
        identity = header and (header.fileno, header.addr)
        if header and header.type == h5py.h5o.TYPE_GROUP and _matlab_class(group[key]) in (None, "struct"):
            yield key, identity
            continue
        if has_cells:
            yield from fields_under(path, name, cache(partial(_linked, group, key)))
        else:
            yield Field(path, name, partial(_content, group, key), identity)
        if header and getattr(header, "num_attrs", True):  # which an older h5py does not tell
            yield from _attributes(path, f"{name}/", group, key)


def _opened(path: Path) -> Any:
    import h5py

    try:
        return h5py.File(path.absolute(), "r")
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES) or "already open for write" in str(error):
            raise Unreadable(
                "is locked by a program that writes it; close it there. If that program died, run `h5clear -s` on it"
            ) from error
        raise


def _header(path: Path, name: str, group: Any, key: str) -> Any:
    """What HDF5 knows of an object without opening it, or None. A link may well lead nowhere."""
    import h5py

    try:
        return h5py.h5o.get_info(group.id, key.encode())
    except Exception:
        if isinstance(group.get(key, getlink=True), h5py.HardLink):
            warnings.warn(f"{path}: {name} is damaged, and nothing in it is read", stacklevel=2)
        return None


def _attributes(path: Path, prefix: str, group: Any, key: str) -> Iterator[Field]:
    """Those of the group's member `key`, or with "." its own."""
    import h5py

    def describe(name: str) -> Content | None:
        value = attribute(group[key], name)
        return None if value is None else in_memory(np.asarray(text_of(value) or value))

    owner = h5py.h5o.open(group.id, key.encode())
    names: list[bytes] = []
    h5py.h5a.iterate(owner, names.append)
    for name in (name.decode(errors="replace") for name in names):
        if not name.startswith(("MATLAB_", "_")) and name.lower() not in DESCRIPTIVE:
            yield Field(path, prefix + name, partial(describe, name), (hash(owner), name))


def _content(group: Any, key: str | bytes) -> Content | None:
    return content_of(_linked(group, key))


def _linked(group: Any, key: str | bytes) -> Node:
    import h5py

    try:
        item = group[key]
    except (KeyError, RuntimeError) as error:
        link = group.get(key, getlink=True)
        if isinstance(link, h5py.ExternalLink):
            raise Unreadable(f"is a link to {link.path} in {link.filename}, which cannot be opened") from error
        if isinstance(link, h5py.SoftLink):
            raise Unreadable(f"is a link to {link.path}, which is not there") from error
        raise
    return _node(item)


def _matlab_class(item: Any) -> str | None:
    return "sparse" if "MATLAB_sparse" in item.attrs else text_of(item.attrs.get("MATLAB_class"))


def _node(item: Any) -> Node:
    import h5py

    kind = _matlab_class(item)
    if kind is not None and kind not in _MATLAB_ARRAYS and not kind.startswith(("int", "uint")):
        raise not_an_array(kind)
    if isinstance(item, h5py.Group):
        return Struct({key: partial(_linked, item, key) for key in item})
    if not isinstance(item, h5py.Dataset) or item.shape is None or item.attrs.get("MATLAB_empty"):
        return None
    if h5py.check_ref_dtype(item.dtype):  # cells, or a member of a struct array. MATLAB's first axis is HDF5's last.
        references = cache(lambda: item[()].ravel())
        return Cells(item.shape[::-1], lambda number: _node(item.file[references()[number]]))
    content = dataset_content(item)
    if content is None or kind is None:
        return content
    if kind == "char":
        return in_memory(np.asarray("".join(map(chr, item[:256].ravel()))))
    return content.transposed()
