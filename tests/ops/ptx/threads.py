"""The threads of several blocks, and their registers."""

import math
from collections.abc import Sequence

import numpy as np
from numpy import ndarray as Array

from .memory import POISON, round_up
from .syntax import I64, PRED, U32, Kernel, Unsupported, literal

Mask = Array | None  # of the threads that execute an instruction; None is all of them


class Threads:
    """Every array has an element for each. Blocks are padded to whole warps with threads that have already ended."""

    def __init__(
        self, kernel: Kernel, grid: Sequence[int], block: Sequence[int], blocks: range, symbols: dict[str, int]
    ) -> None:
        self.types = kernel.registers
        self.width = round_up(math.prod(block), 32)  # of a block
        self.index = np.arange(len(blocks) * self.width)
        self.block, in_block = np.divmod(self.index, self.width)
        self.alive = in_block < math.prod(block)
        self.lane = in_block % 32
        in_grid = self.index + blocks[0] * self.width
        never = np.zeros_like(in_grid)
        # The thread's block, warp and number in the grid; the times of its block's and of its warp's last barrier.
        self.stamps = np.stack([in_grid // self.width, in_grid // 32, in_grid, never, never])

        special = {"%laneid": self.lane, "%warpid": in_block // 32, "WARP_SZ": 32}
        for name, flat, shape in (("tid", in_block, block), ("ctaid", in_grid // self.width, grid)):
            for n, axis in enumerate("xyz"):
                special[f"%{name}.{axis}"] = flat // math.prod(shape[:n]) % shape[n]
                special[f"%n{name}.{axis}"] = shape[n]
        self.registers = {name: np.full(len(self.index), x, I64) for name, x in (special | symbols).items()}

    def read(self, name: str, dtype: np.dtype) -> Array:
        """A register, a symbol or an immediate."""
        x = self.registers.get(name)
        if x is None:
            return self._read_other(name, dtype)
        if x.itemsize != dtype.itemsize:
            x = x.view(f"u{x.itemsize}").astype(f"u{dtype.itemsize}")
        return x if x.dtype is dtype else x.view(dtype)

    def _read_other(self, name: str, dtype: np.dtype) -> Array:
        if name[0] == "!":
            return ~self.read(name[1:], dtype)
        if name in self.types:  # but unwritten
            poison = np.full(len(self.index), POISON.astype(f"u{dtype.itemsize}"))
            return self.lane % 2 == 0 if dtype == PRED else poison.view(dtype)
        if name[0] not in "-0123456789":
            raise Unsupported(f"unknown operand {name}")
        key = f"{name} {dtype.char}"
        if key not in self.registers:
            self.registers[key] = np.full(len(self.index), literal(name, dtype))
        return self.registers[key]

    def write(self, name: str, x: Array, active: Mask) -> None:
        """Never in place, since registers share arrays."""
        if name == "_":
            return
        size = self.types[name].itemsize
        if x.itemsize != size:
            x = x.astype(f"i{size}") if x.dtype.kind == "i" else x.view(f"u{x.itemsize}").astype(f"u{size}")
        self.registers[name] = x if active is None else np.where(active, x, self.read(name, x.dtype))

    def address(self, operand: str) -> Array:
        """The value of `[base+offset]`."""
        base, _, offset = operand.strip("[]").partition("+")
        return self.read(base, I64) + int(offset or "0", 0)

    def ballot(self, x: Mask) -> Array:
        """For each thread, the bits of its warp."""
        return np.packbits(self.alive if x is None else x, bitorder="little").view(U32).repeat(32)

    def pass_barrier(self, time: int, active: Mask, whole_block: bool) -> None:
        first_row = 3 if whole_block else 4
        self.stamps[first_row:, slice(None) if active is None else active] = time
