"""Stands in for the driver of a GPU, so that any Triton kernel can be started on CPU tensors.

    with executing() as launches:
        kernel[grid](x, y, n)

Triton itself binds, specialises, compiles and caches. Only loading the binary and launching it are replaced.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import CompiledKernel
from triton.runtime.jit import JITFunction, TensorWrapper

from . import Unsupported, launch
from .launches import Launch, parse_once

TARGETS = {f"sm_{n}": GPUTarget("cuda", n, 32) for n in (75, 80, 90, 120)}
TARGETS["gfx942"] = GPUTarget("hip", "gfx942", 64)
TARGETS["gfx1100"] = GPUTarget("hip", "gfx1100", 32)
SHARED_BYTES = {"sm_75": 64 << 10, "gfx942": 64 << 10, "gfx1100": 64 << 10}  # that a block can have
SHARED_BYTES_SINCE_SM_80 = 99 << 10  # at least


class Driver:
    """What Triton asks of a driver. Each target is a device of its own, and so has its own compiled kernels."""

    def __init__(self, target: str) -> None:
        self.target = target
        self.utils = self

    def get_current_device(self) -> str:
        return self.target

    def get_current_stream(self, device: str) -> int:
        return 0

    def get_current_target(self) -> GPUTarget:
        return TARGETS[self.target]

    def get_device_properties(self, device: str) -> dict[str, int]:
        return {"max_shared_mem": SHARED_BYTES.get(self.target, SHARED_BYTES_SINCE_SM_80)}

    def load_binary(self, name: str, *binary: Any) -> tuple[str, str, int, int, int]:
        """The module, the function, its registers and spills, and the most threads."""
        return name, name, 0, 0, 1024

    def launcher_cls(self, source: Any, metadata: Any) -> Callable[..., None]:
        return lambda *arguments: None


@contextlib.contextmanager
def _driving(
    target: str, started: Callable[[CompiledKernel, tuple[int, ...], tuple[Any, ...]], None]
) -> Iterator[None]:
    """`started` gets each launch's kernel, grid and arguments, once Triton has done its own part."""
    if triton.knobs.runtime.interpret:
        raise RuntimeError("unset TRITON_INTERPRET, which bypasses the compiler")
    tritons_own = JITFunction.run

    def run(function: JITFunction, *arguments: Any, grid: tuple[int, ...], **options: Any) -> CompiledKernel:
        compiled = tritons_own(function, *arguments, grid=grid, **options)
        started(compiled, grid, arguments)
        return compiled

    with (
        mock.patch.object(triton.runtime.driver, "_active", Driver(target)),
        mock.patch.object(JITFunction, "run", run),
    ):
        yield


@contextlib.contextmanager
def compiling(target: str = "sm_80") -> Iterator[list[CompiledKernel]]:
    """Lists the kernel of every launch. None runs. Triton raises if one needs too much shared memory."""
    kernels: list[CompiledKernel] = []
    with _driving(target, lambda compiled, grid, arguments: kernels.append(compiled)):
        yield kernels


@contextlib.contextmanager
def cache_keys(target: str = "sm_80") -> Iterator[list[tuple[str, str]]]:
    """Lists the name of every launch's function, and the key under which Triton would keep it. Nothing compiles."""
    keys: list[tuple[str, str]] = []

    def note(function: JITFunction, key: str, *rest: Any) -> None:
        keys.append((f"{function.module}.{function.__name__}", key))

    with (
        _driving(target, lambda *launch: None),
        mock.patch.object(Driver, "get_current_device", return_value=f"{target}, with nothing compiled"),
        mock.patch.object(JITFunction, "_do_compile", note),
    ):
        yield keys


@contextlib.contextmanager
def executing(errors: str = "none", target: str = "sm_80", edit: Callable[[str], str] = str) -> Iterator[list[Launch]]:
    """Sends every launch to the executor, and lists them. `edit` may change the PTX first."""
    launches: list[Launch] = []

    def execute(compiled: CompiledKernel, grid: tuple[int, ...], given: tuple[Any, ...]) -> None:
        metadata = compiled.metadata
        if metadata.global_scratch_size or metadata.profile_scratch_size or metadata.num_ctas != 1:
            raise Unsupported("scratch memory or clusters")
        kernel = parse_once(edit(compiled.asm["ptx"]))[compiled.name]
        scratch = [None, None]
        arguments = [*_flatten(tuple(compiled.src.signature.values()), given), *scratch]
        counts = launch(kernel, grid, (32 * metadata.num_warps,), arguments, metadata.shared, errors)
        launches.append(Launch(kernel, counts, metadata.shared, compiled.asm["ptx"], compiled.asm["cubin"]))

    with _driving(target, execute):
        yield launches


def _flatten(kind: Any, value: Any) -> Iterator[Any]:
    """The arguments that were not compiled in, at the types that Triton chose, such as *fp32, i64 or u1."""
    if isinstance(kind, tuple):
        for pair in zip(kind, value, strict=True):
            yield from _flatten(*pair)
    elif kind.startswith("*"):
        yield value.base if isinstance(value, TensorWrapper) else value
    elif kind != "constexpr":
        size = max(1, int(kind.lstrip("iufp")) // 8)
        yield np.dtype(f"{kind[0]}{size}").type(value)
