"""Stands in for the CUDA runtime under the `cuda` backend, whose sources nvcc compiles to PTX and to host code."""

import contextlib
import ctypes
import functools
import hashlib
import re
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

from torch import Tensor

from aislam.ops import cuda

from . import AddressSpace, launch
from .launches import Launch, parse_once

ROOT = Path(__file__).parents[3]
KERNELS = ROOT / "csrc" / "cuda"
BUILDS = ROOT / "build" / "ptx"  # a folder for each state of the sources, since nvcc is slow
STAND_IN = Path(__file__).with_suffix(".cpp")
NVCC = ["nvcc", "-std=c++17", "-O3", "-lineinfo"]

Extent = ctypes.POINTER(ctypes.c_uint * 3)
Execute = ctypes.CFUNCTYPE(None, ctypes.c_char_p, Extent, Extent, ctypes.POINTER(ctypes.c_void_p), ctypes.c_size_t)


class Build(NamedTuple):
    ptx: str
    cubin: bytes
    host: ctypes.CDLL


@functools.cache
def build(target: str = "sm_80") -> Build:
    sources = [STAND_IN, Path(__file__), *sorted(path for path in KERNELS.rglob("*") if path.is_file())]
    digest = hashlib.sha256(subprocess.check_output(["nvcc", "--version"]))
    for source in sources:
        digest.update(source.read_bytes())
    folder = BUILDS / f"{target}-{digest.hexdigest()[:16]}"
    if not folder.exists():
        _compile(target, folder)
    host = ctypes.CDLL(str(folder / "host.so"))
    host.run.restype = ctypes.c_char_p
    return Build((folder / "launch.ptx").read_text(), (folder / "launch.cubin").read_bytes(), host)


def _compile(target: str, folder: Path) -> None:
    """The folder appears whole or not at all, since another process may want it at the same time."""
    BUILDS.mkdir(parents=True, exist_ok=True)
    wrapped = [f"-Xlinker=--wrap={name}" for name in re.findall(r"__wrap_(\w+)", STAND_IN.read_text())]
    code = f"-gencode=arch={target.replace('sm', 'compute')},code={target}"
    with tempfile.TemporaryDirectory(dir=BUILDS) as name:
        scratch = Path(name)
        options = [code, "--keep", "--shared", "-Xcompiler=-fPIC", f"-I{KERNELS}", *wrapped]
        subprocess.run([*NVCC, *options, KERNELS / "launch.cu", STAND_IN, "-o", "host.so"], check=True, cwd=scratch)
        kept = scratch / "kept"
        kept.mkdir()
        for pattern in ("host.so", "launch*.ptx", "launch*.cubin"):
            next(scratch.glob(pattern)).rename(kept / pattern.replace("*", ""))
        with contextlib.suppress(OSError):  # the other process was first
            kept.rename(folder)


@contextlib.contextmanager
def executing(errors: str = "none", target: str = "sm_80") -> Iterator[list[Launch]]:
    """Sends every launch to the executor, and lists them."""
    built = build(target)
    launches: list[Launch] = []

    def start(fields: cuda.Fields) -> None:
        memory = AddressSpace()
        mapped = {name: memory.map(name, x) if isinstance(x, Tensor) else x for name, x in fields.items()}
        for queued in _queue(built, cuda.addresses(mapped)):
            kernel = parse_once(built.ptx)[queued.symbol]
            counts = launch(kernel, queued.grid, queued.block, queued.arguments, queued.shared, errors, memory)
            launches.append(Launch(kernel, counts, queued.shared, built.ptx, built.cubin))

    with mock.patch.object(cuda, "launch", start):
        yield launches


class Queued(NamedTuple):
    """What the host code gave to `cudaLaunchKernel`."""

    symbol: str
    grid: tuple[int, ...]
    block: tuple[int, ...]
    arguments: list[bytes]
    shared: int


def _queue(built: Build, fields: dict[str, int]) -> list[Queued]:
    kernels = parse_once(built.ptx)
    queue = []

    def note(name: bytes, grid: Any, block: Any, pointers: Any, shared: int) -> None:
        parameters = kernels[name.decode()].parameters()
        arguments = [ctypes.string_at(pointers[n], parameter.size) for n, parameter in enumerate(parameters)]
        queue.append(Queued(name.decode(), tuple(grid.contents), tuple(block.contents), arguments, shared))

    names = (ctypes.c_char_p * len(fields))(*(name.encode() for name in fields))
    values = (ctypes.c_int64 * len(fields))(*fields.values())
    if failure := built.host.run(len(fields), names, values, Execute(note)):
        raise RuntimeError(failure.decode())
    return queue
