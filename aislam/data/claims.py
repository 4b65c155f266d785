"""A command's claims: on files of its own kind, on a folder that no other is using, and on input that stays put."""

import contextlib
import os
import stat
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from .drafts import Pathlike, target_of, writable_folder
from .marks import is_simulated, kind_of

_held: set[int] = set()  # the descriptors of the folders that this process has locked


def check_replaceable(
    path: Path, kind: str, inputs: Iterable[Pathlike] = (), is_own: Callable[[Path], bool] | None = None
) -> bool:
    """Whether there is a file at the path, past any links. Raises if it is one that must stay as it is.

    Args:
        kind: of the file to be written. It may replace one of that kind, or an empty one.
        inputs: the files that the command reads.
        is_own: knows the kind, if its files have no mark.
    """
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return False
    if stat.S_ISDIR(status.st_mode):
        raise IsADirectoryError(f"{path} is a folder, where a file is to be written; choose another name")
    if not stat.S_ISREG(status.st_mode):
        raise FileExistsError(f"{path} is a pipe or a device, where a file is to be written; choose another name")
    way_out = "Not even --overwrite replaces it; move it, or write elsewhere"
    for source in inputs:
        if os.path.exists(source) and path.samefile(source):
            alias = "" if Path(source) == path else f", as {source}"
            raise FileExistsError(f"{path} is an input of this command{alias}. {way_out}")
    if status.st_size and not (is_own(path) if is_own else kind_of(path) == kind):
        found = None if is_own else kind_of(path)
        what = f"aislam's {found}, not its {kind}" if found else f"no {kind} as aislam wrote it"
        raise FileExistsError(f"{path} exists, and is {what}. {way_out}")
    if not os.access(path, os.W_OK):
        raise PermissionError(f"{path} is write-protected; allow writing to it, or write elsewhere")
    return True


def fresh_file(path: Pathlike, overwrite: bool, kind: str, inputs: Iterable[Pathlike] = ()) -> Path:
    """Proves that a file of this kind can be written. It replaces nothing, or if `overwrite` one of its kind."""
    path = Path(path)
    if check_replaceable(path, kind, inputs) and not overwrite:
        raise FileExistsError(f"{path} exists; use --overwrite (overwrite=True in Python) to replace it")
    writable_folder(target_of(path).parent if path.is_symlink() else path.parent)
    return path


def fresh_simulation(path: Path, overwrite: bool) -> Path:
    """`fresh_file` for a simulated recording. A measured one that was saved through aislam is the user's own."""
    if check_replaceable(path, "recording"):
        check_replaceable(path, "simulated recording", is_own=is_simulated)
    return fresh_file(path, overwrite, "recording")


@contextlib.contextmanager
def locked(folder: Pathlike) -> Iterator[Path]:
    """Makes the folder, and keeps other runs and studies out of it.

    The lock is the system's own, on the folder itself, so it ends with its process and leaves no file. Where the
    system has none, the work goes on without one.
    """
    folder = writable_folder(folder)
    with contextlib.ExitStack() as stack:
        try:
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            _held.add(descriptor)
            stack.callback(_release, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise BlockingIOError(f"{folder} is in use by another run or study; wait, or write elsewhere") from None
        except (ImportError, OSError):
            pass
        yield folder


class Watch:
    """Notes the size and the time of change of some files. One that is deleted stays whole while it is open."""

    def __init__(self, paths: Iterable[Pathlike]) -> None:
        self._stamps = {Path(path).absolute(): _stamp(path) for path in paths}

    def __or__(self, other: "Watch") -> "Watch":
        both = Watch(())
        both._stamps = other._stamps | self._stamps
        return both

    def check(self, advice: str = "let its writer finish first") -> None:
        """Raises if any of them has changed since."""
        for path, stamp in self._stamps.items():
            if _stamp(path) not in (stamp, None):
                raise ValueError(f"{path}: the file has changed since it was opened; {advice}")


def _stamp(path: Pathlike) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


@contextlib.contextmanager
def unchanged(inputs: Iterable[Pathlike]) -> Iterator[None]:
    """Raises after the block if one of these files was written to meanwhile."""
    watch = Watch(inputs)
    yield
    watch.check("what has been written is of the file as it was read")


def _release(descriptor: int) -> None:
    if descriptor in _held:
        _held.remove(descriptor)
        os.close(descriptor)


def _release_all() -> None:
    """A forked worker shares its parent's locks, and would hold them after the parent's end."""
    for descriptor in list(_held):
        _release(descriptor)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_release_all)
