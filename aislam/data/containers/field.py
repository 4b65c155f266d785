"""A named array of a file. Whatever goes wrong in reading it names both."""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from .content import Content, Index, Unreadable

MOST_BYTES = 8 << 30  # of an array that is read whole


@contextlib.contextmanager
def reading(path: Path, name: str) -> Iterator[None]:
    """Turns any failure into a ValueError that names the file and its part."""
    try:
        yield
    except Unreadable as error:
        raise ValueError(f"{path}: {name} {error}") from error
    except MemoryError as error:
        raise MemoryError(f"{path}: there is not enough memory for {name}") from error
    except Exception as error:  # the parsers raise many kinds on a damaged file
        raise ValueError(f"{path}: {name} cannot be read; the file may be truncated or damaged ({error})") from error


@dataclass(frozen=True)
class Field:
    """One array of a file.

    Attributes:
        describe: reads its header, and gives None for one that stands for nothing.
        identity: what it shares with its other names, if it may have any.
        is_remote: whether it lies within cells, or in a group of another file.
    """

    path: Path
    name: str
    describe: Callable[[], Content | None]
    identity: Hashable = None
    is_remote: bool = False

    @cached_property
    def content(self) -> Content | None:
        """None for Python's None and MATLAB's []."""
        with reading(self.path, self.name):
            content = self.describe()
        if content is None:
            return None
        path = self.path
        name = self.name

        def fill(out: np.ndarray, index: Index) -> None:
            with reading(path, name):
                content.fill(out, index)

        return dataclasses.replace(content, fill=fill)

    def read(self) -> np.ndarray:
        """The whole array."""
        content = self.content
        if content is None:
            raise ValueError(f"{self.path}: {self.name} is empty")
        if content.size * content.dtype.itemsize > MOST_BYTES:
            raise ValueError(f"{self.path}: {self.name} of shape {list(content.shape)} is past the limit of 8 GiB")
        return content.read()

    def text(self) -> str | None:
        """The short string that it holds. Anything else gives None, also if it cannot be read."""
        with contextlib.suppress(ValueError):
            content = self.content
            if content is not None and content.size == 1 and content.dtype.itemsize <= 1024:
                return text_of(content.read())
        return None


def text_of(value: object) -> str | None:
    """A string, be it bytes or text. Of an array of strings, those that differ, with commas between."""
    array = np.asarray(value)
    if array.dtype.kind not in "OSU" or not array.size:
        return None
    items = [item.decode(errors="replace") if isinstance(item, bytes) else item for item in array.ravel().tolist()]
    return ", ".join(dict.fromkeys(items)) if all(isinstance(item, str) for item in items) else None
