"""Loads, stores and atomics."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray as Array

from .counts import Counts, lines, wavefronts
from .integers import BINARY
from .memory import SPACES, WINDOW, Access, AddressSpace, Fault, Region
from .syntax import TYPES, Instruction, Unsupported, parts
from .threads import Mask, Threads

HINTS = re.compile(
    r"global|const|nc|volatile|weak|relaxed|cta|gpu|sys|ca|cg|cs|cv|lu|wb|wt|L[12]::(evict_\w+|\d+B)|v[24]"
)
ORDERINGS = ("acquire", "release", "acq_rel")
UPDATES: dict[str, Any] = {name: BINARY[name] for name in ("and", "or", "xor", "add", "min", "max")}
UPDATES["exch"] = lambda old, new: new
UPDATES["cas"] = lambda old, expected, new: new if old == expected else old


class Transfer:
    """One `ld`, `st`, `atom` or `red`."""

    def __init__(self, now: Instruction, memory: AddressSpace, counts: Counts) -> None:
        self.now = now
        self.memory = memory
        self.counts = counts
        atomic = now.op in ("atom", "red")
        *flags, kind = (name.removesuffix("::cta") for name in now.modifiers if not HINTS.fullmatch(name))
        self.space = next((name for name in flags if name in SPACES), "global")
        flags = [name for name in flags if name not in SPACES and not (atomic and name in ORDERINGS)]
        if kind not in TYPES or len(flags) != atomic or not set(flags) <= set(UPDATES):
            raise Unsupported("unknown instruction")
        self.update = UPDATES[flags[0]] if atomic else None
        self.dtype = TYPES[kind]

        loads = now.op in ("ld", "atom")
        self.targets = parts(now.operands[0]) if loads else []
        self.address, *given = now.operands[1:] if loads else now.operands
        self.sources = [name for operand in given for name in parts(operand)]
        elements = 4 if "v4" in now.modifiers else 2 if "v2" in now.modifiers else 1
        if not atomic and len(self.targets or self.sources) != elements:
            raise Unsupported("unknown form of operands")
        self.width = self.dtype.itemsize * elements

    def __call__(self, threads: Threads, active: Mask) -> None:
        self.at(threads.address(self.address), threads, active)

    def at(self, addresses: Array, threads: Threads, active: Mask) -> None:
        taking_part = threads.index if active is None else np.flatnonzero(active)
        addresses = addresses[taking_part]
        if self.space in SPACES:
            addresses = (addresses & 0xFFFFFFFF) | (SPACES[self.space] << WINDOW)
        numbers = addresses >> WINDOW
        found = np.zeros((len(threads.index), self.width), np.uint8)
        given = np.stack([threads.read(name, self.dtype) for name in self.sources], 1) if self.sources else found
        for number in set(numbers.tolist()):
            if number not in self.memory.regions:
                raise Fault("out of bounds: the address is in no array")
            who = taking_part[numbers == number]
            starts = self._locate(number, threads, who, addresses[numbers == number])
            found[who] = self._move(self.memory.regions[number], starts[:, None] + np.arange(self.width), given[who])
        for n, target in enumerate(self.targets):
            threads.write(target, found.view(self.dtype)[:, n].copy(), active)

    def _locate(self, number: int, threads: Threads, who: Array, addresses: Array) -> Array:
        """Checks, counts and logs an access. Atomics count as reads, so that they race with stores alone."""
        region = self.memory.regions[number]
        is_shared = number == SPACES["shared"]
        is_global = number > len(SPACES)
        copy = threads.block[who] if is_shared else who if number == SPACES["local"] else None
        starts = region.locate(addresses % (1 << WINDOW), self.width, copy)
        if is_shared:
            self.counts.wavefronts += wavefronts(who, starts, self.width)
        if is_global:
            self.counts.lines += lines(who, addresses)
        if is_shared or is_global:
            region.log.append(Access(self.now, self.now.op == "st", self.width, starts, threads.stamps[:, who]))
        return starts

    def _move(self, region: Region, places: Array, given: Array) -> Array:
        """Returns the bytes that each thread found at its places."""
        found = region.data[places]
        if self.now.op == "st":
            region.data[places] = given.view(np.uint8)
            if (region.data[places] != given.view(np.uint8)).any():
                raise Fault(f"race: threads store different values at one place in {region.name}")
            if region.written is not None:
                region.written[places] = True
            return found
        if region.written is not None and not region.written[places].all():
            self.counts.unwritten.add(str(self.now))
        if self.update:
            for n, place in enumerate(places):
                found[n] = region.data[place]
                new = self.update(found[n].view(self.dtype)[0], *given[n])
                region.data[place] = np.array([new], self.dtype).view(np.uint8)
        return found


class MatrixLoad:
    """One `ldmatrix`. Eight lanes name the rows of each matrix, and four lanes share each row."""

    def __init__(self, now: Instruction, memory: AddressSpace, counts: Counts) -> None:
        if not re.fullmatch("sync aligned m8n8 x[124] shared b16", " ".join(now.modifiers)):
            raise Unsupported("unknown instruction")
        targets, self.address = now.operands
        word = replace(now, op="ld", modifiers=("shared", "b32"))
        self.loads = [Transfer(replace(word, operands=(name, self.address)), memory, counts) for name in parts(targets)]

    def __call__(self, threads: Threads, active: Mask) -> None:
        rows = threads.address(self.address)
        for n, load in enumerate(self.loads):
            naming = threads.index - threads.lane + 8 * n + threads.lane // 4
            load.at(rows[naming] + threads.lane % 4 * 4, threads, active)
