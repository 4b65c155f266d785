"""Executes PTX on the CPU, on the memory of NumPy arrays and torch tensors.

    counts = launch(parse(text)["add"], (blocks,), (128,), [x, y, out, n])

A register is an array over the threads of several blocks. Threads diverge freely, and wait for each other at shuffles
and barriers. Accesses out of bounds or misaligned, races and deadlocks raise `Fault`. Unwritten registers, shared and
local memory read as NaN. Reaching an unknown instruction raises `Unsupported`: among them calls, tensor cores,
asynchronous copies and half-precision arithmetic. Races are sought within one array, not between overlapping ones.
This checks the compiler up to PTX, not the assembler or the hardware.

`backends.executing` sends the launches of aislam's `triton` or `cuda` backend here, and `cost.py` counts what they do.
"""

from .counts import KINDS, Counts
from .floating import ERRORS
from .machine import launch
from .memory import AddressSpace, Fault
from .syntax import Kernel, Unsupported, parse

__all__ = ["ERRORS", "KINDS", "AddressSpace", "Counts", "Fault", "Kernel", "Unsupported", "launch", "parse"]
