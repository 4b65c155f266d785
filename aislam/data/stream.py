"""Samples that stay in their file."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from .claims import Watch


class Stream:
    """Samples [K, J, F, ...] that stay in their file until a step, or a slice of steps, is indexed.

    Args:
        read: gives the steps from a start to a stop.
        block: how many steps are read at once, and held.
        watch: of the files that `read` reads.
        reopen: gives an equal stream. It is what is pickled, so that another process opens the file for itself.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        dtype: np.dtype,
        read: Callable[[int, int], np.ndarray],
        block: int,
        watch: Watch | None = None,
        reopen: "Callable[[], Stream] | None" = None,
    ) -> None:
        self.shape = shape
        self.dtype = dtype
        self.ndim = len(shape)
        self._read = read
        self._block = block
        self._watch = watch or Watch(())
        self._reopen = reopen
        self._held: dict[int, np.ndarray] = {}  # one block, by its number
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> np.ndarray:
        if isinstance(index, tuple):
            steps, *others = index
            if steps is Ellipsis:
                return np.asarray(self)[index]
            chosen = self[steps]
            return chosen[(slice(None), *others) if chosen.ndim == self.ndim else tuple(others)]
        if isinstance(index, list | np.ndarray) and np.ndim(index) == 1:
            return np.array([self[step] for step in np.arange(len(self))[index]], self.dtype).reshape(
                -1, *self.shape[1:]
            )
        if not isinstance(index, slice):
            number, row = divmod(range(len(self))[index], self._block)
            return self._block_of(number)[row].copy()
        steps = range(len(self))[index]
        samples = np.empty((len(steps), *self.shape[1:]), self.dtype)
        done = 0
        while done < len(steps):
            number, row = divmod(steps[done], self._block)
            rows = self._block_of(number)[row :: steps.step][: len(steps) - done]
            samples[done : done + len(rows)] = rows
            done += len(rows)
        return samples

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __deepcopy__(self, memo: Any) -> "Stream":
        return self  # it cannot be written to

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopened, (self._reopen, self._watch)

    def _block_of(self, number: int) -> np.ndarray:
        with self._lock:
            if number not in self._held:
                self._held.clear()
                try:
                    block = self._read(number * self._block, min(len(self), (number + 1) * self._block))
                finally:  # a change is also the best account of a failure
                    self._watch.check()
                self._held[number] = block
            return self._held[number]


def _reopened(reopen: Callable[[], Stream], watch: Watch) -> Stream:
    watch.check()
    return reopen()
