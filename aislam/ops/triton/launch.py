"""Starts a kernel on the current stream of its tensors' device, and says what it is compiled for."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from triton.backends.compiler import GPUTarget
from triton.language import constexpr
from triton.language.target_info import current_target

from . import Variant, interpreted

MOST_REGISTERS = 255  # of a thread on an NVIDIA GPU
LONGEST_ROW = 256  # bytes, of a matrix that fits them: 32 paths in single precision
USUAL_TARGET = GPUTarget("cuda", 80, 32)  # for planning where there is no GPU


class Launch(NamedTuple):
    kernel: Any
    device: torch.device
    programs: int
    warps: int  # of each program
    arguments: tuple[Any, ...]
    row_bytes: int = 0  # of the matrix, as it is padded

    def options(self) -> dict[str, Any]:
        """The compiler's. The kernels' precision rests on fused multiply-adds, whatever Triton's default is."""
        options = {"num_warps": self.warps, "num_stages": 1, "enable_fp_fusion": True}
        if self.row_bytes > LONGEST_ROW and target_of(self.device).backend == "cuda":
            # Left to itself, the assembler may give a large kernel 32 registers, and spill tens of kilobytes a thread.
            options["maxnreg"] = MOST_REGISTERS
        return options

    def start(self) -> None:
        if self.programs >= 1 << 31:
            raise ValueError(f"backend 'triton' takes fewer than 2^31 particles in a call, not {self.programs} or more")
        on_device = torch.cuda.device(self.device) if self.device.type == "cuda" else contextlib.nullcontext()
        # Illegal inputs give NaN by design, of which the interpreter's NumPy would warn.
        with on_device, np.errstate(all="ignore"):
            self.kernel[(self.programs,)](*self.arguments, **self.options())

    def variant(self) -> Variant:
        named = zip(self.kernel.arg_names, self.arguments, strict=True)
        compiled_in = [entry for name, argument in named for entry in _compiled_in(name, argument)]
        return Variant(self.kernel.fn.__module__.rpartition(".")[2], (*compiled_in, *self.options().items()))


def _compiled_in(name: str, argument: Any) -> Iterator[tuple[str, Any]]:
    """Plain numbers are not: they are `coded`, or the kernel asks Triton to leave them alone."""
    if isinstance(argument, tuple):
        for field, member in zip(getattr(argument, "_fields", range(len(argument))), argument, strict=True):
            yield from _compiled_in(f"{name}.{field}", member)
    elif isinstance(argument, constexpr):
        yield name, argument.value
    elif hasattr(argument, "dtype"):
        yield name, argument.dtype


def target_of(device: torch.device) -> GPUTarget:
    """What Triton compiles for. Its `warp_size` is 64 on AMD's CDNA, and 32 on RDNA and on NVIDIA's GPUs."""
    if device.type == "cuda":
        return _target_of_gpu(device)
    return USUAL_TARGET if interpreted() else current_target() or USUAL_TARGET


@functools.cache
def _target_of_gpu(device: torch.device) -> GPUTarget:
    with torch.cuda.device(device):
        return current_target()


def aligned(tensor: Tensor) -> Tensor:
    """Triton would compile anew for a pointer in a tuple that is no multiple of 16, as that of a slice may be."""
    return tensor if tensor.data_ptr() % 16 == 0 else tensor.clone()


def or_else(tensor: Tensor | None, unused: Tensor) -> Tensor:
    """Triton 3.6 takes no None in a tuple."""
    return unused if tensor is None else tensor


def numbered(count: int) -> tuple[constexpr, ...]:
    """0, 1, ... for a comprehension in a kernel, which cannot go over a range."""
    return tuple(constexpr(number) for number in range(count))
