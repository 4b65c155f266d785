"""A launch: its parameters, and the order in which its threads run."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray as Array

from .arithmetic import operation
from .counts import Counts
from .exchanges import IN_A_THREAD, IN_A_WARP
from .floating import ERRORS
from .memory import SPACES, AddressSpace, Fault, Region, round_up
from .syntax import ENDINGS, I64, PRED, U32, Instruction, Kernel, Unsupported, Variable, literal
from .threads import Mask, Threads
from .transfers import MatrixLoad, Transfer

TOGETHER = 4096  # threads that run at once
LONGEST = 5_000_000  # instructions after which they are taken to hang


class Step(NamedTuple):
    """A decoded instruction."""

    effect: Callable[[Threads, Mask], None]
    kind: str | None  # one of KINDS, or None if it is not counted


def launch(
    kernel: Kernel,
    grid: Sequence[int],
    block: Sequence[int],
    arguments: Sequence[Any],
    shared: int = 0,
    errors: str = "none",
    memory: AddressSpace | None = None,
) -> Counts:
    """Runs a kernel to its end.

    Args:
        arguments: arrays or tensors for pointers, None for null, numbers, or a parameter's own bytes.
        shared: bytes of dynamic shared memory.
        errors: one of ERRORS.
        memory: has the arrays whose addresses are among those bytes.
    """
    grid = (*grid, 1, 1)[:3]
    block = (*block, 1, 1)[:3]
    required = (*kernel.limits.get("reqntid", block), 1, 1)[:3]
    if required != block or not 0 < math.prod(block) <= math.prod(kernel.limits.get("maxntid", (1024,))):
        raise Fault(f"{kernel.name} cannot run in blocks of {block}")
    if errors not in ERRORS:
        raise ValueError(f"errors must be one of {ERRORS}")
    machine = Machine(kernel, memory or AddressSpace(), errors)
    machine.lay_out(arguments, shared)
    blocks = range(math.prod(grid))
    at_once = TOGETHER // round_up(math.prod(block), 32)
    with np.errstate(all="ignore"):
        for start in blocks[::at_once]:
            machine.run(Threads(kernel, grid, block, blocks[start : start + at_once], machine.symbols))
    return machine.finish()


class Machine:
    """Instructions are decoded when they are first reached."""

    def __init__(self, kernel: Kernel, memory: AddressSpace, errors: str) -> None:
        self.kernel = kernel
        self.memory = memory
        self.errors = errors
        self.counts = Counts()
        self.order = np.array(kernel.order())
        self.targets = kernel.branch_targets()
        self.steps: dict[int, Step] = {}
        self.symbols: dict[str, int] = {}  # the addresses of variables
        self.sizes = dict.fromkeys(SPACES, 0)
        self.constants: list[Array] = []
        self.barriers = 0  # that have been passed
        self.executed = 0  # instructions, by the present threads

    def lay_out(self, arguments: Sequence[Any], shared: int) -> None:
        """Gives each variable its address, and the parameters their values. Dynamic shared memory comes last."""
        for variable in sorted(self.kernel.variables, key=lambda variable: not variable.size):
            if variable.space in SPACES:
                self.symbols[variable.name] = round_up(self.sizes[variable.space], variable.align)
                self.sizes[variable.space] = self.symbols[variable.name] + variable.size
            else:
                self.constants.append(_initial_value(variable))
                self.symbols[variable.name] = self.memory.map(variable.name, self.constants[-1])
        self.sizes["shared"] += shared
        packed = b""
        for n, (variable, argument) in enumerate(zip(self.kernel.parameters(), arguments, strict=True)):
            raw = self._pack(f"argument {n}", argument, variable.dtype)
            if len(raw) != variable.size:
                raise ValueError(f"argument {n} has {len(raw)} bytes, and {self.kernel.name} takes {variable.size}")
            packed = packed.ljust(self.symbols[variable.name], b"\0") + raw
        self.memory.regions[SPACES["param"]] = Region("the parameters", np.frombuffer(packed, np.uint8), len(packed))

    def _pack(self, name: str, argument: Any, dtype: np.dtype) -> bytes:
        if isinstance(argument, bytes | np.generic):
            return argument if isinstance(argument, bytes) else argument.tobytes()
        if hasattr(argument, "shape"):
            argument = self.memory.map(name, argument)
        if isinstance(argument, float):
            dtype = np.dtype(f"f{dtype.itemsize}")
        return np.array(argument or 0).astype(dtype).tobytes()

    def run(self, threads: Threads) -> None:
        """Takes the threads that are furthest behind to the end of their basic block, until all have ended."""
        shared = Region.poisoned("shared memory", self.sizes["shared"], int(threads.block[-1]) + 1)
        self.memory.regions[SPACES["shared"]] = shared
        self.memory.regions[SPACES["local"]] = Region.poisoned("local memory", self.sizes["local"], len(threads.index))
        places = np.zeros_like(threads.index)  # of each thread's next instruction
        waiting = np.zeros_like(threads.alive)
        self.executed = 0
        last_stall = None
        while threads.alive.any():
            if not (threads.alive & ~waiting).any():
                if last_stall == self.executed:
                    raise Fault(f"deadlock: not all threads reach {self.kernel.code[places[threads.alive][0]]}")
                last_stall = self.executed
                waiting[:] = False
            ready = places[threads.alive & ~waiting]
            self._run_block(threads, int(ready[self.order[ready].argmin()]), places, waiting)
        shared.check_races()

    def _run_block(self, threads: Threads, at: int, places: Array, waiting: Array) -> None:
        """Runs the threads that stand at an instruction, and notes where they go on or wait."""
        group = threads.alive & (places == at)
        waiting[group] = False
        everyone = bool(group.all())
        warps = _warps(group)
        while True:
            now = self.kernel.code[at]
            if not everyone and (early := _early(threads, now, group)) is not None:
                places[early] = at
                waiting[early] = True
                group = group & ~early
                warps = _warps(group)
                if warps:
                    continue
                return
            active = group & threads.read(now.guard, PRED) if now.guard else None if everyone else group
            self._execute(threads, at, active)
            self.counts.reached[at] += warps
            at += 1
            if now.op == "bra" or now.op in ENDINGS or at in self.targets:
                places[group] = at
                if now.op == "bra":
                    places[group if active is None else active] = self.kernel.labels[now.operands[0]]
                return

    def _execute(self, threads: Threads, at: int, active: Mask) -> None:
        self.executed += 1
        try:
            if self.executed > LONGEST:
                raise Fault(f"no end after {LONGEST} instructions")
            if at not in self.steps:
                self.steps[at] = self._decode(self.kernel.code[at])
            self.steps[at].effect(threads, active)
        except (Fault, Unsupported) as error:
            raise type(error)(f"{error}, at {self.kernel.code[at]}") from None

    def finish(self) -> Counts:
        for region in self.memory.regions.values():
            region.check_races()
        for at, warps in self.counts.reached.items():
            if kind := self.steps[at].kind:
                self.counts.instructions[kind] += warps
        return self.counts

    def _decode(self, now: Instruction) -> Step:
        if now.op == "nop":
            return Step(_nothing, None)
        if now.op in ("bra", "membar", "fence"):  # memory is sequentially consistent here
            return Step(_nothing, "control")
        if now.op in ENDINGS:
            return Step(lambda threads, active: _end(threads, now, active), "control")
        if now.op in ("bar", "barrier") and {"sync"} <= set(now.modifiers) <= {"sync", "cta", "warp", "aligned"}:
            return Step(lambda threads, active: self._barrier(threads, now, active), "control")
        if now.op in IN_A_WARP and now.modifiers[0] == "sync":
            return Step(lambda threads, active: IN_A_WARP[now.op](threads, now, active), "shuffle")
        if now.op in IN_A_THREAD:
            return Step(lambda threads, active: IN_A_THREAD[now.op](threads, now, active), "move")
        if now.op in ("ld", "st", "atom", "red"):
            transfer = Transfer(now, self.memory, self.counts)
            return Step(transfer, transfer.space)
        if now.op == "ldmatrix":
            return Step(MatrixLoad(now, self.memory, self.counts), "shared")
        return self._decode_arithmetic(now)

    def _decode_arithmetic(self, now: Instruction) -> Step:
        found = operation(now.op, now.modifiers, self.errors)
        if now.op in ("min", "max") and len(now.operands) == 4:  # three sources, since sm_100
            of_two = found.function
            found = found._replace(function=lambda a, b, c: of_two(of_two(a, b), c), sources=found.sources[:1] * 3)
        target, *names = now.operands
        if len(names) != len(found.sources) or target not in self.kernel.registers:
            raise Unsupported("unknown form of operands")
        sources = list(zip(names, found.sources, strict=True))

        def effect(threads: Threads, active: Mask) -> None:
            threads.write(target, found.function(*[threads.read(name, dtype) for name, dtype in sources]), active)

        return Step(effect, found.kind)

    def _barrier(self, threads: Threads, now: Instruction, active: Mask) -> None:
        whole_block = "warp" not in now.modifiers
        part_of_warp = not whole_block and (~threads.read(now.operands[0], U32)).any()
        if now.guard or len(now.operands) != 1 or part_of_warp:
            raise Unsupported("a barrier for part of a block or of a warp")
        self.barriers += 1
        threads.pass_barrier(self.barriers, active, whole_block)
        if active is None and whole_block:
            self.memory.regions[SPACES["shared"]].check_races()


def _initial_value(variable: Variable) -> Array:
    data = np.zeros(variable.size // variable.dtype.itemsize, variable.dtype)
    initial = [literal(text.strip(), data.dtype) for text in (variable.initial or "0").split(",")]
    data[: len(initial)] = initial
    return data


def _warps(group: Array) -> int:
    return int(group.reshape(-1, 32).any(1).sum())


def _early(threads: Threads, now: Instruction, group: Array) -> Mask:
    """The threads of the group that must wait here for others, if there are any."""
    if now.op in ("bar", "barrier") and "warp" not in now.modifiers:
        elsewhere = threads.alive & ~group
        early = group & elsewhere.reshape(-1, threads.width).any(1).repeat(threads.width)
    elif "sync" in now.modifiers:
        members = -1 if "aligned" in now.modifiers else threads.read(now.operands[-1], U32)
        early = group & (threads.ballot(threads.alive & ~group).astype(I64) & members != 0)
    else:
        return None
    return early if early.any() else None


def _nothing(threads: Threads, active: Mask) -> None:
    pass


def _end(threads: Threads, now: Instruction, active: Mask) -> None:
    if now.op == "trap" and (active is None or active.any()):
        raise Fault("trap")
    threads.alive = np.zeros_like(threads.alive) if active is None else threads.alive & ~active
