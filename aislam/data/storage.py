"""Files that aislam writes: atomic, and marked with their kind and format version."""

import contextlib
import json
import os
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .containers import open_container

VERSIONS = {"recording": 3, "map": 4, "checkpoint": 5, "result": 5, "summary": 3, "trial": 4}
Pathlike = str | os.PathLike[str]


@contextlib.contextmanager
def atomic(path: Pathlike) -> Iterator[Path]:
    """A temporary path with the same suffix. It replaces `path` if the block ends well, and vanishes if not."""
    path = Path(path)
    draft = path.with_name(f".{path.stem}.{os.getpid()}.part{path.suffix}")
    try:
        yield draft
        with open(draft, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def writable_folder(folder: Pathlike) -> Path:
    """Makes the folder, and proves that files can be written there."""
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(f"{folder}: cannot write to this folder: {error.strerror}") from error
    return Path(folder)


def fresh_file(path: Pathlike, overwrite: bool) -> Path:
    """Proves that the file can be written, and that it replaces nothing unless `overwrite`."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; name a file")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; use --overwrite (overwrite=True in Python) to replace it")
    writable_folder(path.parent)
    return path


def check_version(path: Pathlike, kind: str, version: Any) -> int:
    """The version as a number. Refuses what a later aislam wrote."""
    number = np.asarray(version)
    if number.size != 1 or number.dtype.kind not in "iuf" or not number.item() >= 1:
        raise ValueError(f"{path}: format_version must be one positive number")
    if number.item() > VERSIONS[kind]:
        raise ValueError(
            f"{path}: format_version is {number.item():g}, but this aislam reads a {kind} up to version"
            f" {VERSIONS[kind]}; upgrade aislam"
        )
    return int(number.item())


def write_arrays(path: Pathlike, kind: str, arrays: Mapping[str, Any]) -> None:
    """Saves an .npz of plain arrays."""
    with atomic(path) as draft, open(draft, "wb") as file:
        np.savez(file, format=f"aislam {kind}", format_version=VERSIONS[kind], **arrays)


class Stored(dict[str, np.ndarray]):
    """A file's arrays. A missing one is an error that names the file."""

    path: Pathlike = ""
    version: int = 0

    def __missing__(self, name: str) -> np.ndarray:
        raise ValueError(f"{self.path}: the field {name} is missing")


def read_arrays(path: Pathlike, kind: str) -> Stored:
    """What `write_arrays` saved."""
    with contextlib.ExitStack() as files:
        fields = open_container(Path(path), files)
        if not {"format", "format_version"} <= set(fields) or str(fields.pop("format").read()) != f"aislam {kind}":
            raise ValueError(f"{path}: this is not an aislam {kind}")
        version = check_version(path, kind, fields.pop("format_version").read())
        stored = Stored({name: field.read() for name, field in fields.items()})
    stored.path = path
    stored.version = version
    return stored


def write_json(path: Pathlike, kind: str, content: Mapping[str, Any]) -> None:
    """Saves a JSON object."""
    marked = {"format": f"aislam {kind}", "format_version": VERSIONS[kind], **content}
    with atomic(path) as draft:
        draft.write_text(json.dumps(marked, indent=2, allow_nan=False) + "\n", encoding="utf-8")
