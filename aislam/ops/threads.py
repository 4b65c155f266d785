"""How many threads work uses.

A run is thousands of small operations. Threads that share one wait for each other at its end, and when a core is busy
that wait is a whole time slice. So a run takes one thread, and borrows the others only for work that is long.
"""

import contextlib
import contextvars
from collections.abc import Iterator

import torch

LONG = 2.5e7  # entries of Gram matrices that take a core about 10 ms
_SPARE = contextvars.ContextVar[int | None]("spare", default=None)  # the caller's count, inside `one_thread`


@contextlib.contextmanager
def one_thread(spare: int | None = None) -> Iterator[None]:
    """Runs torch on one thread, and leaves the caller's setting as it was. Long work gets `spare`, or the caller's."""
    token = _SPARE.set(spare or spare_threads())
    try:
        with _threads(1):
            yield
    finally:
        _SPARE.reset(token)


def spare_threads() -> int:
    """How many threads long work may take."""
    return _SPARE.get() or torch.get_num_threads()


def all_threads() -> contextlib.AbstractContextManager[None]:
    """Gives a block inside `one_thread` the caller's threads again."""
    return _threads(spare_threads())


def kernel_threads(entries: int) -> int:
    """For a kernel that makes so many entries of Gram matrices."""
    spare = _SPARE.get()
    return torch.get_num_threads() if spare is None else max(1, min(spare, int(entries / LONG)))


@contextlib.contextmanager
def _threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    if count == before:
        yield
        return
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
