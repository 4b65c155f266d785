"""Memory with checks of bounds and alignment, and a search for accesses that no barrier orders."""

import ctypes
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray as Array

from .syntax import Instruction

POISON = np.uint64(0x7FF7A5A5_7FF7A5A5)  # NaN in both precisions, and far out of bounds as an index
WINDOW = 40  # bits of an address that are an offset; the rest number the region
SPACES = {"shared": 1, "local": 2, "param": 3}  # the numbers of their regions. Global arrays have the later ones


class Fault(Exception):
    """The kernel did something that is an error, or undefined, on a GPU."""


class Access(NamedTuple):
    """One execution of one instruction. Each array has an element for each thread that took part."""

    instruction: Instruction
    writes: bool
    width: int
    offsets: Array
    stamps: Array  # columns of `Threads.stamps`


class Region:
    """One array in global memory, or a copy of `size` bytes for each block or thread."""

    def __init__(self, name: str, data: Array, size: int, skew: int = 0) -> None:
        self.name = name
        self.data = data
        self.size = size
        self.skew = skew  # its address modulo 256
        self.log: list[Access] = []
        self.written: Array | None = None  # which bytes have been, where memory starts as poison

    @classmethod
    def poisoned(cls, name: str, size: int, copies: int) -> "Region":
        words = copies * round_up(size, 128) // POISON.itemsize
        region = cls(name, np.full(words, POISON).view(np.uint8), size)
        region.written = np.zeros(len(region.data), bool)
        return region

    def locate(self, addresses: Array, width: int, copy: Array | None) -> Array:
        """Offsets into `data`."""
        offsets = addresses - self.skew
        if offsets.min() < 0 or offsets.max() + width > self.size:
            worst = offsets.min() if offsets.min() < 0 else offsets.max()
            raise Fault(f"out of bounds: {width} bytes at {worst} in {self.name}, which has {self.size}")
        if (addresses % width).any():
            raise Fault(f"misaligned: {width} bytes in {self.name}")
        return offsets if copy is None else offsets + copy * round_up(self.size, 128)

    def check_races(self) -> None:
        """Raises if a write and another thread's access to the same byte could come in either order."""
        log = self.log
        self.log = []
        if not any(access.writes for access in log):
            return
        # Each access is cut into grains, and the arrays below have an element for each grain of each thread.
        grain = min(access.width for access in log)
        places = np.concatenate([(a.offsets[:, None] // grain + np.arange(a.width // grain)).ravel() for a in log])
        block, warp, thread, block_time, warp_time = np.hstack([a.stamps.repeat(a.width // grain, 1) for a in log])
        event = np.arange(len(log)).repeat([len(a.offsets) * (a.width // grain) for a in log])
        writes = np.flatnonzero(np.array([access.writes for access in log])[event])
        for between, who, time in (("blocks", block, 0), ("warps", warp, block_time), ("threads", thread, warp_time)):
            if clash := _clash(places + time * len(self.data), writes, who, event):
                first, second = (log[number].instruction for number in clash)
                raise Fault(f"race between {between} in {self.name}: {first} and {second}")


def _clash(keys: Array, writes: Array, who: Array, event: Array) -> tuple[int, int] | None:
    """Two events with the same key, a place between two barriers, of which the first writes and is another's."""
    ordered = writes[np.argsort(keys[writes], kind="stable")]
    first_writes = np.searchsorted(keys[ordered], keys, "left")
    last_writes = np.searchsorted(keys[ordered], keys, "right") - 1
    for at in (first_writes, last_writes):
        rival = ordered[at.clip(0, len(ordered) - 1)]
        # Threads of one store that write one place have been seen to write the same value.
        clashes = (keys[rival] == keys) & (who[rival] != who) & (event[rival] != event)
        if clashes.any():
            return event[rival[clashes.argmax()]], event[clashes.argmax()]
    return None


class AddressSpace:
    """The regions of a launch, by number."""

    def __init__(self) -> None:
        self.regions: dict[int, Region] = {}
        self._numbers: dict[tuple[int, int], int] = {}  # by the real address and the size

    def map(self, name: str, array: Any) -> int:
        """An address far from every other array's, as well aligned as the real one. The same array gets the same."""
        data = _bytes_of(array)
        skew = data.ctypes.data % 256
        number = self._numbers.setdefault((data.ctypes.data, len(data)), len(SPACES) + 1 + len(self._numbers))
        self.regions.setdefault(number, Region(name, data, len(data), skew))
        return (number << WINDOW) + skew


def round_up(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple


def _bytes_of(x: Any) -> Array:
    """The memory from the first element of an array or a tensor to its last."""
    if isinstance(x, Array):
        start = x.ctypes.data
        size = x.itemsize
        strides = x.strides
    else:
        start = x.data_ptr()
        size = x.element_size()
        strides = tuple(stride * size for stride in x.stride())
    if not all(x.shape):
        return np.zeros(0, np.uint8)
    extent = size + sum((length - 1) * stride for length, stride in zip(x.shape, strides, strict=True))
    return np.ctypeslib.as_array((ctypes.c_uint8 * extent).from_address(start))
