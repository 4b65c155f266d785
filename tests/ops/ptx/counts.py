"""What a launch did, and how its accesses to memory are counted."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
from numpy import ndarray as Array

# "sfu" includes float32 conversions. The assembler folds most of "move" and "param" into other instructions.
KINDS = ("fp32", "fp64", "sfu", "shuffle", "shared", "global", "local", "control", "other", "move", "param")
LINE = 128  # bytes
BANKS = 32  # of four bytes


@dataclass
class Counts:
    instructions: Counter[str] = field(default_factory=Counter)  # warp instructions, by the names in KINDS
    lines: int = 0  # cache lines touched by each warp's global accesses
    wavefronts: int = 0  # passes through shared memory; bank conflicts and wide accesses add to it
    unwritten: set[str] = field(default_factory=set)  # loads of shared or local memory that got poison
    reached: Counter[int] = field(default_factory=Counter)  # warps that executed each of `kernel.code`


def lines(threads: Array, addresses: Array) -> int:
    """How many cache lines the threads' warps touch, each for itself."""
    return len(set(zip((threads // 32).tolist(), (addresses // LINE).tolist(), strict=True)))


def wavefronts(threads: Array, offsets: Array, width: int) -> int:
    """Passes through the banks, if a warp's request were served whole and equal words broadcast."""
    words = offsets[:, None] // 4 + np.arange(max(1, width // 4))
    warps = threads[:, None] // 32
    warp, word = np.divmod(np.unique(warps << 32 | words), 1 << 32)
    depths = np.bincount(warp * BANKS + word % BANKS, minlength=(int(warps.max()) + 1) * BANKS)
    return int(depths.reshape(-1, BANKS).max(1).sum())
