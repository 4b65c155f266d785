"""Loads in PTX, for NVIDIA's GPUs, from arrays that the kernel does not write.

Triton cannot be asked to load neighbouring numbers into separate tensors at once. And for each `tl.load` of a tensor
its compiler searches the whole kernel, which takes most of a second in these.
"""

import triton.language as tl

from .language import step


@step
def load_one(pointer: tl.tensor) -> tl.tensor:
    """It is not declared pure, so a kernel can load a number again and need not keep it in a register."""
    if pointer.dtype.element_ty == tl.float32:
        x = tl.inline_asm_elementwise("ld.global.nc.b32 $0, [$1];", "=r,l", [pointer], tl.float32, False, 1)
    else:
        x = tl.inline_asm_elementwise("ld.global.nc.b64 $0, [$1];", "=l,l", [pointer], tl.float64, False, 1)
    return x


@step
def load_two(pointer: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """From a multiple of their joint size."""
    if pointer.dtype.element_ty == tl.float32:
        x = tl.inline_asm_elementwise(
            "ld.global.nc.v2.b32 {$0, $1}, [$2];", "=r,=r,l", [pointer], (tl.float32, tl.float32), True, 1
        )
    else:
        x = tl.inline_asm_elementwise(
            "ld.global.nc.v2.b64 {$0, $1}, [$2];", "=l,=l,l", [pointer], (tl.float64, tl.float64), True, 1
        )
    return x


@step
def load_four_singles(pointer: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """From a multiple of 16 bytes."""
    return tl.inline_asm_elementwise(
        "ld.global.nc.v4.b32 {$0, $1, $2, $3}, [$4];",
        "=r,=r,=r,=r,l",
        [pointer],
        (tl.float32, tl.float32, tl.float32, tl.float32),
        True,
        1,
    )
