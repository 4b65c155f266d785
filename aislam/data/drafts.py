"""Writing that leaves the old file or the new one, and never a part of either."""

import contextlib
import errno
import glob
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

Pathlike = str | os.PathLike[str]
STEM = 40  # characters of a file's name that its draft's name keeps, so that a long one still fits


def target_of(path: Pathlike) -> Path:
    """The file that a path stands for, past any links. It need not exist."""
    return Path(os.path.realpath(path))


@contextlib.contextmanager
def _writing(path: Pathlike) -> Iterator[None]:
    """An error of the system gets the name of the file that was meant, since it has none, or a draft's."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise OSError(error.errno or errno.EIO, f"cannot be written: {cause}", os.fspath(path)) from error


class Drafts(contextlib.AbstractContextManager["Drafts"]):
    """New content for several files. None of them changes before `commit`, and no draft outlives the block.

    Attributes:
        written: the draft of each path.
    """

    def __init__(self) -> None:
        self.written: dict[Path, Path] = {}

    @contextlib.contextmanager
    def of(self, path: Pathlike) -> Iterator[Path]:
        """Where to write the path's new content: beside its target, and with its suffix."""
        path = Path(path)
        target = target_of(path)
        draft = target.with_name(f".{path.stem[:STEM]}.{secrets.token_hex(4)}.part{path.suffix[:STEM]}")
        self.written[path] = draft
        with _writing(path):
            yield draft
            with open(draft, "rb+") as file:
                os.fsync(file.fileno())
        with contextlib.suppress(OSError):  # the file may be new, or its filesystem may have no permissions
            shutil.copymode(target, draft)

    def commit(self) -> None:
        """Puts the drafts in their places, in the order in which they were written. A link stays a link."""
        for path, draft in self.written.items():
            with _writing(path):
                os.replace(draft, target_of(path))

    def __exit__(self, *_: object) -> None:
        for draft in self.written.values():
            with contextlib.suppress(OSError):
                draft.unlink()


@contextlib.contextmanager
def atomic(path: Pathlike) -> Iterator[Path]:
    """A temporary path with the same suffix. It replaces `path` if the block ends well, and vanishes if not."""
    with Drafts() as drafts:
        with drafts.of(path) as draft:
            yield draft
        drafts.commit()


def write_text(path: Pathlike, text: str) -> None:
    """In UTF-8, whatever the locale."""
    with atomic(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace")


def remove_drafts(path: Path) -> None:
    """Those that a killed process left of this file. The caller must hold the folder's lock."""
    stem = glob.escape(path.stem[:STEM])
    for dots in (".", ".."):  # a writer that was handed a draft makes a draft of that
        for draft in path.parent.glob(f"{dots}{stem}.*.part{path.suffix}"):
            draft.unlink(missing_ok=True)


def writable_folder(folder: Pathlike) -> Path:
    """Makes the folder, and proves that files can be written there."""
    try:
        target_of(folder).mkdir(parents=True, exist_ok=True)
        Path(folder).mkdir(parents=True, exist_ok=True)  # for a path with .. in it
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise OSError(f"{folder}: cannot write to this folder: {cause}") from error
    return Path(folder)
