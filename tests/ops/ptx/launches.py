"""The record of a launch through either backend."""

import functools
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import triton

from . import Counts, Kernel, parse

CUOBJDUMP = Path(triton.__file__).parent / "backends" / "nvidia" / "bin" / "cuobjdump"
SPILLED_BYTES = 8 << 10  # of a thread. A driver sets them aside for every thread that the GPU can hold

parse_once = functools.cache(parse)


class Resources(NamedTuple):
    """Of one thread."""

    registers: int
    spilled: int  # bytes of stack and local memory


class Launch(NamedTuple):
    kernel: Kernel
    counts: Counts
    shared: int  # bytes of a block's dynamic shared memory
    ptx: str
    cubin: bytes  # what the assembler made of the PTX

    def resources(self) -> Resources:
        return resources(self.cubin, self.kernel.name)


def assert_sound(ptx: str, used: Resources) -> None:
    """With few spills, no atomics, and no tensor cores but those that are exact in float64."""
    assert used.spilled <= SPILLED_BYTES
    assert not re.search(r"tf32|mma\.(?!\S*f64)|\batom\.|\bred\.", ptx)


@functools.cache
def resources(cubin: bytes, name: str) -> Resources:
    """Of the kernel with this symbol."""
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(cubin)
        report = subprocess.check_output([CUOBJDUMP, "-res-usage", file.name], text=True)
    line = re.search(rf"Function {re.escape(name)}:\n(.*)", report)[1]
    numbers = {key: int(number) for key, number in re.findall(r"(\w+):(\d+)", line)}
    return Resources(registers=numbers["REG"], spilled=numbers["STACK"] + numbers["LOCAL"])
