"""Files that aislam writes: atomic, and marked with their kind and format version."""

import contextlib
import json
import os
import struct
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .claims import fresh_file
from .containers import open_container
from .drafts import Pathlike, atomic, write_text

__all__ = ["Pathlike", "atomic", "fresh_file"]  # which writers take from here, with the rest

VERSIONS = {"recording": 3, "map": 4, "checkpoint": 6, "result": 5, "summary": 4, "trial": 4}
_END_RECORD = struct.Struct("<4s6xH10x")  # of a zip file: its signature, and how many members there are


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


class Stored(dict[str, Any]):
    """A file's arrays, or the entries of its JSON. A missing one is an error that names the file."""

    path: Pathlike = ""
    version: int = 0

    def __missing__(self, name: str) -> Any:
        raise ValueError(f"{self.path}: the field {name} is missing")


def stored_as(path: Pathlike, version: int, fields: Mapping[str, Any]) -> Stored:
    """The fields, as those of this file."""
    stored = Stored(fields)
    stored.path = path
    stored.version = version
    return stored


@contextlib.contextmanager
def interpreting(path: Pathlike) -> Iterator[None]:
    """For code that takes a stored file's fields to be as aislam wrote them. Its errors name the file."""
    try:
        yield
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        if isinstance(error, ValueError) and str(error).startswith(str(path)):
            raise
        raise ValueError(f"{path}: the file is damaged, or was changed by hand ({error})") from error


def read_arrays(path: Pathlike, kind: str) -> Stored:
    """What `write_arrays` saved, if all of it is there and passes its checksums."""
    with contextlib.ExitStack() as files:
        fields = open_container(Path(path), files)
        if not {"format", "format_version"} <= set(fields) or str(fields.pop("format").read()) != f"aislam {kind}":
            raise ValueError(f"{path}: this is not an aislam {kind}")
        version = check_version(path, kind, fields.pop("format_version").read())
        _check_whole(path)
        return stored_as(path, version, {name: field.read() for name, field in fields.items()})


def _check_whole(path: Pathlike) -> None:
    """A zip file's directory has no checksum, and damage there can hide a member that a reader takes for optional.

    Opening a member compares its name there with that in its own header, and the end record counts the members.
    """
    try:
        with open(path, "rb") as file, zipfile.ZipFile(file) as archive:
            if (spoiled := archive.testzip()) is not None:
                raise ValueError(f"{spoiled!r} fails its check")
            file.seek(-_END_RECORD.size - len(archive.comment), os.SEEK_END)
            signature, count = _END_RECORD.unpack(file.read(_END_RECORD.size))
            if signature == b"PK\5\6" and count != len(archive.namelist()):
                raise ValueError(f"it lists {len(archive.namelist())} of {count} fields")
    except Exception as error:  # zipfile raises many kinds on a damaged file
        raise ValueError(f"{path}: the file is damaged ({error})") from error


def write_json(path: Pathlike, kind: str, content: Mapping[str, Any]) -> None:
    """Saves a JSON object. NaN and infinity, which JSON lacks, become null."""
    marked = {"format": f"aislam {kind}", "format_version": VERSIONS[kind], **content}
    finite = json.loads(json.dumps(marked), parse_constant=lambda _: None)
    write_text(path, json.dumps(finite, indent=2) + "\n")


def read_json(path: Pathlike, kind: str) -> Stored:
    """What `write_json` saved."""
    with interpreting(path):
        content = json.loads(Path(path).read_bytes())
        if content.get("format") != f"aislam {kind}":
            raise ValueError(f"{path}: this is not an aislam {kind}")
        return stored_as(path, check_version(path, kind, content.get("format_version")), content)
