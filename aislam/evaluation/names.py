"""The names that a user gives to a study's methods, recordings and values."""

import difflib
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any
from urllib.parse import quote

from .fingerprints import fingerprint

LONGEST_FILE_NAME = 120  # characters, which leaves room for a seed and for the suffix of a draft


def unknown(kind: str, name: Any, known: Iterable[str]) -> str:
    """The message for a name that is not known, with the nearest one that is."""
    close = difflib.get_close_matches(str(name), list(known), 1)
    return f"unknown {kind} {name!r}" + (f"; did you mean {close[0]!r}?" if close else "")


def check_names(kind: str, names: Sequence[Any]) -> None:
    """There must be some, and each must be fit for a row of a table and for a file of its own."""
    if not names:
        raise ValueError(f"a study needs at least one {kind}")
    for name in names:
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise ValueError(f"the name of a {kind} must be one line of text, not {name!r}")
    folded = Counter(name.casefold() for name in names)
    for name in names:
        if folded[name.casefold()] > 1:
            raise ValueError(f"the {kind} {name!r} is named twice; names must differ in more than their case")


def file_name(text: str) -> str:
    """The text with percent escapes for what a file system might refuse. A long one ends in its fingerprint."""
    escaped = quote(text, safe="=,")
    return escaped if len(escaped) <= LONGEST_FILE_NAME else f"{escaped[: LONGEST_FILE_NAME - 13]}~{fingerprint(text)}"
