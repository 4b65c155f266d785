"""Files that aislam writes: atomic, and marked with their kind and format version."""

import contextlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .claims import fresh_file
from .containers import open_container
from .drafts import Pathlike, atomic, write_text

__all__ = ["Pathlike", "atomic", "fresh_file"]  # which writers take from here, with the rest

VERSIONS = {"recording": 3, "map": 5, "checkpoint": 6, "result": 5, "summary": 4, "trial": 4}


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
        return stored_as(path, version, {name: field.read() for name, field in fields.items()})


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
