"""Instructions that move values between registers, of one thread or of a warp."""

from typing import Any

import numpy as np
from numpy import ndarray as Array

from .integers import BINARY
from .memory import POISON, SPACES, WINDOW, Fault
from .syntax import I64, PRED, TYPES, U32, Instruction, Unsupported, parts
from .threads import Mask, Threads

RELATIVE: dict[str, Any] = {"up": np.subtract, "down": np.add, "bfly": np.bitwise_xor}


def mov(threads: Threads, now: Instruction, active: Mask) -> None:
    """It may pack several registers into one, or unpack one."""
    targets, sources = map(parts, now.operands)
    whole = TYPES[now.modifiers[0]]
    if len(targets) == len(sources) == 1:
        threads.write(targets[0], threads.read(sources[0], whole), active)
        return
    piece = np.dtype(f"u{whole.itemsize // len(sources)}")
    packed = np.stack([threads.read(source, piece) for source in sources], 1)
    unpacked = packed.view(f"u{whole.itemsize // len(targets)}")
    for n, target in enumerate(targets):
        threads.write(target, unpacked[:, n].copy(), active)


def cvta(threads: Threads, now: Instruction, active: Mask) -> None:
    """Between a generic address and one in a space."""
    start = SPACES.get(now.modifiers[-2], 0) << WINDOW
    address = threads.read(now.operands[1], I64)
    threads.write(now.operands[0], address - start if "to" in now.modifiers else address + start, active)


def activemask(threads: Threads, now: Instruction, active: Mask) -> None:
    threads.write(now.operands[0], threads.ballot(active), active)


def shfl(threads: Threads, now: Instruction, active: Mask) -> None:
    x, named, control = (threads.read(name, U32) for name in now.operands[1:4])
    lane = threads.lane
    mode = now.modifiers[1]
    segment = (control >> 8) & 31  # the bits that a lane shares with its source
    edge = (lane & segment) | (control & 31 & ~segment)
    source = (lane & segment) | (named & 31 & ~segment) if mode == "idx" else RELATIVE[mode](lane, named & 31)
    valid = source >= edge if mode == "up" else source <= edge
    source = np.where(valid, source, lane)
    x = x[threads.index - lane + source]
    if active is not None or now.operands[-1] != "-1":
        x = np.where((_members(threads, now, active) >> source) & 1, x, POISON.astype(U32))
    for target, result in zip(parts(now.operands[0]), (x, valid), strict=False):
        threads.write(target, result, active)


def vote(threads: Threads, now: Instruction, active: Mask) -> None:
    members = _members(threads, now, active)
    yes = threads.ballot(threads.read(now.operands[1], PRED)) & members
    results = {"ballot": yes, "any": yes != 0, "all": yes == members, "uni": (yes == 0) | (yes == members)}
    threads.write(now.operands[0], results[now.modifiers[1]], active)


def redux(threads: Threads, now: Instruction, active: Mask) -> None:
    if len(now.modifiers) != 3 or now.modifiers[2] == "f32":
        raise Unsupported("unknown instruction")
    x = threads.read(now.operands[1], TYPES[now.modifiers[2]])
    members = _members(threads, now, active)
    result = x
    for other in range(1, 32):
        combined = BINARY[now.modifiers[1]](result, x[threads.index ^ other])
        result = np.where((members >> (threads.lane ^ other)) & 1, combined, result)
    threads.write(now.operands[0], result, active)


def _members(threads: Threads, now: Instruction, active: Mask) -> Array:
    """For each thread, the bits of those that take part with it."""
    named = threads.read(now.operands[-1], U32)
    present = threads.ballot(active)
    unnamed = (named >> threads.lane) & 1 == 0
    missing = named & threads.ballot(None) & ~present != 0
    if ((unnamed | missing) & (threads.alive if active is None else active)).any():
        raise Fault("the member mask does not match the threads that execute")
    return named & present


IN_A_THREAD = {"mov": mov, "cvta": cvta, "activemask": activemask}
IN_A_WARP = {"shfl": shfl, "vote": vote, "redux": redux}
